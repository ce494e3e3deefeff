"""The fused engine for operations that scan: one kernel for every length and every layout."""

import math
from collections.abc import Sequence
from typing import Any

from xsolve.algorithms.drivers.setting import PLAIN
from xsolve.algorithms.vocabulary.arrays import Array
from xsolve.compiler import kernels
from xsolve.compiler.cpu.host import Cost, Launch, layout_words
from xsolve.compiler.layout import Layout, lay_out
from xsolve.compiler.slots import ITEM_SIZES, Slot, bits_of
from xsolve.operation import Task, slots_of
from xsolve_backends import Backend

from .batches import batch_of, matrices_of
from .host import HostCall

MOST_IN_WINDOW = 600
"""Entries. A step is unrolled, and this many take about a second to compile."""
_LANES = 8
_MOST_SCRATCH = 8 << 20
"""Bytes. Beyond it one system is taken at a time, with scratch in proportion to that system."""


def too_wide(task: Task, slots: Sequence[Slot]) -> str | None:
    m, n, _, _ = task.size(slots)
    if m * n * slots[-1].components > MOST_IN_WINDOW:
        return f"the band is too wide for it (its window may have {MOST_IN_WINDOW} numbers)"
    return None


def scratch_bytes(task: Task, slots: Sequence[Slot]) -> int:
    """About what one system needs."""
    m, n, _, _ = task.size(slots)
    return slots[-1].shape[0] * (2 * m + n) * ITEM_SIZES[slots[-1].dtype]


def lanes_for(task: Task, slots: Sequence[Slot], problems: int) -> int:
    return _LANES if problems > 2 and _LANES * scratch_bytes(task, slots) <= _MOST_SCRATCH else 1


def source_of(task: Task, slots: Sequence[Slot]) -> kernels.Source:
    """For one right-hand side, as a row."""

    def function(xp: Any, *operands: Any) -> Any:
        return task.evaluate(xp, PLAIN, [*operands[:-1], operands[-1].mT])

    *others, b = slots
    inputs = *(Slot(dtype, (m, n - b.shape[0])) for dtype, (m, n) in others), Slot(b.dtype, (1, 0))
    return kernels.Source(repr(task), function, inputs, bits_of(slots), True)


def layout_of(
    backend: Backend, operands: Sequence[Array], by_columns: bool
) -> tuple[Layout, list[int]]:
    """With the result last; and the length, the right-hand sides, and their strides in b and x.

    `by_columns`, each right-hand side is a problem of its own.
    """
    *matrix, b = operands
    batch, (n, k), (*outer, down, across) = batch_of(operands), b.shape[-2:], backend.strides(b)
    *packed, row, item = Layout(batch, ()).packed(slots_of(backend, [b])[0])
    width = k if by_columns else 1
    described = [
        ((*x.shape[:-2], 1, 1, 1), (*(s := backend.strides(x))[:-2], 0, *s[-2:])) for x in matrix
    ]
    described.append(((*b.shape[:-2], width, 1, 1), (*outer, across, 0, down)))
    described.append(((*batch, width, 1, 1), (*packed, item, 0, row)))
    return lay_out((*batch, width), described), [n, k // width, across, item]


class SweepCall(HostCall):
    def __init__(self, backend: Backend, task: Task, operands: Sequence[Array]) -> None:
        self.backend, self.status, self.batch = backend, True, batch_of(operands)
        slots = slots_of(backend, operands)
        self.outputs = [slots[-1]]
        by_columns = slots[-1].shape[1] > 1 and matrices_of(task, operands) < 2 * _LANES
        layout, trailing = layout_of(backend, operands, by_columns)
        count, (n, repeats, *_) = math.prod(layout.batch), trailing
        lanes = lanes_for(task, slots, count)
        kernel = kernels.cpu_sweep_kernel(source_of(task, slots), lanes)
        cost = Cost(
            lanes, n * repeats * kernel.step_work, kernel.fixed_bytes + n * kernel.step_bytes
        )
        words = layout_words(layout.batch, layout.strides, [True] * len(layout.strides), True)
        self.launch = Launch(kernel, words, count, cost, backend, len(operands) + 1, trailing).start
        self.allocators = self.allocating([self.batch + slots[-1].shape])
