"""The errors for matrices that fail."""

from typing import Any

import numpy as np

from xsolve.algorithms.arrays import Array
from xsolve.engines.tasks import Task
from xsolve_backends import Backend

_INDICES_SHOWN = 5


class LinAlgError(np.linalg.LinAlgError):
    """Some matrices of a batch failed.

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


def _diagnosis(task: Task) -> tuple[type[LinAlgError], str, str]:
    options = task.options
    if task.name == "solve_triangular":
        return SingularMatrixError, "singular or not finite", ""
    if options.method == "cholesky":
        return (
            NotPositiveDefiniteError,
            "not positive definite or not finite",
            ', or use method="lu", which needs no definiteness',
        )
    if task.name == "lstsq" and options.pivot:
        return SingularMatrixError, "not finite", ", or remove the NaN and infinite entries"
    if task.name == "lstsq":
        remedy = ", or let Householder's method pivot for a minimum-norm solution"
        return SingularMatrixError, "of deficient rank or not finite", remedy
    if options.method in ("doolittle", "crout") and not options.pivot:
        return SingularMatrixError, "singular, not finite or in need of pivoting", ", or pivot=True"
    return (
        SingularMatrixError,
        "singular or not finite",
        ", or use lstsq for a minimum-norm solution",
    )


def _failure(backend: Backend, task: Task, info: Array) -> LinAlgError:
    kind, fault, remedy = _diagnosis(task)
    codes = backend.to_numpy(info)
    if codes.ndim == 0:
        return kind(
            f"The matrix is {fault} (step {codes} failed).\nPass check=False to get NaN{remedy}.",
            info,
        )
    failed = np.flatnonzero(codes)
    places = zip(*np.unravel_index(failed[:_INDICES_SHOWN], codes.shape), strict=True)
    shown = [str(tuple(map(int, place)) if codes.ndim > 1 else place[0]) for place in places]
    shown += ["..."] * (len(failed) > _INDICES_SHOWN)
    verb, noun = ("is", "index") if len(failed) == 1 else ("are", "indices")
    return kind(
        f"{len(failed)} of {codes.size} matrices {verb} {fault} (batch {noun} {', '.join(shown)})."
        f"\nPass check=False to get NaN for those alone{remedy}.",
        info,
    )


def raise_on_failure(backend: Backend, task: Task, info: Array | None) -> None:
    """`info` is an engine's: None if nothing failed. Where it cannot be read, nothing is raised."""
    if info is not None and backend.any(info):
        raise _failure(backend, task, info[..., 0, 0])
