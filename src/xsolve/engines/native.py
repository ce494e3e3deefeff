"""The native engine: the same programs, with their building blocks taken from the library's LAPACK.

All that makes up the contract (`info`, NaN for failed matrices, signs, the rank rule) is therefore
the code that the other engines run. Only where every matrix is ordinary does a vendor's driver cut
that short.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from xsolve.algorithms import blocked, determinant
from xsolve.algorithms.arithmetic import magnitude
from xsolve.algorithms.arrays import (
    Array,
    Namespace,
    counting,
    diagonal,
    filled,
    on_diagonal,
    unpermuted,
)
from xsolve.algorithms.failure import rtol_for
from xsolve.algorithms.problems import Results
from xsolve.algorithms.setting import Routines
from xsolve_backends import Backend, get_backend
from xsolve_backends.protocols import Vendor

from . import eager
from .batches import spread
from .fused import Report
from .tasks import Task


def refusal(backend: Backend, task: Task) -> str | None:
    """Why this engine cannot serve, if it cannot."""
    method, pivot = task.options.method, task.options.pivot
    if method in ("crout", "givens", "gram-schmidt"):
        return f"LAPACK has no {method} method"
    if method == "doolittle" and not pivot and task.name != "solve_triangular":
        return "LAPACK has no LU without pivoting"
    if backend.vendor is None:
        return f"{backend.name} has no LAPACK for xsolve to call on {backend.device}"
    if method == "householder" and pivot and not backend.vendor.pivots_columns:
        return f"{backend.name} has no pivoted QR on {backend.device}"
    return None


class _Adapter:
    """Vendor routines with the signatures of the algorithms that they stand in for."""

    def __init__(self, backend: Backend, vendor: Vendor) -> None:
        self.backend, self.vendor = backend, vendor

    def _has_tiny(self, xp: Namespace, pivots: Array) -> bool:
        """BLAS multiplies by a pivot's reciprocal, which is wrong if the pivot is subnormal."""
        if self.backend.memory != "host":
            return False
        size = magnitude(xp, pivots)
        return bool(xp.any((size < 4 * float(xp.finfo(size.dtype).smallest_normal)) & (size > 0)))

    def substitute(
        self, xp: Namespace, a: Array, b: Array, *, lower: bool, unit: bool = False
    ) -> Array:
        if not unit and self._has_tiny(xp, diagonal(xp, a)):
            return blocked.substitute(xp, a, b, lower=lower)
        return self.vendor.substitute(a, b, lower, unit)

    def lu(
        self, xp: Namespace, a: Array, *, pivot: bool, crout: bool
    ) -> tuple[Array, Array, Array]:
        packed, perm, exchanges = self.vendor.lu(a)
        pivots = diagonal(xp, packed)
        # BLAS may skip a product with zero, so a NaN need not reach the diagonal by itself.
        if self.backend.memory != "host":
            clean = xp.all(xp.isfinite(packed), axis=-1, keepdims=True)
            packed = xp.where(on_diagonal(xp, a, *a.shape[-2:]) & ~clean, xp.nan, packed)
        elif self._has_tiny(xp, pivots) or not xp.isfinite(xp.sum(packed)):
            return blocked.lu_factor(xp, a, pivot=True, crout=False)
        sign = xp.astype(1 - 2 * (exchanges[..., None, None] % 2), a.dtype)
        return packed, perm[..., None], sign

    def cholesky(self, xp: Namespace, a: Array) -> Array:
        lower, info = self.vendor.cholesky(a)
        if self.backend.memory == "host" and not self.backend.any(info):
            return lower
        steps = counting(xp, a, 1, a.shape[-1] + 1)
        return xp.where(steps == info[..., None, None], xp.nan, lower)

    def householder(
        self, xp: Namespace, a: Array, *, pivot: bool, lazy: bool
    ) -> tuple[Array, Array, Array, Array]:
        if pivot and not self.vendor.pivots_columns:
            return blocked.householder_factor(xp, a, pivot=True, lazy=lazy)
        packed, tau, perm = self.vendor.householder(a, pivot)
        if perm is None:
            return packed, tau[..., None], unpermuted(xp, a, a.shape[-1]), filled(xp, a, 1, 1, 1)
        perm, index = perm[..., None], counting(xp, a, 0, a.shape[-1])
        sign = filled(xp, a, 1, 1, 1)
        if a.shape[-2] == a.shape[-1]:  # Only a determinant needs it.
            crossed = (perm > perm.mT) & (index < index.mT)
            inversions = xp.sum(xp.astype(crossed, xp.int8), axis=(-2, -1), keepdims=True)
            sign = xp.where(inversions % 2 == 0, sign, -sign)
        return packed, tau[..., None], perm, sign

    def apply_q(
        self, xp: Namespace, packed: Array, tau: Array, b: Array, *, adjoint: bool
    ) -> Array:
        return self.vendor.apply_q(packed, tau[..., 0], b, adjoint)

    def build_q(self, xp: Namespace, packed: Array, tau: Array, columns: int) -> Array:
        return self.vendor.build_q(packed, tau[..., 0], columns)


