"""PyTorch's own LAPACK and cuSOLVER routines, in the forms that do not wait for the device."""

import numpy as np
import torch

from .lapack import Lapack
from .lapack_calls import permutation
from .lapack_drivers import (
    determinant_factors,
    has_full_rank,
    is_ordinary,
    make_diagonal_positive,
    sums_of_squares,
)
from .protocols import Array, Arrays

_MOST_FOR_SCIPY = 64
"""Up to here a single call is mostly PyTorch's overhead, and SciPy's BLAS starts no threads."""


def _lstsq(a: Array, b: Array, rtol: float) -> Arrays | None:
    n, (packed, tau) = a.shape[-1], torch.geqrf(a)
    triangles = packed.numpy()[..., :n, :]
    if not all(has_full_rank(triangles[k], rtol) for k in np.ndindex(a.shape[:-2])):
        return None
    rotated = torch.ormqr(packed, tau, b, transpose=True)
    x = torch.linalg.solve_triangular(packed[..., :n, :], rotated[..., :n, :], upper=True)
    return x, sums_of_squares(rotated.numpy()[..., n:, :])


class TorchLinalg:
    reflects = True

    def __init__(self, on_host: bool) -> None:
        self.on_host = self.pivots_columns = on_host
        # PyTorch exposes no pivoted QR, but SciPy can work on the same memory.
        self.scipy = Lapack()

    def lu(self, a: Array) -> tuple[Array, Array, Array]:
        packed, swaps, _ = torch.linalg.lu_factor_ex(a)
        exchanges = (swaps != torch.arange(1, a.shape[-1] + 1, device=a.device)).sum(-1)
        if self.on_host:
            return packed, torch.from_numpy(permutation(swaps.numpy() - 1)), exchanges
        p = torch.lu_unpack(packed, swaps, unpack_data=False)[0]
        return packed, p.real.argmax(-2), exchanges

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        lower, info = torch.linalg.cholesky_ex(a)
        return lower, info

    def householder(self, a: Array, pivot: bool) -> tuple[Array, Array, Array | None]:
        if not pivot:
            packed, tau = torch.geqrf(a)
            return packed, tau, None
        packed, tau, perm = map(torch.from_numpy, self.scipy.householder(a.numpy(force=True), True))
        return packed, tau, perm

    def apply_q(self, packed: Array, tau: Array, b: Array, adjoint: bool) -> Array:
        return torch.ormqr(packed[..., : tau.shape[-1]], tau, b, transpose=adjoint)

    def build_q(self, packed: Array, tau: Array, columns: int) -> Array:
        steps = tau.shape[-1]
        reflectors = packed[..., :steps]
        if columns > steps:
            reflectors = torch.nn.functional.pad(reflectors, (0, columns - steps))
        return torch.linalg.householder_product(reflectors, tau)

    def substitute(self, a: Array, b: Array, lower: bool, unit: bool) -> Array:
        return torch.linalg.solve_triangular(a, b, upper=not lower, unitriangular=unit)

    def drive(self, name: str, operands: Arrays, *settings: float) -> Arrays | None:
        if not self.on_host:
            return None  # Telling ordinary matrices from others would wait for the device.
        a = operands[0]
        if a.ndim == 2 and a.shape[0] <= _MOST_FOR_SCIPY and name != "qr":
            return self.scipy.drive(name, tuple([x.numpy(force=True) for x in operands]), *settings)
        if name == "lstsq":
            return _lstsq(a, operands[1], *settings)
        if name == "qr":
            q, r = torch.linalg.qr(a)
            make_diagonal_positive(q.numpy(), r.numpy())
            return q, r
        if name == "cholesky":
            lower, info = torch.linalg.cholesky_ex(a)
            finite = np.isfinite(lower.numpy().diagonal(0, -2, -1)).all()
            return (lower,) if finite and not np.count_nonzero(info.numpy()) else None
        packed, swaps, _ = torch.linalg.lu_factor_ex(a.mT if name == "det" else a)
        if name == "det":
            factors = determinant_factors(packed.numpy(), swaps.numpy(), 1)
            return None if factors is None else (factors,)
        if not is_ordinary(packed.numpy()):
            return None
        if name == "solve":
            return (torch.linalg.lu_solve(packed, swaps, operands[1]),)
        x = torch.zeros_like(packed)
        np.einsum("...ii->...i", x.numpy())[...] = 1
        return (torch.linalg.lu_solve(packed, swaps, x, out=x),)
