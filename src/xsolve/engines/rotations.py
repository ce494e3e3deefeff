"""Givens rotations on large matrices, in place, by kernels traced from `rotation` and `rotate`.

Each row meets its rotations in the order of their columns. So a schedule may be sorted into panels
of columns without changing a bit. On the CPU a panel's rotations then pass over one cache-sized
strip of columns at a time, and threads share the strips, with no barrier inside a panel.
"""

import math
import struct
from functools import lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from xsolve.algorithms import givens
from xsolve.algorithms.vocabulary.arithmetic import lengths, safe_range
from xsolve.algorithms.vocabulary.arrays import Array, Namespace, band, conjugate
from xsolve.algorithms.vocabulary.schedules import Order, rotation_count
from xsolve.compiler import kernels
from xsolve.compiler.cpu import threads
from xsolve.compiler.cpu.host import scratch
from xsolve.compiler.processor import CACHE_LINE
from xsolve.program.slots import Slot
from xsolve_backends import Backend, get_backend
from xsolve_backends.base import CudaBackend

from . import gpu

_PANEL = 32
_STRIP_BYTES = 1 << 18
"""Half of a small second-level cache."""
_CACHED_BYTES = 1 << 20
"""A matrix so small is rotated in strips as wide as the threads allow."""
_WORTH_A_THREAD = 1 << 19
"""Pairs of entries."""
_FEW_SWEEPS = 8
"""Rotations for each row that do not repay copying a strip."""
_ROWS_COPIED = 64
_BELOW = np.tri(_ROWS_COPIED, k=-1, dtype=bool)
_ARGUMENTS = struct.Struct("10q")


def _sources(dtype: str) -> tuple[kernels.Source, kernels.Source]:
    slot = Slot(dtype, (1, 1))
    make = kernels.Source("rotation", givens.rotation, (slot,) * 2)
    return make, make._replace(name="rotate", function=givens.rotate, inputs=(slot,) * 4)


def _kernel(dtype: Any) -> kernels.Code:
    return kernels.remembered(dtype.char, lambda: kernels.cpu_pair_kernel(*_sources(dtype.name)))


def _table(order: Order) -> Any:
    """(keep, zero, column, place) of each rotation."""
    count = rotation_count(order.m, order.n, order.bandwidth)
    fields = (
        chain.from_iterable(getattr(stage, name) for stage in order.stages)
        for name in ("keep", "zero", "column")
    )
    return np.stack(
        [*(np.fromiter(x, np.int32, count) for x in fields), np.arange(count, dtype=np.int32)], 1
    )


class _Panels(NamedTuple):
    table: Any
    reversed: Any
    starts: list[int]
    """In the table, of each panel and of the end."""


@lru_cache(maxsize=4)
def _panels(order: Order) -> _Panels:
    table = _table(order)
    panels = table[:, 2] // _PANEL
    table = table[np.argsort(panels, kind="stable")]
    return _Panels(table, table[::-1].copy(), [0, *np.bincount(panels).cumsum().tolist()])


