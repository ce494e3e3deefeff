"""Turns an operation's `info` into an error for matrices that failed, or a warning."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.operation import Report, Task, slots_of
from xsolve_backends import Backend

_INDICES_SHOWN = 5
_FEW_SUSPECTS, _FEW_SCREENED = 3, 8
"""Up to one in so many matrices are copied out for their second look, or for a quicker one."""
_MANY_SUSPECTS = 64
"""So many repay that quicker look."""
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class LinAlgError(np.linalg.LinAlgError, RuntimeError):
    """Some matrices of a batch failed. For tensors it is also a `torch.linalg.LinAlgError`.

    Attributes
    ----------
    info : int32 array of the batch's shape
        For each matrix 0, or the first step (from 1) that failed.
    """

    def __init__(self, message: str, info: Any = None) -> None:
        super().__init__(message)
        self.info = info


class SingularMatrixError(LinAlgError):
    """A matrix is singular, of deficient rank, or not finite."""


class NotPositiveDefiniteError(LinAlgError):
    """Cholesky's method met a matrix that is not positive definite."""


class LinAlgWarning(UserWarning):
    """A result may be wrong: its matrix is nearly singular or badly scaled, or lost a column."""


@cache
def _also(kind: type[LinAlgError], foreign: type[Exception] | None) -> type[LinAlgError]:
    """A kind of error that a library's own `except` clause catches too."""
    if foreign is None:
        return kind
    members = {
        "__module__": kind.__module__,
        "__reduce__": lambda error: (rebuild_error, (kind, foreign, error.args), vars(error)),
    }
    return type(kind.__name__, (kind, foreign), members)


def rebuild_error(kind: type[LinAlgError], foreign: type[Exception], args: Any) -> LinAlgError:
    return _also(kind, foreign)(*args)  # type: ignore[arg-type]


_rebuilt = rebuild_error
"""Its name in pickles of 0.2.0."""


def counted(chosen: Any, singular: str, plural: str, what: str, thing: str = "matrix") -> str:
    """A sentence that says which matrices of a batch are `chosen`."""
    if chosen.ndim == 0:
        return f"The {thing} {singular} {what}"
    found = np.flatnonzero(chosen)
    places = zip(*np.unravel_index(found[:_INDICES_SHOWN], chosen.shape), strict=True)
    shown = [str(tuple(map(int, place)) if chosen.ndim > 1 else place[0]) for place in places]
    shown += ["..."] * (len(found) > _INDICES_SHOWN)
    verb, noun = (singular, "index") if len(found) == 1 else (plural, "indices")
    things = "matrices" if thing == "matrix" else f"{thing}s"
    return f"{len(found)} of {chosen.size} {things} {verb} {what} (batch {noun} {', '.join(shown)})"


def loop_steps(steps: Any) -> str:
    """To follow `counted`, where `steps` has one more than the step at which each failed."""
    found = steps[steps != 0] - 1
    shown = [*map(str, found[:_INDICES_SHOWN]), *["..."] * (len(found) > _INDICES_SHOWN)]
    return f" at step{'s' * (len(found) > 1)} {', '.join(shown)} of a loop, counting from 0"


