"""The fused engine: the algorithms traced, and compiled into one kernel over the batch."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

from xsolve.algorithms.drivers.setting import BLOCKED, PLAIN, Setting
from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.compiler import kernels
from xsolve.compiler.layout import Layout, lay_out
from xsolve.compiler.slots import Slot, bits_of
from xsolve.operation import Task, slots_of
from xsolve_backends import Backend

from .batches import batch_of

MOST_STEPS = 128
MOST_LENGTH = 1024
MOST_ENTRIES = 16384
MOST_OPERATIONS = 8000
"""Array operations of a composite. Compiling so many takes some seconds."""
_MOST_UNBLOCKED = 64
"""Beyond it, blocks repay their row exchanges, if the result is about as large as the matrix."""


class Report(Enum):
    """When the caller needs `info`. Leaving it out saves four bytes for each matrix."""

    NEVER = 0
    UNLESS_ZERO = 1
    ALWAYS = 2


Plan = Callable[[Sequence[Array], Report], Results]
"""From operands to results, whose `info` is None if it is not reported."""


def too_large(task: Task, slots: Sequence[Slot]) -> str | None:
    m, n, k, length = task.size(slots)
    if min(m, n) > MOST_STEPS or max(m, n) > MOST_LENGTH or m * n > MOST_ENTRIES:
        return (
            f"a {m}×{n} matrix is too large for it (the limits are {MOST_STEPS} on the shorter "
            f"side, {MOST_LENGTH} on the longer, and {MOST_ENTRIES} entries)"
        )
    for rows, columns in (slot.shape for slot in task.results(slots) if not k):
        if rows * columns > MOST_ENTRIES:
            limit = f"the limit is {MOST_ENTRIES} entries"
            return f"a {rows}×{columns} result is too large for it ({limit})"
    if length > MOST_OPERATIONS:
        return f"the program is too large for it (the limit is {MOST_OPERATIONS} array operations)"
    return None


def source_of(task: Task, inputs: tuple[Slot, ...], factored: bool = False) -> kernels.Source:
    """If `factored`, of the operation's program by way of its factors."""

    def function(xp: Any, *operands: Any) -> Results:
        def inline(task: Task, operands: Sequence[Any]) -> Results:
            slots = slots_of(xp, operands)
            results = task.results(slots)
            is_large = min(task.size(slots).steps, results[0].shape[1]) > _MOST_UNBLOCKED
            routines = (BLOCKED if is_large else PLAIN)._replace(call=inline)
            pairs = zip(task.evaluate(xp, routines, operands), results, strict=True)
            return tuple(xp.astype(x, slot.dtype) for x, slot in pairs)

        if factored and task.operation.factored:
            setting = Setting(xp, PLAIN._replace(call=inline), task.options)
            return task.operation.factored(setting, *operands)
        return inline(task, operands)

    return kernels.Source(repr((task, factored)), function, inputs, bits_of(inputs), task.status)


def layout_of(backend: Backend, operands: Sequence[Array]) -> Layout:
    return lay_out(batch_of(operands), [(x.shape, backend.strides(x)) for x in operands])
