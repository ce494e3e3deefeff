"""Whole problems in the fewest LAPACK calls, for matrices that turn out to be ordinary.

Each driver returns None when a matrix is singular, not finite or of extreme scale. The caller then
takes its general way, which deals with those.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from .lapack_calls import BLOCK, each, routine
from .protocols import Array, Arrays

_SMALL = 8192


class _Unusual(Exception):
    pass


@cache
def _least(dtype: Any) -> float:
    return float(np.finfo(dtype).smallest_normal) * 4


def _is_finite(x: Array) -> bool:
    if x.size <= _SMALL:
        return math.isfinite(routine("asum", x.dtype.char)(x.ravel("K")))
    with np.errstate(all="ignore"):  # SciPy's BLAS would wake its threads beside PyTorch's.
        return math.isfinite(abs(np.add.reduce(x, None)))


def is_ordinary(factors: Array) -> bool:
    """Whether all is finite, and no pivot is so small that BLAS's reciprocal of it overflows."""
    least = np.minimum.reduce(np.abs(factors.diagonal(0, -2, -1)), None)
    return least > _least(factors.dtype) and _is_finite(factors)


def _require_ordinary(factors: Array) -> None:
    if not is_ordinary(factors):
        raise _Unusual


@np.errstate(all="ignore")
def determinant_factors(packed: Array, swaps: Array, first_row: int) -> Array | None:
    """From getrf's results, a column whose product is the determinant.

    It is that product already, if no partial one leaves the normal range.
    """
    if not is_ordinary(packed):
        return None
    pivots, least = packed.diagonal(0, -2, -1), _least(packed.dtype)
    rows = np.arange(first_row, first_row + packed.shape[-1])
    factors = np.where(swaps == rows, pivots, -pivots)
    products = np.multiply.accumulate(factors, -1)
    sizes = np.abs(products)
    if least < np.minimum.reduce(sizes, None) and np.maximum.reduce(sizes, None) < 1 / least:
        return products[..., -1:, None].copy()
    return factors[..., None]


@np.errstate(all="ignore")
def make_diagonal_positive(q: Array, r: Array) -> None:
    """In place. LAPACK's R has a real diagonal."""
    signs = np.copysign(1, r.diagonal(0, -2, -1).real)
    q *= signs[..., None, :]
    r *= signs[..., None]


@np.errstate(all="ignore")
def sums_of_squares(x: Array) -> Array:
    return np.vecdot(x.mT, x.mT).real[..., None, :]


def _solve(a: Array, b: Array) -> Arrays:
    packed, _, x, _ = routine("gesv", a.dtype.char)(a, b)
    _require_ordinary(packed)
    return (x,)


def _inv(a: Array) -> Arrays:
    # getri keeps X A − 1 small. Through the transpose it is A X − 1, as with solving for 1.
    packed, swaps, _ = routine("getrf", a.dtype.char)(a.T)
    _require_ordinary(packed)
    return (routine("getri", a.dtype.char)(packed, swaps, len(a) * BLOCK, True)[0].T,)


def _det(a: Array) -> Arrays | None:
    getrf = routine("getrf", a.dtype.char)
    packed, swaps = each(lambda x: getrf(x)[:2], a.mT) if a.ndim > 2 else getrf(a.T)[:2]
    factors = determinant_factors(packed, swaps, 0)
    return None if factors is None else (factors,)


def _cholesky(a: Array) -> Arrays:
    upper, info = routine("potrf", a.dtype.char)(a.T)
    if info or not math.isfinite(routine("asum", a.dtype.char)(upper.diagonal())):
        raise _Unusual
    return (upper.T,)


@lru_cache(maxsize=8)
def _upper_triangle(n: int) -> Array:
    return np.tri(n, dtype=bool).T


def _qr(a: Array) -> Arrays:
    n = a.shape[1]
    packed, tau, _, _ = routine("geqrf", a.dtype.char)(a, n * BLOCK)
    r = np.where(_upper_triangle(n), packed[:n], 0)
    q = routine("orgqr", a.dtype.char)(packed, tau, n * BLOCK, True)[0]
    make_diagonal_positive(q, r)
    return q, r


def has_full_rank(r: Array, rtol: float) -> bool:
    """Whether R is so well conditioned that pivoting could only confirm its full rank."""
    least = _least(r.dtype) ** 0.5
    # The margin covers the estimate, the change of norm and the scaling of the columns.
    enough = 4 * len(r) ** 1.5 * rtol
    return bool(routine("trcon", r.dtype.char)(r)[0] > enough and least < abs(r[0, 0]) < 1 / least)


def _lstsq(a: Array, b: Array, rtol: float) -> Arrays:
    n = a.shape[1]
    packed, x, _ = routine("gels", a.dtype.char)(a, b, "N", (n + b.shape[1] + BLOCK + 2) * BLOCK)
    if not has_full_rank(packed[:n], rtol):
        raise _Unusual
    return x[:n].copy(), sums_of_squares(x[n:])


_DRIVERS: dict[str, Callable[..., Arrays]] = {
    "solve": _solve,
    "inv": _inv,
    "cholesky": _cholesky,
    "qr": _qr,
    "lstsq": _lstsq,
}


def drive(name: str, operands: Arrays, *settings: float) -> Arrays | None:
    if name == "det":
        return _det(*operands)
    driver = _DRIVERS[name]
    try:
        if operands[0].ndim == 2:
            return driver(*operands, *settings)
        return each(lambda *matrices: driver(*matrices, *settings), *operands)
    except _Unusual:
        return None
