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

_SMALL = 8192


class _Unusual(Exception):
    pass


@cache
def _least(dtype: Any) -> float:
    return float(np.finfo(dtype).smallest_normal) * 4


def is_ordinary(factors: Array) -> bool:
    """Whether all is finite, and no pivot is so small that BLAS's reciprocal of it overflows."""
    least = np.minimum.reduce(np.abs(factors.diagonal(0, -2, -1)), None)
    if factors.size <= _SMALL:
        total = routine("asum", factors.dtype.char)(factors.ravel("K"))
    else:  # SciPy's BLAS would wake its threads beside PyTorch's.
        with np.errstate(all="ignore"):
            total = abs(np.add.reduce(factors, None))
    return least > _least(factors.dtype) and math.isfinite(total)


def _require_ordinary(factors: Array) -> None:
    if not is_ordinary(factors):
        raise _Unusual


def signed_product(packed: Array, swaps: Array) -> Array | None:
    """The determinant from getrf's results, if no partial product leaves the normal range."""
    with np.errstate(all="ignore"):
        products = np.multiply.accumulate(packed.diagonal(0, -2, -1), -1)
        sizes = np.abs(products)
    least, most = np.minimum.reduce(sizes, None), np.maximum.reduce(sizes, None)
    if not (_least(packed.dtype) < least <= most < math.inf and is_ordinary(packed)):
        return None
    odd = np.logical_xor.reduce(swaps != np.arange(swaps.shape[-1]), -1, keepdims=True)
    return np.where(odd, -products[..., -1:], products[..., -1:])[..., None]


def make_diagonal_positive(q: Array, r: Array) -> None:
    """In place. LAPACK's R has a real diagonal."""
    signs = np.copysign(1, r.diagonal(0, -2, -1).real)
    with np.errstate(all="ignore"):
        q *= signs[..., None, :]
        r *= signs[..., None]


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
    if info or not math.isfinite(routine("asum", a.dtype.char)(upper.diagonal())):
        raise _Unusual
    return (upper.T,)


def _qr(a: Array) -> Arrays:
    n = a.shape[1]
    packed, tau, _, _ = routine("geqrf", a.dtype.char)(a, n * BLOCK)
    r = np.triu(packed[:n])
    q = routine("orgqr", a.dtype.char)(packed, tau, n * BLOCK, True)[0]
    make_diagonal_positive(q, r)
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
    x, outside = routine("trtrs", code)(r, rotated[:n])[0], rotated[n:]
    with np.errstate(all="ignore"):
        return x, np.vecdot(outside.T, outside.T).real[None]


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
        if operands[0].ndim == 2:
            return driver(*operands, *settings)
        return each(lambda *matrices: driver(*matrices, *settings), *operands)
    except _Unusual:
        return None
