"""The fused engine: the algorithms traced, and compiled into one kernel over the batch."""

from collections.abc import Callable, Sequence

from xsolve.algorithms.routines import BLOCKED, IN_ROWS, PLAIN, Setting
from xsolve.algorithms.vocabulary.arrays import Array, Results, batch_of
from xsolve.compiler import kernels
from xsolve.compiler.geometry import Geometry, merged_axes
from xsolve.operation import Task, slots_of
from xsolve.program.slots import ITEM_SIZES, Slot, precision_of
from xsolve.program.tracer import Traced, Tracer
from xsolve_backends import Backend

MOST_STEPS = 128
MOST_LENGTH = 1024
MOST_ENTRIES = 16384
MOST_OPERATIONS = 8000
"""Array operations of a fused function or a derivative. Compiling so many takes some seconds."""
_MOST_UNBLOCKED = 64
"""Beyond it, blocks repay their row exchanges, if the result is about as large as the matrix."""


def too_large(task: Task, slots: Sequence[Slot]) -> str | None:
    m, n, k, operations, length = task.size(slots)
    if min(m, n) > MOST_STEPS or max(m, n) > MOST_LENGTH or m * n > MOST_ENTRIES:
        return (
            f"a {m}×{n} matrix is too large for it (the limits are {MOST_STEPS} on the shorter "
            f"side, {MOST_LENGTH} on the longer, and {MOST_ENTRIES} entries)"
        )
    for rows, columns in (slot.shape for slot in task.results(slots) if not (k or length)):
        if rows * columns > MOST_ENTRIES:
            limit = f"the limit is {MOST_ENTRIES} entries"
            return f"a {rows}×{columns} result is too large for it ({limit})"
    if operations > MOST_OPERATIONS:
        return f"the program is too large for it (the limit is {MOST_OPERATIONS} array operations)"
    return None


MOST_IN_WINDOW = 600
"""Entries. A step is unrolled, and this many take about a second to compile."""
_MOST_WITH_IDLE_LANES = 24
"""The idle lanes of a few larger matrices would crowd them out of the cache."""
_LANES = 8
_MOST_SCRATCH = 8 << 20
"""Bytes. Beyond it one system is taken at a time, with scratch in proportion to that system."""


def too_wide(task: Task, slots: Sequence[Slot]) -> str | None:
    m, n, *_ = task.size(slots)
    if m * n * slots[-1].components > MOST_IN_WINDOW:
        return f"the band is too wide for it (its window may have {MOST_IN_WINDOW} numbers)"
    return None


def lanes_for(task: Task, slots: Sequence[Slot], problems: int) -> int | None:
    """None fills the processor's vectors."""
    m, n, _, _, length = task.size(slots)
    if not length:
        if problems > 4 or min(m, n) <= _MOST_WITH_IDLE_LANES:
            return None
        return 2 if problems <= 2 and ITEM_SIZES[precision_of(slots)] == 8 else 4
    if task.right_side(len(slots)) is None:
        return None if problems > 2 else 1
    scratch = length * (2 * m + n) * ITEM_SIZES[slots[-1].dtype]
    return _LANES if problems > 2 and _LANES * scratch <= _MOST_SCRATCH else 1


def source_of(
    task: Task,
    inputs: tuple[Slot, ...],
    factored: Callable[..., Results] | None = None,
    in_rows: bool = False,
) -> kernels.Source:
    """Of the operation's program, or of another for the same results."""
    if dynamic := task.operation.dynamic:
        inputs = tuple(dynamic(task.options, *inputs))

    def function(xp: Tracer, *operands: Traced) -> Results:
        def inline(task: Task, operands: Sequence[Traced]) -> Results:
            slots = slots_of(xp, operands)
            results = task.results(slots)
            is_large = min(task.size(slots).steps, results[0].shape[1]) > _MOST_UNBLOCKED
            routines = (IN_ROWS if in_rows else BLOCKED if is_large else PLAIN)._replace(
                call=inline
            )
            own, operands = xp.beside(operands)
            pairs = zip(task.evaluate(own, routines, operands), results, strict=True)
            return tuple(xp.astype(x, slot.dtype) for x, slot in pairs)

        if factored:
            setting = Setting(xp, PLAIN._replace(call=inline), task.options)
            return factored(setting, *operands)
        return inline(task, operands)

    return kernels.Source(
        repr((task, bool(factored), in_rows)), function, inputs, task.status, bool(dynamic)
    )


def geometry_of(backend: Backend, operands: Sequence[Array]) -> Geometry:
    return merged_axes(batch_of(operands), [(x.shape, backend.strides(x)) for x in operands])
