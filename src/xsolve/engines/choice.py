"""Which engine serves a call. It depends on method, shapes, dtype and device alone."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from xsolve.algorithms.arrays import Array
from xsolve.compiler import llvm
from xsolve_backends import Backend

from . import fused, native
from .batches import batch_of
from .tasks import Task

ENGINES = ("auto", "fused", "eager", "native")

ALWAYS_FUSED = 16
"""Square matrices up to this size: so few shapes that compiling each one pays."""
CROSSOVERS = (
    # Longer side up to, and the fewest matrices from which a CPU kernel beats LAPACK.
    (32, 4),
    (64, 8),
    (fused.MOST_LENGTH, 16),
)
MANY_COLUMNS = 256
"""Above `ALWAYS_FUSED`, LAPACK is the faster with this many right-hand sides for each matrix."""


class Choice(NamedTuple):
    engine: str
    reason: str


_warned: set[str] = set()


def warn_once(cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        message = f"xsolve goes on without its fused engine, and is slower: {cause}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _fused_refusal(backend: Backend, task: Task) -> str | None:
    """Why the fused engine cannot serve, whatever the state of this process."""
    if backend.memory is None:
        return f"it cannot reach the memory of {backend.name} arrays on {backend.device}"
    return fused.too_large(task)


def _fused_breakdown(backend: Backend) -> str | None:
    try:
        llvm.binding()
    except llvm.CodegenUnavailable as error:
        return str(error)
    if backend.memory == "cuda":
        from . import gpu

        return gpu.breakdown(backend)
    return None


def _overflow(backend: Backend, task: Task, operands: Sequence[Array]) -> str | None:
    if backend.memory != "cuda":
        return None
    from . import gpu

    return gpu.overflow(backend, task, operands)


def _unprofitable(task: Task, operands: Sequence[Array]) -> str | None:
    """Why a CPU kernel, though possible, is not the best choice."""
    m, n, k = task.size
    if m == n <= ALWAYS_FUSED:
        return None
    matrices = math.prod(operands[0].shape[:-2])
    fewest = next(count for side, count in CROSSOVERS if max(m, n) <= side)
    if matrices < fewest:
        return f"{m}×{n} matrices are compiled for only in batches of {fewest} or more"
    if k * math.prod(batch_of(operands)) >= MANY_COLUMNS * matrices:
        return "each matrix has many right-hand sides"
    return None


def _automatic(backend: Backend, task: Task, operands: Sequence[Array]) -> Choice:
    why = _fused_refusal(backend, task)
    if why is None and backend.memory == "host":
        why = _unprofitable(task, operands)
    if why is None and (why := _fused_breakdown(backend)):
        warn_once(why)
    why = why or _overflow(backend, task, operands)
    if why is None:
        return Choice("fused", f"{task.size.m}×{task.size.n} matrices are small enough to compile")
    refusal = native.refusal(backend, task)
    if refusal is None and backend.memory == "cuda" and task.options.method == "householder":
        if math.prod(operands[0].shape[:-2]) > task.size.steps:
            refusal = "the vendor's QR loops over the batch"
    if refusal is None:
        return Choice("native", f"not fused: {why}")
    return Choice("eager", f"not fused: {why}; not native: {refusal}")


def choose(backend: Backend, task: Task, operands: Sequence[Array], engine: str) -> Choice:
    """The engine for a call, or a ValueError if the one that was named cannot serve it."""
    if engine == "auto" or task.operation.light:
        refusal = None
    elif engine == "fused":
        refusal = _fused_refusal(backend, task) or _fused_breakdown(backend)
        refusal = refusal or _overflow(backend, task, operands)
    else:
        refusal = native.refusal(backend, task) if engine == "native" else None
    if refusal:
        raise ValueError(
            f'The {engine} engine cannot serve this call: {refusal}. Use engine="auto".'
        )
    if task.operation.light:
        return Choice("eager", "the result is only rearranged from stored factors")
    if 0 in (*task.size[:2], *batch_of(operands)) or (
        task.operation.right_side and not task.size.k
    ):
        return Choice("eager", "an operand is empty")
    if engine != "auto":
        return Choice(engine, "it was asked for")
    return _automatic(backend, task, operands)