@lru_cache(maxsize=64)
def _routines(backend: Backend) -> Routines:
    assert backend.vendor is not None
    use = _Adapter(backend, backend.vendor)
    reflections = use if backend.vendor.reflects else blocked
    factors = use.lu, use.cholesky, use.householder
    return Routines(use.substitute, *factors, reflections.apply_q, reflections.build_q)


def driver(
    backend: Backend, task: Task, batch: tuple[int, ...], indices: Sequence[Any] = ((),) * 3
) -> Callable[[Sequence[Array]], Results | None] | None:
    """The vendor's short way through a task, for operands that all have this batch.

    It leaves `info` out, and applies `indices` to the results, which NumPy does the quickest.
    """
    name, options, (m, n, _) = task[:3]
    usual = {
        "solve": options.method == "doolittle",
        "inv": options.method == "doolittle",
        "det": options.method == "doolittle",
        "cholesky": options.lower,
        "qr": m >= n and not options.pivot and not options.complete,
        "lstsq": m >= n and options.pivot,
    }
    if task.pullback or not usual.get(name) or backend.vendor is None or backend.memory != "host":
        return None
    drive, settings = backend.vendor.drive, []
    if name == "lstsq":
        default = rtol_for(m, n, float(np.finfo(task.dtype).eps))
        settings = [max(default, options.rtol or 0)]
    rank, from_host = np.full((*batch, 1, 1), n), backend.from_host
    unmoved = from_host(np.zeros((*batch, 1, 1), int) + np.arange(n)[:, None])

    def run(operands: Sequence[Array]) -> Results | None:
        results = drive(name, tuple(operands), *settings)
        if results is None:
            return None
        if name == "det" and results[0].shape[-2] > 1:
            with np.errstate(all="ignore"):
                results = (determinant.product(get_backend("numpy").namespace, results[0]),)
        elif name == "lstsq":
            results += (rank.copy(),)
        shown = []
        for x, index in zip(results, indices, strict=False):
            x = x[index] if index else x
            shown.append(from_host(x) if type(x) is np.ndarray else x)
        return (*shown, unmoved) if name == "qr" else tuple(shown)

    return run


def run(backend: Backend, task: Task, operands: Sequence[Array], report: Report) -> Results:
    operands = spread(backend.namespace, [backend.materialize(x) for x in operands])
    batch = tuple(operands[0].shape[:-2])
    drive = driver(backend, task, batch)
    results = drive and drive(operands)
    if not results:
        return eager.run(backend, task, operands, _routines(backend))
    if not task.status:
        return results
    wanted = report is Report.ALWAYS
    return *results, backend.from_host(np.zeros((*batch, 1, 1), np.int32)) if wanted else None
