"""LAPACK through SciPy, one matrix of a batch at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .protocols import Array, Arrays

_BLOCK = 64
"""Workspace for each column: more than any LAPACK's block size."""
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


@cache
def routine(name: str, dtype: str) -> Any:
    """By its real name, for the dtype with that character code."""
    if dtype in "FD" and name.startswith("or"):
        name = "un" + name[2:]
    return getattr(blas if name == "trsm" else lapack, _PREFIXES[dtype] + name)


def each(function: Callable[..., tuple[Any, ...]], a: Array, *others: Array) -> Arrays:
    """Apply a function of single matrices over the batch. Results keep their memory order."""
    batch = a.shape[:-2]
    if not batch:
        return tuple(map(np.asarray, function(a, *others)))
    stacks: list[Array] = []
    for index in np.ndindex(batch):
        results = function(a[index], *(other[index] for other in others))
        stacks = stacks or [_stack_for(batch, np.asarray(result)) for result in results]
        for stack, result in zip(stacks, results, strict=True):
            stack[index] = result
    return tuple(stacks)


def _stack_for(batch: tuple[int, ...], like: Array) -> Array:
    if like.ndim == 2 and not like.flags.c_contiguous:
        return np.empty(batch + like.shape[::-1], like.dtype).mT
    return np.empty(batch + like.shape, like.dtype)


def permutation(swaps: Array) -> Array:
    """The order of the rows after row k has been swapped with row swaps[k], for each k in turn."""
    rows = np.arange(swaps.shape[-1], dtype=float)[:, None]
    (order,) = each(lambda row: (lapack.dlaswp(rows, row[0]),), swaps[..., None, :])
    return order[..., 0].astype(np.intp)


class Lapack:
    pivots_columns = True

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
        space = (a.shape[-1] + 1) * (_BLOCK + 2)
        packed, *perm, tau = each(lambda matrix: factor(matrix, lwork=space)[:-2], a)
        return packed, tau, perm[0].astype(np.intp) - 1 if pivot else None

    def apply_q(self, packed: Array, tau: Array, b: Array, adjoint: bool) -> Array:
        ormqr, k = routine("ormqr", b.dtype.char), b.shape[-1]
        how = "N" if not adjoint else "C" if b.dtype.kind == "c" else "T"
        # With few columns the unblocked code, which little workspace selects, is the faster.
        space = k if k < 8 else (k + _BLOCK + 1) * _BLOCK
        # ormqr writes to the reflectors while it runs, so it must not see shared ones.
        reflectors = packed[..., : tau.shape[-1]]
        return each(
            lambda v, t, c: ormqr("L", how, v.copy("F"), t, c, space)[:1], reflectors, tau, b
        )[0]

    def build_q(self, packed: Array, tau: Array, columns: int) -> Array:
        orgqr, (m, k) = routine("orgqr", packed.dtype.char), (packed.shape[-2], tau.shape[-1])

        def build(matrix: Array, factors: Array) -> Arrays:
            q = np.zeros((m, columns), packed.dtype, order="F")
            q[:, :k] = matrix[:, :k]
            return orgqr(q, factors, lwork=columns * _BLOCK, overwrite_a=True)[:1]  # type: ignore[no-any-return]

        return each(build, packed, tau)[0]

    def substitute(self, a: Array, b: Array, lower: bool, unit: bool) -> Array:
        trsm = routine("trsm", b.dtype.char)

        def solve(matrix: Array, right: Array) -> Arrays:
            if matrix.flags.c_contiguous:
                return (trsm(1, matrix.T, right, lower=not lower, trans_a=1, diag=unit),)
            return (trsm(1, matrix, right, lower=lower, diag=unit),)

        return each(solve, a, b)[0]
