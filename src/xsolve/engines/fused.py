"""The fused engine: the algorithms traced, and compiled into one kernel over the batch."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.algorithms.setting import PLAIN
from xsolve.compiler import kernels
from xsolve.compiler.host import HostLaunch
from xsolve.compiler.layout import Layout, lay_out
from xsolve.compiler.trace import Slot
from xsolve_backends import Backend

from .batches import batch_of
from .tasks import Task

MOST_STEPS = 64
MOST_LENGTH = 1024
MOST_ENTRIES = 8192
MOST_COLUMNS = 64
"""More right-hand sides than this are solved in blocks."""


class Report(Enum):
    """When the caller needs `info`. Leaving it out saves four bytes for each matrix."""

    NEVER = 0
    ON_FAILURE = 1
    ALWAYS = 2


def too_large(task: Task) -> str | None:
    m, n, _ = task.size
    if min(m, n) > MOST_STEPS or max(m, n) > MOST_LENGTH or m * n > MOST_ENTRIES:
        return (
            f"a {m}×{n} matrix is too large for it (the limits are {MOST_STEPS} on the shorter "
            f"side, {MOST_LENGTH} on the longer, and {MOST_ENTRIES} entries)"
        )
    if task.options.complete and m > 2 * MOST_STEPS:
        return f"a complete {m}×{m} Q is too large for it (the limit is {2 * MOST_STEPS} rows)"
    if task.pullback and task.size.k > MOST_COLUMNS:
        return "its gradient rules take few right-hand sides"
    return None


def source_of(task: Task, inputs: tuple[Slot, ...]) -> kernels.Source:
    def function(xp: Any, *operands: Any) -> list[Any]:
        results = task.evaluate(xp, PLAIN, *operands)
        dtypes = [x.dtype for x in results] if task.operation.finish else task.dtypes("int64")
        return [xp.astype(x, dtype) for x, dtype in zip(results, dtypes, strict=True)]

    bits = 32 if task.real_dtype == "float32" else 64
    return kernels.Source(repr(task), function, inputs, bits, task.status)


def slots_of(backend: Backend, operands: Sequence[Array]) -> tuple[Slot, ...]:
    return tuple(
        Slot(backend.dtype_name(x), (int(x.shape[-2]), int(x.shape[-1]))) for x in operands
    )


def layout_of(backend: Backend, operands: Sequence[Array]) -> Layout:
    return lay_out(batch_of(operands), [(x.shape, backend.strides(x)) for x in operands])


class HostCall:
    """A kernel with its layout and allocators, for any operands like those it was made from."""

    def __init__(self, backend: Backend, task: Task, operands: Sequence[Array]) -> None:
        kernel = kernels.cpu_kernel(source_of(task, slots_of(backend, operands)))
        self.backend, self.status = backend, task.status
        self.launch = HostLaunch(kernel, layout_of(backend, operands), backend)
        self.outputs = kernel.outputs
        self.shapes = [batch_of(operands) + slot.shape for slot in kernel.outputs]

    def allocators(self, shapes: Sequence[tuple[int, ...]]) -> list[Callable[[], Array]]:
        pairs = zip(shapes, self.outputs, strict=False)
        return [self.backend.allocator(shape, slot.dtype) for shape, slot in pairs]

    def __call__(self, operands: Sequence[Array], report: Report) -> Results:
        allocators, pointer = self.allocators(self.shapes), self.backend.pointer
        lean = self.status and report is not Report.ALWAYS
        results = [allocate() for allocate in allocators[: len(allocators) - lean]]
        pointers = [pointer(x) for x in (*operands, *results)]
        failed = self.launch(pointers + [0] * lean, (operands, results))
        if not lean:
            return tuple(results)
        if not failed or report is Report.NEVER:
            return *results, None
        results.append(allocators[-1]())
        self.launch([*pointers, pointer(results[-1])], (operands, results))
        return tuple(results)


def run(backend: Backend, task: Task, operands: Sequence[Array], report: Report) -> Results:
    operands = [backend.materialize(x) for x in operands]
    return finished(backend, task, HostCall(backend, task, operands)(operands, report))


def finished(backend: Backend, task: Task, results: Results) -> Results:
    if task.operation.finish is None:
        return results
    with backend.quiet():
        return task.finished(backend.namespace, results)
