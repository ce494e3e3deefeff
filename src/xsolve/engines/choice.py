"""Which engine serves a call. It depends on method, shapes, dtype and device alone."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from xsolve.algorithms.vocabulary.arrays import Array
from xsolve.compiler import llvm
from xsolve.operation import Size, Task, slots_of
from xsolve_backends import Backend

from . import fused, gpu, native, probe
from .batches import batch_of, matrices_of

ENGINES = ("auto", "fused", "eager", "native")

ALWAYS_FUSED = 16
"""Square matrices up to this size: so few shapes that compiling each one pays."""
CROSSOVERS = (
    # Longer side up to, and the fewest matrices from which a CPU kernel beats LAPACK.
    (32, 4),
    (128, 8),
    (fused.MOST_LENGTH, 16),
)
MANY_COLUMNS = 256
"""Above `ALWAYS_FUSED`, LAPACK is the faster with this many right-hand sides for each matrix."""
FEWEST_REARRANGED = 256
"""Matrices, from which a kernel repays an operation that only rearranges."""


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


def _out_of_reach(backend: Backend, task: Task, operands: Sequence[Array]) -> str | None:
    if backend.memory is None:
        return f"it cannot reach the memory of {backend.name} arrays on {backend.device}"
    return fused.too_large(task, slots_of(backend, operands))


def _overflow(backend: Backend, task: Task, operands: Sequence[Array]) -> str | None:
    return gpu.overflow(backend, task, operands) if backend.memory == "cuda" else None


def _unprofitable(task: Task, size: Size, operands: Sequence[Array]) -> str | None:
    """Why a kernel, though possible, is not the best choice."""
    (m, n, k, _), matrices = size, matrices_of(task, operands)
    if task.operation.light and matrices < FEWEST_REARRANGED:
        return "the result is only rearranged from stored factors"
    if m == n <= ALWAYS_FUSED:
        return None
    fewest = next(count for side, count in CROSSOVERS if max(m, n) <= side)
    if matrices < fewest:
        return f"{m}×{n} matrices are compiled for only in batches of {fewest} or more"
    if k * math.prod(batch_of(operands)) >= MANY_COLUMNS * matrices:
        return "each matrix has many right-hand sides"
    return None


def _automatic(backend: Backend, task: Task, size: Size, operands: Sequence[Array]) -> Choice:
    why = _out_of_reach(backend, task, operands) or _unprofitable(task, size, operands)
    if why is None and (why := _breakdown(backend, "fused")):
        warn_once("fused", why)
    why = why or _overflow(backend, task, operands)
    if why is None:
        return Choice("fused", f"{size.m}×{size.n} matrices are small enough to compile")
    refusal = native.refusal(backend, task)
    if refusal is None and (refusal := _breakdown(backend, "native")):
        warn_once("native", refusal)
    on_gpu = refusal is None and backend.memory == "cuda"
    if on_gpu and task.options.method == "householder" and matrices_of(task, operands) > size.steps:
        refusal = "the vendor's QR loops over the batch"
    if refusal is None:
        return Choice("native", f"not fused: {why}")
    if task.operation.composite:
        return Choice("eager", f"not fused: {why}; each solver inside has its own best engine")
    return Choice("eager", f"not fused: {why}; not native: {refusal}")


def choose(backend: Backend, task: Task, operands: Sequence[Array], engine: str) -> Choice:
    """The engine for a call, or a ValueError if the one that was named cannot serve it."""
    operands = task.unlinked(operands)
    slots = slots_of(backend, operands)
    size, at = task.size(slots), task.right_side(len(slots))
    empty = 0 in (size.m, size.n, at is None or size.k, *batch_of(operands))
    if task.operation.light and engine != "eager":
        engine = "auto"
    refusal = None
    if engine == "fused":
        refusal = _out_of_reach(backend, task, operands) or _breakdown(backend, engine)
        refusal = refusal or (None if empty else _overflow(backend, task, operands))
    elif engine == "native":
        refusal = native.refusal(backend, task) or _breakdown(backend, engine)
    if refusal:
        raise ValueError(
            f'The {engine} engine cannot serve this call: {refusal}. Use engine="auto".'
        )
    if empty:
        return Choice("eager", "an operand is empty")
    if engine != "auto":
        return Choice(engine, "it was asked for")
    return _automatic(backend, task, size, operands)
