"""The fused engine: the algorithms traced, and compiled into one kernel over the batch."""

import operator
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

from xsolve.algorithms.drivers.setting import PLAIN
from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.compiler import kernels
from xsolve.compiler.cpu.host import HostLaunch
from xsolve.compiler.layout import Layout, lay_out
from xsolve.compiler.slots import Slot, bits_of
from xsolve.operation import Task, slots_of
from xsolve_backends import Backend

from .batches import batch_of

MOST_STEPS = 64
MOST_LENGTH = 1024
MOST_ENTRIES = 8192
MOST_COLUMNS = 64
"""More right-hand sides than this are solved in blocks."""
MOST_OPERATIONS = 20_000
"""Array operations of a composite. Compiling so many takes some seconds."""


class Report(Enum):
    """When the caller needs `info`. Leaving it out saves four bytes for each matrix."""

    NEVER = 0
    UNLESS_ZERO = 1
    ALWAYS = 2


def too_large(task: Task, slots: Sequence[Slot]) -> str | None:
    m, n, k, length = task.size(slots)
    if min(m, n) > MOST_STEPS or max(m, n) > MOST_LENGTH or m * n > MOST_ENTRIES:
        return (
            f"a {m}×{n} matrix is too large for it (the limits are {MOST_STEPS} on the shorter "
            f"side, {MOST_LENGTH} on the longer, and {MOST_ENTRIES} entries)"
        )
    for rows, columns in (slot.shape for slot in task.results(slots) if not k):
        if rows * columns > 2 * MOST_ENTRIES:
            limit = f"the limit is {2 * MOST_ENTRIES} entries"
            return f"a {rows}×{columns} result is too large for it ({limit})"
    if length > MOST_OPERATIONS:
        return f"the program is too large for it (the limit is {MOST_OPERATIONS} array operations)"
    return None


def source_of(task: Task, inputs: tuple[Slot, ...]) -> kernels.Source:
    def function(xp: Any, *operands: Any) -> Results:
        def inline(task: Task, operands: Sequence[Any]) -> Results:
            results = task.evaluate(xp, PLAIN._replace(call=inline), operands)
            pairs = zip(results, task.results(slots_of(xp, operands)), strict=True)
            return tuple(xp.astype(x, slot.dtype) for x, slot in pairs)

        return inline(task, operands)

    return kernels.Source(repr(task), function, inputs, bits_of(inputs), task.status)


def layout_of(backend: Backend, operands: Sequence[Array]) -> Layout:
    return lay_out(batch_of(operands), [(x.shape, backend.strides(x)) for x in operands])


class HostCall:
    """A kernel with its layout and allocators, for any operands like those it was made from."""

    def __init__(self, backend: Backend, task: Task, operands: Sequence[Array]) -> None:
        kernel = kernels.cpu_kernel(source_of(task, slots_of(backend, operands)))
        self.backend, self.status, self.batch = backend, task.status, batch_of(operands)
        self.launch = HostLaunch(kernel, layout_of(backend, operands), backend)
        self.outputs = kernel.outputs
        self.allocators = self.allocating([self.batch + slot.shape for slot in kernel.outputs])

    def allocating(self, shapes: Sequence[tuple[int, ...]]) -> list[Callable[[], Array]]:
        pairs = zip(shapes, self.outputs, strict=False)
        return [self.backend.allocator(shape, slot.dtype) for shape, slot in pairs]

    def info(self, codes: Any) -> Array:
        return self.backend.from_host(codes.reshape(*self.batch, 1, 1))

    def __call__(self, operands: Sequence[Array], report: Report) -> Results:
        lean = self.status and report is not Report.ALWAYS
        results = tuple(map(operator.call, self.allocators[:-1] if lean else self.allocators))
        arrays = *operands, *results
        codes = self.launch(list(map(self.backend.pointer, arrays)), arrays)
        return (*results, None if codes is None else self.info(codes)) if lean else results