def warn(message: str, kind: type[Warning] = LinAlgWarning) -> None:
    """At the first line outside xsolve."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


class Finding(NamedTuple):
    trouble: str
    remedy: str


class Warnings(NamedTuple):
    """What `failure.WARNING` means for an operation."""

    findings: tuple[Finding, ...]
    confirm: Callable[[Results, Results], Array] | None = None
    """Takes a second look at operands and results, which are NumPy's. It gives for each problem
    the number of its finding, from 1, or else 0. Without it, every suspect has the first finding.
    """
    screen: Callable[[Results, Results], Array] | None = None
    """A quicker look, at the first operand alone: whether each problem is still suspect."""

    def found(self, suspects: "Suspects") -> Array:
        """Those numbers, for each of the suspects."""
        if self.confirm is None:
            return np.ones(len(suspects.places), int)
        if self.screen is None or len(suspects.places) < _MANY_SUSPECTS:
            return suspects.looked_at(self.confirm)
        matrices = suspects._replace(operands=suspects.operands[:1], results=())
        is_left = matrices.looked_at(self.screen, _FEW_SCREENED)
        found = np.zeros(len(suspects.places), np.int8)
        if (places := suspects.places[is_left]).size:
            found[is_left] = suspects._replace(places=places).looked_at(self.confirm)
        return found

    def warn(self, suspects: "Suspects", found: Array, place: str = "") -> None:
        for number, (trouble, remedy) in enumerate(self.findings, 1) if found.any() else ():
            chosen = np.zeros(suspects.batch, bool)
            chosen.flat[suspects.places[found == number]] = True
            if chosen.any():
                warn(f"{counted(chosen, 'has', 'have', trouble)}.\n{remedy}{place}")


def _unraveled(places: Array, batch: tuple[int, ...]) -> tuple[Array, ...]:
    return (places,) if len(batch) == 1 else np.unravel_index(places, batch)


class Suspects(NamedTuple):
    """The problems of a call that may deserve a warning."""

    backend: Backend
    operands: Sequence[Array]
    results: Sequence[Array]
    """Without `info`, and with both axes of a matrix."""
    batch: tuple[int, ...]
    places: Array
    """In the flattened batch."""

    def looked_at(
        self, look: Callable[[Results, Results], Array], few: int = _FEW_SUSPECTS
    ) -> Array:
        """What `look` gives for each. It sees them alone, unless copying them out costs more."""
        matrices = min(math.prod(x.shape[:-2]) for x in self.operands)
        is_whole = few * len(self.places) > matrices > 1 or not self.batch
        places = () if is_whole else _unraveled(self.places, self.batch)

        def on_host(x: Array) -> Array:
            if is_whole:
                return self.backend.to_numpy(x)
            if math.prod(x.shape[:-2]) == 1:
                return self.backend.to_numpy(x).reshape(1, *x.shape[-2:])
            own = tuple(at * (size > 1) for at, size in zip(places, x.shape, strict=False))
            return self.backend.gather(x, own)

        with np.errstate(all="ignore"):
            found = look(tuple(map(on_host, self.operands)), tuple(map(on_host, self.results)))
        if is_whole:
            return np.broadcast_to(found, self.batch).reshape(-1)[self.places]
        return np.broadcast_to(found, self.places.shape)


class Diagnosis(NamedTuple):
    """What an operation's `info` means."""

    kind: type[LinAlgError] = SingularMatrixError
    fault: str = "singular or not finite"
    remedy: str = ""
    warnings: Warnings | None = None

    def error(
        self, backend: Backend, steps: Any, place: str = "", in_loop: bool = False
    ) -> LinAlgError:
        step, alone = ("", " for those alone") if steps.ndim else (f" (step {steps} failed)", "")
        step = loop_steps(steps) if in_loop else step
        message = (
            f"{counted(steps != 0, 'is', 'are', self.fault)}{step}.\n"
            f"Pass check=False to get NaN{alone}{self.remedy}.{place}"
        )
        error = _also(self.kind, backend.error)  # type: ignore[arg-type]
        return error(message, backend.asarray(steps))

    def report(self, call: "Suspects", codes: Array) -> None:
        """`call` has every problem whose code is not zero."""
        if codes.reshape(-1)[call.places].max() > 0:
            raise self.error(call.backend, np.asarray(np.maximum(codes, 0)))
        if self.warnings:
            self.warnings.warn(call, self.warnings.found(call))


def _flagged(
    backend: Backend, task: Task, operands: Sequence[Array], results: Results
) -> tuple[Suspects, Array]:
    """The problems whose `info` is not zero, and all of `info`."""
    codes, operands = backend.to_numpy(results[-1])[..., 0, 0], task.unlinked(operands)
    slots = task.results(slots_of(backend, operands))
    matrices = [
        x if x.ndim == codes.ndim + 2 else x.reshape(codes.shape + slot.shape)
        for x, slot in zip(results[:-1], slots, strict=False)
    ]
    return Suspects(backend, operands, matrices, codes.shape, np.flatnonzero(codes != 0)), codes


def report(backend: Backend, task: Task, operands: Sequence[Array], results: Results) -> None:
    """The last result is `info`, or None for zeros. Where it cannot be read, nothing happens."""
    if results[-1] is not None and backend.any(results[-1]):
        assert task.operation.diagnosis is not None
        task.operation.diagnosis(task.options).report(*_flagged(backend, task, operands, results))


class Troubled(Exception):
    """Some matrix failed, or deserves a warning."""


def strictly(backend: Backend, task: Task, operands: Sequence[Array], results: Results) -> None:
    """In place of `report`, for a caller who has another way to go."""
    if results[-1] is not None and backend.any(results[-1]):
        assert task.operation.diagnosis is not None
        possible = task.operation.diagnosis(task.options).warnings
        suspects, codes = _flagged(backend, task, operands, results)
        if possible is None or codes.max() > 0 or possible.found(suspects).any():
            raise Troubled


Check = Callable[[Backend, Task, Sequence[Array], Results], None]


def wanted(check: Check | None) -> Report:
    return Report.UNLESS_ZERO if check else Report.NEVER