class OnHost:
    """`Routines.givens` and `Routines.rotate` for NumPy arrays."""

    def __init__(self, pool: Backend) -> None:
        self.pool, self.pointer = pool, get_backend("numpy").pointer

    def _rotate_rows(
        self,
        matrix: Any,
        rows: range,
        columns: range,
        table: Any,
        parameters: Any,
        make: bool,
        upper: bool = True,
    ) -> None:
        """Rows that are often used go through a copy, which has whole and aligned vectors."""
        block, item = matrix[rows.start : rows.stop, columns.start : columns.stop], matrix.itemsize
        strip, width = block, len(columns)
        if len(table) > _FEW_SWEEPS * len(rows) and width * item >= CACHE_LINE:
            lines = -(-width * item // CACHE_LINE)
            # Rows that are an odd number of lines apart do not crowd each other in the cache.
            width, pitch = lines * CACHE_LINE // item, (lines | 1) * CACHE_LINE // item
            scratch.reserve(len(rows) * pitch * item)
            whole = scratch.array(0, len(rows) * pitch, matrix.dtype).reshape(-1, pitch)
            strip = whole[:, : len(columns)]
            strip[...], whole[:, len(columns) : width] = block, 0
        corner = self.pointer(strip) - rows.start * strip.strides[0] - columns.start * item
        place = corner, strip.strides[0], columns.start, columns.start + width
        arguments = (
            *place,
            self.pointer(table),
            len(table),
            *map(self.pointer, parameters),
            make,
            upper,
        )
        _kernel(matrix.dtype).call(_ARGUMENTS.pack(*arguments))
        if strip is not block:
            block[...] = strip

    def _in_strips(
        self,
        matrix: Any,
        rows: range,
        columns: range,
        table_for: Any,
        parameters: Any,
        upper: bool = False,
    ) -> None:
        """`table_for(stop)` has the rotations that the columns before `stop` need."""
        work = len(columns) * len(table_for(columns.stop)) // _WORTH_A_THREAD
        helpers = max(1, min(threads.count(), self.pool.most_threads(), work))
        most = max(_STRIP_BYTES // (len(rows) * matrix.itemsize), 1)
        width = max(_PANEL, min(most, -(-len(columns) // helpers)) // _PANEL * _PANEL)
        if matrix.nbytes <= _CACHED_BYTES:  # Of a triangle, the last columns take the longest.
            width = -(-len(columns) // (8 * (2 * helpers - 1 if upper else helpers))) * 8

        def strip(k: int) -> None:
            own = columns[starts[k] : starts[k] + width]
            self._rotate_rows(matrix, rows, own, table_for(own.stop), parameters, False, upper)

        starts = range(0, len(columns), width)[::-1]  # The last have the most to do.
        threads.run(strip, len(starts), helpers, self.pool)

    def _factor_one(self, matrix: Any, order: Order, parameters: Any) -> None:
        (table, _, starts), (m, n) = _panels(order), matrix.shape
        lower, upper = order.bandwidth or (m, n)
        for k in range(len(starts) - 1):
            own, left = table[starts[k] : starts[k + 1]], k * _PANEL
            rows = range(left, min(m, left + _PANEL + lower))
            columns = range(left, min(n, left + _PANEL + lower + upper))
            is_small = len(own) * len(columns[_PANEL:]) < 4 * _WORTH_A_THREAD
            is_small = is_small and matrix.nbytes <= _CACHED_BYTES
            if is_small and (rows.stop, columns.stop) == (m, n):
                self._rotate_rows(matrix, rows, columns, table[starts[k] :], parameters, make=True)
                return
            if is_small or lower <= _FEW_SWEEPS:
                self._rotate_rows(matrix, rows, columns, own, parameters, make=True)
            else:
                self._rotate_rows(matrix, rows, columns[:_PANEL], own, parameters, make=True)
                self._in_strips(
                    matrix, rows, columns[_PANEL:], lambda stop, own=own: own, parameters
                )

    def factor(self, xp: Namespace, a: Array, order: Order) -> tuple[Array, Array, Array, Array]:
        """Under R's diagonal it leaves rounding error, which nothing reads."""
        m, n = a.shape[-2:]
        work, sizes = _copy_of_band(xp, a, *(order.bandwidth or (m, n)))
        shape = (*a.shape[:-2], rotation_count(m, n, order.bandwidth), 1)
        cosines, sines = np.empty(shape, a.dtype), np.empty(shape, a.dtype)
        for at in np.ndindex(a.shape[:-2]):
            self._factor_one(work[at], order, (cosines[at], sines[at]))
        return work[..., :n, :].copy() if m > n else work, cosines, sines, sizes

    def rotate(
        self,
        xp: Namespace,
        order: Order,
        cosines: Array,
        sines: Array,
        b: Array,
        adjoint: bool,
        upper: bool,
    ) -> Array:
        table, backwards, starts = _panels(order)
        if not adjoint:
            cosines, sines = conjugate(xp, cosines), -sines

        def table_for(stop: int) -> Any:
            # Rotations of later columns find only zeros in an upper triangle.
            needed = starts[min(-(-stop // _PANEL), len(starts) - 1)] if upper else len(table)
            return table if adjoint else backwards[len(table) - needed :]

        result, (m, k) = np.array(b, order="C"), b.shape[-2:]
        for at in np.ndindex(b.shape[:-2]) if k else ():
            parameters = [np.ascontiguousarray(x[at]) for x in (cosines, sines)]
            self._in_strips(
                result[at], range(m), range(k), table_for, parameters, upper and not adjoint
            )
        return result


def _copy_of_band(xp: Namespace, a: Any, lower: int, upper: int) -> tuple[Any, Any]:
    """With zeros outside the band, which is not read; and its column lengths, in the same pass."""
    (m, n), work = a.shape[-2:], np.zeros(a.shape, a.dtype)
    squares = np.zeros((*a.shape[:-2], n), work.real.dtype)
    height = m if lower >= m and upper >= n else _ROWS_COPIED
    for top in range(0, m, height):
        rows = slice(top, min(m, top + height))
        columns = slice(max(0, top - lower), min(n, rows.stop + upper))
        block = work[..., rows, columns]
        block[...] = a[..., rows, columns]
        for first, outside in _corners(top, rows.stop, n, lower, upper):
            np.copyto(work[..., rows, first : first + outside.shape[1]], 0, where=outside)
        squares[..., columns] += np.einsum("...ij,...ij->...j", block, conjugate(xp, block)).real
    limit = safe_range(xp, work) ** 2
    is_safe = 1 / limit < squares.min() and squares.max() < limit
    return work, np.sqrt(squares)[..., None, :] if is_safe else lengths(xp, work)


def _corners(top: int, bottom: int, n: int, lower: int, upper: int) -> list[tuple[int, Any]]:
    """The first column and the mask of each triangle that some rows have outside the band."""
    below = _BELOW[: bottom - top, : bottom - top]
    return [
        (max(0, first), mask[:, max(0, -first) : n - first])
        for first, mask in ((top - lower, below), (top + upper, below.T))
        if top - bottom < first < n
    ]


def _run_stages(
    backend: CudaBackend,
    order: Order,
    work: Array,
    parameters: list[Array],
    make: bool,
    forward: bool,
) -> None:
    making, applying = map(kernels.cuda_pair_kernel, _sources(backend.dtype_name(work)))
    (m, n), count, length = work.shape[-2:], math.prod(work.shape[:-2]), parameters[0].shape[-2]
    table, done = backend.table(order, lambda: backend.asarray(_table(order))), 0
    for stage in order.stages if forward else reversed(order.stages):
        first, pairs = done if forward else length - done - len(stage), len(stage)
        done, left = done + pairs, min(stage.column) if make else 0
        values = [backend.pointer(work), m, n, backend.pointer(table) + 16 * first, pairs]
        launch = partial(
            gpu.launch, backend, values=[*values, *map(backend.pointer, parameters), length, left]
        )
        if make:
            launch(making, count * pairs)
        launch(applying, count * pairs * (n - left))


class OnDevice:
    """The same on a GPU: two launches for each stage, or one to apply it again."""

    def __init__(self, backend: CudaBackend) -> None:
        self.backend = backend

    def factor(self, xp: Namespace, a: Array, order: Order) -> tuple[Array, Array, Array, Array]:
        backend, (m, n) = self.backend, a.shape[-2:]
        work = backend.copy(band(xp, a, *(order.bandwidth or (m, n))))
        shape = (*a.shape[:-2], rotation_count(m, n, order.bandwidth), 1)
        parameters = [backend.allocator(shape, backend.dtype_name(a))() for _ in range(2)]
        sizes = lengths(xp, work)
        _run_stages(backend, order, work, parameters, make=True, forward=True)
        return backend.copy(work[..., : min(m, n), :]), parameters[0], parameters[1], sizes

    def rotate(
        self,
        xp: Namespace,
        order: Order,
        cosines: Array,
        sines: Array,
        b: Array,
        adjoint: bool,
        upper: bool,
    ) -> Array:
        backend, work = self.backend, self.backend.copy(b)
        parameters = [cosines, sines] if adjoint else [conjugate(xp, cosines), -sines]
        parameters = [backend.copy(backend.materialize(x)) for x in parameters]
        _run_stages(backend, order, work, parameters, make=False, forward=adjoint)
        return work
