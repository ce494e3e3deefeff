"""When a tall matrix is taken as a batch of row blocks, and how it is cut into them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from xsolve.algorithms.vocabulary.arrays import Array, padded
from xsolve.operation import Job, Path, Plan, Size, Slot, Way
from xsolve_backends import Backend
from xsolve_backends.protocols import Paths

from . import dispatch, fused
from .choice import breakdown
from .ways import Program, Stages, dense, is_looped_over

_WIDEST_COMPILED = 48
"""Columns, with the right-hand sides. Wider blocks go to LAPACK."""
_HIGHEST_COMPILED = 256
_MOST_ROWS_WHOLE = 4096
"""Of a few matrices. Beyond it the tree is faster, and single precision needs its short sums."""
_FEWEST_COMPILED = 16
_MANY_MATRICES = 8192
"""So many repay a kernel for their own number of rows. Fewer share the kernel for one block."""
_MOST_COPIED = 1 << 16
"""Entries. To pad so few as a whole costs less than a second call for their last block."""
_FAN_IN = 32
"""Chunks are merged until they have so many times as many rows as columns."""


def height_for(size: Size) -> int:
    width = size.n + size.k
    if width > _WIDEST_COMPILED:
        return max(2048, 16 * size.n)
    return 64 if width <= 8 else 128 if width <= 24 else _HIGHEST_COMPILED


class Cut(NamedTuple):
    backend: Backend
    height: int

    @property
    def is_compiled(self) -> bool:
        """Whether one kernel takes a block."""
        is_small = self.backend.runs_kernels and self.height <= _HIGHEST_COMPILED
        return is_small and not (self.backend.lazy or breakdown(self.backend, "fused"))

    def __call__(self, *operands: Array) -> list[list[Array]]:
        """Groups of blocks, (..., count, rows, columns), that cover the operands' rows in order.

        Blocks in memory have one height, and the last is padded with zeros. Lazy ones are chunks.
        """
        xp, m, height = self.backend.namespace, operands[0].shape[-2], self.height
        runs = [(m // height, height), (int(m % height > 0), height)]
        if self.backend.lazy:
            operands, runs = self.backend.row_runs(operands, height)
        elif math.prod(operands[0].shape) <= _MOST_COPIED:
            runs = [(-(-m // height), height)]
        groups, start = [], 0
        for count, rows in runs:
            if count:
                span = slice(start, min(m, start := start + count * rows))
                parts = [padded(xp, x[..., span, :], count * rows) for x in operands]
                groups.append(
                    [xp.reshape(x, (*x.shape[:-2], count, rows, x.shape[-1])) for x in parts]
                )
        return groups

    def number(self, like: Array, value: float) -> Array:
        """A real operand that all problems share."""
        xp = self.backend.namespace
        dtype = xp.dtype_named(Slot(xp.dtype_name(like), (1, 1)).real_dtype)
        return xp.full((1,) * like.ndim, value, dtype=dtype, device=xp.device(like))


@dataclass
class Tree(Way):
    """Each level chooses its own way, and refuses what it must."""

    program: Program
    """(setting, cut, *operands) → results."""
    unless: Callable[[Any], bool] = lambda options: False
    is_stack: Callable[[Any], bool] = lambda options: False
    """Whether the matrix is already the triangles of a taller one."""

    def cut(self, job: Job) -> Cut | None:
        """How to cut the matrix, if it goes as a tree."""
        backend, method = job.backend, job.task.method
        if not (method and method.kind.reduces(method)) or self.unless(job.task.options):
            return None
        height = self.height(job, *job.slots[0].shape)
        return Cut(backend, height) if height else None

    def height(self, job: Job, m: int, n: int) -> int:
        backend, engine, options = job.backend, job.engine, job.task.options
        if backend.lazy:
            is_split = n and len(backend.row_chunks(job.operands[0], _FAN_IN * n)) > 1
            return _FAN_IN * n if is_split else 0
        # The eager engine folds its long sums in halves.
        if not backend.runs_kernels or engine == "eager" or not m > n > 0 or job.is_empty:
            return 0
        height = height_for(job.size)
        if height > fused.MOST_LENGTH or engine == "native" or job.on_gpu:
            height = max(height, 2048)
            is_tree = m > max(_MOST_ROWS_WHOLE, 2 * height)
        elif engine == "fused" or job.matrices >= _MANY_MATRICES:
            is_tree = fused.too_large(job.task, job.slots) is not None
        elif job.matrices >= _FEWEST_COMPILED:
            is_block = m == height and not options.method.pivot
            is_tree = not is_block and m > (n if self.is_stack(options) else 2 * n)
        else:  # Stages take longer over the rotations of a stack than a few more levels do.
            is_tree = m > _MOST_ROWS_WHOLE or (
                options.method.kind.is_scheduled and self.is_stack(options)
            )
        return height if is_tree else 0

    def engine_for(self, job: Job) -> str | None:
        """That of the blocks."""
        if (cut := self.cut(job)) is None or job.engine != "auto":
            return cut and job.engine
        is_compiled = cut.height <= fused.MOST_LENGTH or Stages().engine_for(job)
        return "fused" if is_compiled and not breakdown(job.backend, "fused") else "native"

    def reason(self, job: Job) -> str:
        return f"as a tree of blocks of {self.height(job, *job.slots[0].shape)} rows"

    def _on_blocks(self, job: Job) -> Program:
        cut = self.cut(job)
        return lambda setting, *operands: self.program(setting, cut, *operands)

    def plan(self, job: Job) -> Plan:
        return dispatch.by_calls(job, self._on_blocks(job))

    def in_parts(self, job: Job) -> Program | None:
        return self._on_blocks(job) if job.backend.lazy and self.cut(job) else None


class ReducedFirst(Tree):
    """One block: a GPU's vendor, who cannot pivot, makes a triangle of it, and that is pivoted."""

    def height(self, job: Job, m: int, n: int) -> int:
        applies = job.on_gpu and job.engine == "auto" and m > n and job.task.options.method.pivot
        has_vendor = job.backend.vendor and not breakdown(job.backend, "native")
        return m if applies and has_vendor and not is_looped_over(job) else 0

    def engine_for(self, job: Job) -> str | None:
        return "native" if self.cut(job) and Stages().engine_for(job) else None

    def reason(self, job: Job) -> str:
        return "the vendor's QR, and then R is pivoted"


def tall(
    program: Program, path: Callable[[Paths, Job], Path | None] | None = None, **facts: Any
) -> tuple[Way, ...]:
    """The ways of an operation on the QR of a matrix of any shape."""
    kernel, *others = dense(path)
    return Tree(program, **facts), kernel, ReducedFirst(program, **facts), *others
