"""Runs a task on the engine chosen for it, with its right-hand sides arranged to suit."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve_backends import Backend

from . import eager, fused, gpu, native, probe
from .batches import as_columns, in_blocks, shared_axes
from .choice import choose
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
    def whole(task: Task, operands: Sequence[Array], report: Report = report) -> Results:
        if chosen == "fused":
            # Every thread has registers of its own, so each may as well factor a shared matrix.
            on = gpu.run if backend.memory == "cuda" else _run_fused
            return on(backend, task, operands, report)
        on_array = partial(eager.run, backend)
        if chosen == "native":
            on_array = partial(native.run, backend, report=report)
        if not shared_axes(task, operands):
            return on_array(task, operands)
        with backend.quiet():
            return as_columns(backend.namespace, on_array, task, operands)

    if backend.memory != "cuda" or chosen == "eager":
        return whole(task, operands)
    trial = partial(whole, report=Report.ALWAYS)
    return probe.guarded(backend, chosen, whole, task, operands, trial)


def run(
    backend: Backend, task: Task, operands: Sequence[Array], engine: str, report: Report
) -> Results:
    """The task's results, for operands that hold their values. `info` is None if not reported."""
    if task.sourced and not task.pullback:
        task, operands = task._replace(sourced=False), operands[:-1]
    while True:
        # After a failure the next choice warns and differs, or refuses an engine that was named.
        with suppress(probe.DeviceFailure):
            chosen = choose(backend, task, operands, engine).engine
            return run_on(chosen, backend, task, operands, report)
