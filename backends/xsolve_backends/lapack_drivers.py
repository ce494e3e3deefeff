"""Whole problems in the fewest LAPACK calls, for matrices that turn out to be ordinary.

Each driver returns None when a matrix is singular, not finite or of extreme scale. The caller then
takes its general way, which deals with those.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .lapack_calls import BLOCK, each, reflect, routine
from .protocols import Array, Arrays


class _Unusual(Exception):
    pass


@cache
def _least(dtype: Any) -> float:
    return float(np.finfo(dtype).smallest_normal) * 4


def is_ordinary(factors: Array, pivots: Array) -> bool:
    """Whether all is finite, and no pivot is so small that BLAS's reciprocal of it overflows."""
    least = np.minimum.reduce(np.abs(pivots), None)
    return bool(least > _least(pivots.dtype)) and math.isfinite(abs(np.add.reduce(factors, None)))


def _require_ordinary(factors: Array) -> None:
    if not is_ordinary(factors, factors.diagonal()):
        raise _Unusual


def signed_product(packed: Array, swaps: Array) -> Array | None:
    """The determinant from getrf's results, if no partial product leaves the normal range."""
    pivots = packed.diagonal(0, -2, -1)
    products = np.where(swaps == np.arange(swaps.shape[-1]), pivots, -pivots).cumprod(-1)
    if is_ordinary(packed, pivots) and is_ordinary(products[..., -1:], products):
        return products[..., -1:, None].copy()
    return None


def _solve(a: Array, b: Array) -> Arrays:
    packed, _, x, _ = routine("gesv", a.dtype.char)(a, b)
    _require_ordinary(packed)
    return (x,)


def _inv(a: Array) -> Arrays:
    # getri keeps X A − 1 small. Through the transpose it is A X − 1, as with solving for 1.
    packed, swaps, _ = routine("getrf", a.dtype.char)(a.T)
    _require_ordinary(packed)
    return (routine("getri", a.dtype.char)(packed, swaps, len(a) * BLOCK, True)[0].T,)


def _det(a: Array) -> Arrays:
    product = signed_product(*routine("getrf", a.dtype.char)(a)[:2])
    if product is None:
        raise _Unusual
    return (product,)


def _cholesky(a: Array) -> Arrays:
    upper, info = routine("potrf", a.dtype.char)(a.T)
    if info or not is_ordinary(upper.diagonal(), upper.diagonal()):
        raise _Unusual
    return (upper.T,)


def _qr(a: Array) -> Arrays:
    n = a.shape[1]
    packed, tau, _, _ = routine("geqrf", a.dtype.char)(a, n * BLOCK)
    signs = np.copysign(1, packed.diagonal().real)
    r = np.triu(packed[:n] * signs[:, None])
    q = routine("orgqr", a.dtype.char)(packed, tau, n * BLOCK, True)[0]
    q *= signs
    return q, r


def _lstsq(a: Array, b: Array, rtol: float) -> Arrays:
    """For a matrix so well conditioned that pivoting could only confirm its full rank."""
    n, code = a.shape[1], a.dtype.char
    packed, tau, _, _ = routine("geqrf", code)(a, n * BLOCK)
    r = np.asfortranarray(packed[:n])
    # The margin covers the estimate, the change of norm and the scaling of the columns.
    if (
        not routine("trcon", code)(r)[0] > 4 * n**1.5 * rtol
        or abs(r[0, 0]) < _least(a.dtype) ** 0.5
    ):
        raise _Unusual
    rotated = reflect(packed, tau, b, True)
    outside = rotated[n:]
    x = routine("trtrs", code)(r, rotated[:n])[0]
    return x, np.add.reduce((outside * outside.conj()).real, 0, keepdims=True)


_DRIVERS: dict[str, Callable[..., Arrays]] = {
    "solve": _solve,
    "inv": _inv,
    "det": _det,
    "cholesky": _cholesky,
    "qr": _qr,
    "lstsq": _lstsq,
}


def drive(name: str, operands: Arrays, *settings: float) -> Arrays | None:
    driver = _DRIVERS[name]
    try:
        with np.errstate(all="ignore"):
            if operands[0].ndim == 2:
                return driver(*operands, *settings)
            return each(lambda *matrices: driver(*matrices, *settings), *operands)
    except _Unusual:
        return None
