"""The native engine: the same programs, with their building blocks taken from the library's LAPACK.

All that makes up the contract (`info`, NaN for failed matrices, signs, the rank rule) is therefore
the code that the other engines run. Only where every matrix is ordinary does a vendor's driver cut
that short.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xsolve.algorithms.drivers import blocked
from xsolve.algorithms.drivers.setting import Routines
from xsolve.algorithms.vocabulary.arithmetic import magnitude
from xsolve.algorithms.vocabulary.arrays import (
    Array,
    Namespace,
    Results,
    counting,
    diagonal,
    filled,
    on_diagonal,
    unpermuted,
)
from xsolve.operation import Task, slots_of
from xsolve_backends import Backend
from xsolve_backends.protocols import Vendor

from . import eager
from .batches import batch_of, spread
from .fused import Report


def refusal(backend: Backend, task: Task) -> str | None:
    """Why this engine cannot serve, if it cannot."""
    if task.operation.lapack is None:
        return "LAPACK has no such routine"
    if backend.vendor is None:
        return f"{backend.name} has no LAPACK for xsolve to call on {backend.device}"
    return task.operation.lapack(task.options, backend.vendor)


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


class NativeCall:
    """For any operands like those it was made from."""

    def __init__(self, backend: Backend, task: Task, operands: Sequence[Array]) -> None:
        self.backend, self.task, self.batch = backend, task, batch_of(operands)
        self.broadcasts = any(x.shape[:-2] != self.batch for x in operands)
        make, drivers = task.operation.driver, backend.vendor and backend.vendor.drivers
        slots = slots_of(backend, operands)
        self.driver = make and drivers and make(drivers, task.options, self.batch, *slots)

    def drive(self, operands: Sequence[Array]) -> Results | None:
        """The driver's results, without `info`, and some perhaps NumPy's; or None."""
        if self.driver and self.broadcasts:
            operands = spread(self.backend.namespace, operands)
        return self.driver and self.driver(*operands)  # type: ignore[no-any-return]

    def __call__(self, operands: Sequence[Array], report: Report) -> Results:
        backend, results = self.backend, self.drive(operands)
        if not results:
            return eager.run(backend, self.task, operands, _routines(backend))
        if self.task.status:
            results += (
                np.zeros((*self.batch, 1, 1), np.int32) if report is Report.ALWAYS else None,
            )
        return tuple([backend.from_host(x) if type(x) is np.ndarray else x for x in results])
