"""The vendor routines for NumPy: LAPACK through SciPy."""

import numpy as np

from .lapack_calls import BLOCK, each, permutation, reflect, routine
from .lapack_drivers import drive
from .protocols import Array, Arrays


class Lapack:
    pivots_columns = True
    reflects = True

    def lu(self, a: Array) -> tuple[Array, Array, Array]:
        getrf = routine("getrf", a.dtype.char)
        packed, swaps = each(lambda matrix: getrf(matrix)[:2], a)
        exchanges = np.count_nonzero(swaps != np.arange(a.shape[-1]), axis=-1, keepdims=True)
        return packed, permutation(swaps), exchanges[..., 0]

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        potrf = routine("potrf", a.dtype.char)
        lower, info = each(lambda matrix: potrf(matrix, lower=True), a)
        return lower, info

    def householder(self, a: Array, pivot: bool) -> tuple[Array, Array, Array | None]:
        factor = routine("geqp3" if pivot else "geqrf", a.dtype.char)
        space = (a.shape[-1] + 1) * (BLOCK + 2)
        packed, *perm, tau = each(lambda matrix: factor(matrix, lwork=space)[:-2], a)
        return packed, tau, perm[0].astype(np.intp) - 1 if pivot else None

    def apply_q(self, packed: Array, tau: Array, b: Array, adjoint: bool) -> Array:
        reflectors = packed[..., : tau.shape[-1]]
        return each(lambda v, t, c: (reflect(v.copy("F"), t, c, adjoint),), reflectors, tau, b)[0]

    def build_q(self, packed: Array, tau: Array, columns: int) -> Array:
        orgqr, (m, k) = routine("orgqr", packed.dtype.char), (packed.shape[-2], tau.shape[-1])

        def build(matrix: Array, factors: Array) -> Arrays:
            q = np.zeros((m, columns), packed.dtype, order="F")
            q[:, :k] = matrix[:, :k]
            return orgqr(q, factors, lwork=columns * BLOCK, overwrite_a=True)[:1]  # type: ignore[no-any-return]

        return each(build, packed, tau)[0]

    def substitute(self, a: Array, b: Array, lower: bool, unit: bool) -> Array:
        trsm = routine("trsm", b.dtype.char)

        def solve(matrix: Array, right: Array) -> Arrays:
            if matrix.flags.c_contiguous:
                return (trsm(1, matrix.T, right, lower=not lower, trans_a=1, diag=unit),)
            return (trsm(1, matrix, right, lower=lower, diag=unit),)

        return each(solve, a, b)[0]

    def drive(self, name: str, operands: Arrays, *settings: float) -> Arrays | None:
        return drive(name, operands, *settings)
