"""A task in the form that backends differentiate, batch and defer."""

import ast
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from xsolve.algorithms import smooth
from xsolve.algorithms.arrays import Array, identity
from xsolve.algorithms.problems import Results
from xsolve.algorithms.setting import Options, Setting
from xsolve_backends import Backend, get_backend
from xsolve_backends.protocols import Client, Result

from . import dispatch, eager
from .batches import as_columns, right_side_of, shared_axes, spread
from .fused import Report
from .tasks import Size, Task


class Computation(NamedTuple):
    """See `xsolve_backends.protocols.Computation`."""

    task: Task
    engine: str

    @property
    def token(self) -> str:
        name, options, size, *rest = self.task
        return repr((self.engine, name, tuple(options), tuple(size), *rest))

    def results(self, operands: Sequence[Array]) -> list[Result]:
        dtypes = self.task.dtypes(get_backend(operands[0]).index_dtype)
        return [(dtype, m, n) for dtype, (_, m, n) in zip(dtypes, self.task.kinds(), strict=True)]

    def primal(self, *operands: Array) -> Results:
        backend = get_backend(operands[0])
        operands = tuple(map(backend.admit, operands))
        return dispatch.run(backend, self.task, operands, self.engine, Report.ALWAYS)

    def _matrix(self, operands: Sequence[Array]) -> int | None:
        if not self.task.operation.stored:
            return 0
        return len(operands) - 1 if self.task.sourced else None

    def varying(self, operands: Sequence[Array]) -> list[int]:
        operation, matrix = self.task.operation, self._matrix(operands)
        if operation.smooth is None:
            return []
        right = [right_side_of(self.task, operands)] * operation.right_side
        return sorted(right if matrix is None else [matrix, *right])

    def smooth(self, results: Results, *operands: Array) -> Results:
        task, backend = self.task, get_backend(operands[0])
        xp, operation, matrix = backend.namespace, task.operation, self._matrix(operands)
        setting = Setting(xp, eager.routines_for(task), task.options)
        failed, whole = task.failed(xp, results), spread(xp, operands)
        count = len(whole) - task.sourced - operation.right_side
        parts = tuple(map(backend.constant, whole[:count])) if operation.stored else ()
        # A failed matrix is exchanged for a harmless one, so that no NaN reaches a derivative.
        b = xp.where(failed, 0, whole[count]) if operation.right_side else None
        if matrix is None:
            # Only b varies, and the selection above keeps any NaN of the factors out of it.
            found = operation.program(setting, *parts, b)
        else:
            a = smooth.matrix(setting, whole[matrix], backend.constant)
            a = xp.where(failed, identity(xp, a, *a.shape[-2:]), a)
            assert operation.smooth is not None
            found = operation.smooth(setting, smooth.Point(a, b, parts, results, backend.constant))
        floating = sum(kind in ("same", "real") for kind, _, _ in task.kinds())
        return tuple(xp.where(failed, 0, x) for x in found[:floating])

    def pullback(self, operands: Sequence[Array]) -> "Computation | None":
        task, (m, n, _) = self.task, self.task.size
        if task.operation.rule is None or 0 in (m, n):
            return None
        if task.name == "qr" and (m < n or (task.options.complete and m > n)):
            return None
        if task.name == ".solve" and (m != n or not task.sourced):
            return None
        # A rule may be too large to fuse where its operation was not.
        return Computation(
            task._replace(pullback=True), "eager" if self.engine == "eager" else "auto"
        )


@lru_cache(maxsize=1024)
def resolve(token: str) -> Computation:
    engine, name, options, size, *rest = ast.literal_eval(token)
    return Computation(Task(name, Options(*options), Size(*size), *rest), engine)


Client.resolve = resolve


def intercept(backend: Backend, task: Task, operands: Sequence[Array], engine: str) -> Results:
    """Run through the backend's autograd, tracer or scheduler."""

    def run(task: Task, operands: Sequence[Array]) -> Results:
        return backend.intercept(Computation(task, engine), operands)

    if not backend.lazy and shared_axes(task, operands):
        # The matrix's gradient is then one product, not one for each right-hand side.
        return as_columns(backend.namespace, run, task, operands)
    return run(task, operands)
