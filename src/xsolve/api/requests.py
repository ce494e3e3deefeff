"""Turns the arguments of a public call into a task, and the task's results into the caller's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.engines.choice import ENGINES
from xsolve.engines.tasks import OPERATIONS, Size, Task
from xsolve_backends import Backend

from . import operands as given
from .options import READERS, det, flag, one_of

_ANY_SHAPE = ("lstsq", "pinv", "matrix_rank", "qr", "qr_factor")
_NEED_SQUARE = (".inv", ".det", ".slogdet", ".abs_det", ".rcond")
_NUMBERS = ("det", "slogdet", "matrix_rank", ".det", ".slogdet", ".abs_det", ".rcond", ".info")

# The index that removes a result's axes of length 1.
_MATRIX: tuple[Any, ...] = ()
_COLUMN = (..., 0)
_ROW = (..., 0, slice(None))
_NUMBER = (..., 0, 0)


class Request(NamedTuple):
    backend: Backend
    task: Task
    operands: list[Array]
    dtype: str
    """Of the results, which for half precision is not the task's."""
    vector: bool

    def indices(self) -> list[tuple[Any, ...]]:
        """For each result, the index that gives it the caller's shape; () if it has that."""
        name = self.task.name
        solution = _COLUMN if self.vector or name in (".tau", ".perm") else _MATRIX
        if name in _NUMBERS:
            return [_NUMBER] * 2
        if name == "lstsq":
            return [solution, _NUMBER if self.vector else _ROW, _NUMBER]
        return [_MATRIX, _MATRIX, _COLUMN] if name == "qr" else [solution] * 6

    def present(self, results: Results) -> Results:
        """The results as the caller gets them, without `info`."""
        shown = []
        kinds = self.task.kinds()[: len(results) - self.task.status]
        for x, (kind, _, _), index in zip(results, kinds, self.indices(), strict=False):
            if (
                self.dtype in given.HALVES
                and kind in ("same", "real")
                and self.task.name != "factor"
            ):
                x = self.backend.cast(x, self.dtype)
            shown.append(x[index] if index else x)
        if self.task.name == "factor" and self.backend.varies(self.operands[0]):
            shown.append(self.backend.copy(self.operands[0]))
        return tuple(shown)


def _of_function(name: str, operands: Sequence[Any], options: Sequence[Any]) -> Request:
    backend = given.common_backend(operands)
    arrays, dtype = given.admit(backend, operands, None)
    given.require_matrix(name, arrays[0], square=name not in _ANY_SHAPE)
    m, n = map(int, arrays[0].shape[-2:])
    vector, k = False, 0
    if len(arrays) == 2:
        *options, vector = options
        shape = tuple(arrays[0].shape)
        arrays[1], vector = given.as_right_side(shape, m, arrays[1], flag("vector", vector))
        k = int(arrays[1].shape[-1])
    settled = READERS[name]((m, n), *options)
    if name.endswith("_factor"):
        if backend.lazy:
            raise TypeError(
                f"{name} does not take {backend.name} arrays. Use {name.split('_')[0]} or solve, "
                "or factor inside map_blocks."
            )
        name = "factor"
    task = Task(name, settled, Size(m, n, k), given.computed_in(dtype))
    return Request(backend, task, given.aligned(arrays), dtype, vector)


def _of_member(name: str, operands: Sequence[Any], options: Sequence[Any]) -> Request:
    """Operands are a factor object's parts, its source if it keeps one, and any right-hand side."""
    maker, arguments, (m, n), dtype, adjoint, vector = options
    m, n = int(m), int(n)
    settled = READERS[maker]((m, n), *arguments)._replace(rows=m, adjoint=flag("adjoint", adjoint))
    backend = given.common_backend(operands)
    if m != n and name in _NEED_SQUARE:
        raise ValueError(f"{name[1:]} needs a square matrix, not {m}×{n}. Use pinv or matrix_rank.")
    if m < n and name == ".solve":
        raise ValueError(f"solve needs m ≥ n, and the matrix is {m}×{n}. Use lstsq.")
    if name in (".det", ".slogdet"):
        det((0, 0), settled.method)

    arrays, right, k = list(operands), [], 0
    if OPERATIONS[name].right_side:
        (b,), dtype = given.admit(backend, [arrays.pop()], dtype)
        if name == ".solve":
            rows = n if adjoint else m
        else:
            rows = min(m, n) if settled.method == "gram-schmidt" and not adjoint else m
        shape = (*arrays[0].shape[:-2], m, n)
        b, vector = given.as_right_side(shape, rows, b, flag("vector", vector))
        right, k = [b], int(b.shape[-1])
    task = Task("factor", settled, Size(m, n, k), given.computed_in(dtype))
    dtypes = task.dtypes(backend.index_dtype)[:-1]
    parts = [backend.cast(x, name) for x, name in zip(arrays, dtypes, strict=False)]
    source = [backend.cast(x, task.dtype) for x in arrays[len(dtypes) :]]
    task = task._replace(name=name, sourced=bool(source))
    return Request(backend, task, given.aligned(parts + right + source), dtype, vector)


def read(name: str, operands: Sequence[Any], options: Sequence[Any], engine: Any) -> Request:
    one_of("engine", engine, ENGINES)
    return (_of_member if name.startswith(".") else _of_function)(name, operands, options)
