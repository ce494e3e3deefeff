"""PyTorch's own LAPACK and cuSOLVER routines, in the forms that do not wait for the device."""

import torch

from .protocols import Array


class TorchLinalg:
    def __init__(self, on_host: bool) -> None:
        self.pivots_columns = on_host

    def lu(self, a: Array) -> tuple[Array, Array, Array]:
        packed, swaps, _ = torch.linalg.lu_factor_ex(a)
        rows = torch.arange(1, a.shape[-1] + 1, device=a.device)
        exchanges = (swaps != rows).sum(-1)
        if self.pivots_columns:
            from .lapack import permutation

            return packed, torch.from_numpy(permutation(swaps.numpy() - 1)), exchanges
        p = torch.lu_unpack(packed, swaps, unpack_data=False)[0]
        return packed, p.real.argmax(-2), exchanges

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        lower, info = torch.linalg.cholesky_ex(a)
        return lower, info

    def householder(self, a: Array, pivot: bool) -> tuple[Array, Array, Array | None]:
        if not pivot:
            return *torch.geqrf(a), None
        # PyTorch exposes no pivoted QR, but SciPy can work on the same memory.
        from .lapack import Lapack

        packed, tau, perm = map(torch.from_numpy, Lapack().householder(a.numpy(force=True), True))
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
