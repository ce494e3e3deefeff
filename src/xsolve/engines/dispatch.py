"""Runs a task on the engine chosen for it, with its right-hand sides arranged to suit."""

from collections.abc import Sequence

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve_backends import Backend

from . import eager, fused, native
from .batches import as_columns, in_blocks, shared_axes
from .choice import choose, warn_once
from .fused import Report
from .tasks import Task

_BLOCK_COLUMNS = 32


def is_one_kernel(task: Task, operands: Sequence[Array]) -> bool:
    """Whether the fused engine takes the operands as they are."""
    if not task.columnwise:
        return True
    refactors = task.name in ("solve", "lstsq") and bool(shared_axes(task, operands))
    return not refactors and task.size.k <= fused.MOST_COLUMNS


def _run_fused(backend: Backend, task: Task, operands: Sequence[Array], report: Report) -> Results:
    def again(task: Task, operands: Sequence[Array]) -> Results:
        return _run_fused(backend, task, operands, report)

    if backend.memory == "cuda":
        # Each thread has its own registers, so it is the cheapest for each to factor anew.
        from . import gpu

        return gpu.run(backend, task, operands, report)  # type: ignore[arg-type]
    if is_one_kernel(task, operands):
        return fused.run(backend, task, operands, report)
    if task.name == "solve":
        factor = task.with_columns(0)._replace(name="factor")
        parts = fused.run(backend, factor, operands[:1], Report.NEVER)[:-1]
        stored = task._replace(name=".solve", options=task.options._replace(rows=task.size.m))
        return again(stored, [*parts, operands[1]])
    if task.name == "lstsq" and shared_axes(task, operands):
        return as_columns(backend.namespace, again, task, operands)
    return in_blocks(
        backend.namespace,
        lambda task, operands: fused.run(backend, task, operands, report),
        task,
        operands,
        _BLOCK_COLUMNS,
    )


def run_on(
    chosen: str, backend: Backend, task: Task, operands: Sequence[Array], report: Report
) -> Results:
    if chosen == "fused":
        return _run_fused(backend, task, operands, report)

    def plainly(task: Task, operands: Sequence[Array]) -> Results:
        return (native if chosen == "native" else eager).run(backend, task, operands)  # type: ignore[no-any-return]

    if shared_axes(task, operands):
        return as_columns(backend.namespace, plainly, task, operands)
    return plainly(task, operands)


def run(
    backend: Backend, task: Task, operands: Sequence[Array], engine: str, report: Report
) -> Results:
    """The task's results, for operands that hold their values. `info` is None if not reported."""
    if task.sourced and not task.pullback:
        task, operands = task._replace(sourced=False), operands[:-1]
    try:
        return run_on(
            choose(backend, task, operands, engine).engine, backend, task, operands, report
        )
    except fused.DeviceFailure as failure:
        if engine == "fused":
            raise ValueError(
                f'The fused engine cannot serve this call: {failure}. Use engine="auto".'
            ) from failure
        warn_once(str(failure))
    # The device is now marked as unusable, so another engine is chosen.
    return run(backend, task, operands, engine, report)
