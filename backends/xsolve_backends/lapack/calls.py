"""Calling SciPy's LAPACK, one matrix of a batch at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..protocols import Array, Arrays

BLOCK = 64
"""Workspace for each column: more than any LAPACK's block size."""
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


@cache
def routine(name: str, dtype: str) -> Any:
    """By its real name, for the dtype with that character code."""
    if dtype in "FD" and name.startswith("or"):
        name = "un" + name[2:]
    if name == "asum":
        return getattr(blas, {"F": "sc", "D": "dz"}.get(dtype, _PREFIXES[dtype]) + name)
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


def permutation(swaps: Array, height: int) -> Array:
    """The order of the rows after row k has been swapped with row swaps[k], for each k in turn."""
    rows = np.arange(height, dtype=float)[:, None]
    (order,) = each(
        lambda row: (lapack.dlaswp(rows, row[0], k2=row.size - 1),), swaps[..., None, :]
    )
    return order[..., 0].astype(np.intp)


def reflect(reflectors: Array, tau: Array, b: Array, adjoint: bool) -> Array:
    """ormqr, which writes to the reflectors while it runs."""
    k, how = b.shape[-1], "N" if not adjoint else "C" if b.dtype.kind == "c" else "T"
    # With few columns the unblocked code, which little workspace selects, is the faster.
    space = k if k < 8 else (k + BLOCK + 1) * BLOCK
    return routine("ormqr", b.dtype.char)("L", how, reflectors, tau, b, space)[0]


def substitute(a: Array, b: Array, lower: bool, unit: bool, adjoint: bool = False) -> Array:
    """trsm, on a matrix in either order, which is then not copied."""
    trsm = routine("trsm", b.dtype.char)
    if not a.flags.c_contiguous:
        return trsm(1, a, b, lower=lower, trans_a=2 * adjoint, diag=unit)
    if not adjoint:
        return trsm(1, a.T, b, lower=not lower, trans_a=1, diag=unit)
    return trsm(1, a.T, b.conj(), lower=not lower, diag=unit).conj()
