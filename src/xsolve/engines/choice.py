"""Which engine serves a call. It depends on method, shapes, dtype and device alone."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from xsolve.algorithms.arrays import Array
from xsolve.compiler import llvm
from xsolve_backends import Backend

from . import fused, gpu, native, probe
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


def warn_once(engine: str, cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        message = f"xsolve goes on without its {engine} engine, and is slower: {cause}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _breakdown(backend: Backend, engine: str) -> str | None:
    """What keeps an engine from working at all in this process."""
    if engine == "fused":
        try:
            llvm.binding()
        except llvm.CodegenUnavailable as error:
            return str(error)
        if backend.memory == "cuda" and (missing := gpu.missing()):
            return missing
    return probe.verdicts.get((backend, engine))


def _out_of_reach(backend: Backend, task: Task) -> str | None:
    if backend.memory is None:
        return f"it cannot reach the memory of {backend.name} arrays on {backend.device}"
    return fused.too_large(task)


def _overflow(backend: Backend, task: Task, operands: Sequence[Array]) -> str | None:
    return gpu.overflow(backend, task, operands) if backend.memory == "cuda" else None


def _unprofitable(task: Task, operands: Sequence[Array]) -> str | None:
    """Why a kernel, though possible, is not the best choice."""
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
    why = _out_of_reach(backend, task) or _unprofitable(task, operands)
    if why is None and (why := _breakdown(backend, "fused")):
        warn_once("fused", why)
    why = why or _overflow(backend, task, operands)
    if why is None:
        return Choice("fused", f"{task.size.m}×{task.size.n} matrices are small enough to compile")
    refusal = native.refusal(backend, task)
    if refusal is None and (refusal := _breakdown(backend, "native")):
        warn_once("native", refusal)
    many = math.prod(operands[0].shape[:-2]) > task.size.steps
    if backend.memory == "cuda" and task.options.method == "householder" and many:
        refusal = refusal or "the vendor's QR loops over the batch"
    if refusal is None:
        return Choice("native", f"not fused: {why}")
    return Choice("eager", f"not fused: {why}; not native: {refusal}")


def choose(backend: Backend, task: Task, operands: Sequence[Array], engine: str) -> Choice:
    """The engine for a call, or a ValueError if the one that was named cannot serve it."""
    if task.operation.light:
        return Choice("eager", "the result is only rearranged from stored factors")
    sizes = *task.size[: 2 + task.operation.right_side], *batch_of(operands)
    refusal = None
    if engine == "fused":
        refusal = _out_of_reach(backend, task) or _breakdown(backend, engine)
        refusal = refusal or (None if 0 in sizes else _overflow(backend, task, operands))
    elif engine == "native":
        refusal = native.refusal(backend, task) or _breakdown(backend, engine)
    if refusal:
        raise ValueError(
            f'The {engine} engine cannot serve this call: {refusal}. Use engine="auto".'
        )
    if 0 in sizes:
        return Choice("eager", "an operand is empty")
    if engine != "auto":
        return Choice(engine, "it was asked for")
    return _automatic(backend, task, operands)
