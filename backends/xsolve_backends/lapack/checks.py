"""Looks at LAPACK's results in host memory, to tell ordinary matrices from those that need care."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..protocols import Array
from .calls import routine

_SMALL = 8192


@cache
def _least(dtype: Any) -> float:
    return float(np.finfo(dtype).smallest_normal) * 4


def _column_bound(x: Array) -> float:
    """No column is longer. It is not finite if an entry is not."""
    flat = x.ravel("K")
    if x.size <= _SMALL:
        return routine("asum", x.dtype.char)(flat)  # type: ignore[no-any-return]
    # SciPy's BLAS would wake its threads beside PyTorch's.
    flat = flat.view(flat.real.dtype)
    return max(float(flat.max()), -float(flat.min())) * math.sqrt(2 * x.shape[-2])


def has_usable_diagonal(a: Array) -> bool:
    """Whether no entry is infinite, or so small that BLAS's reciprocal of it overflows."""
    sizes = np.abs(a.diagonal(0, -2, -1))
    return bool(_least(a.dtype) < np.minimum.reduce(sizes, None) and sizes.max() < math.inf)


def is_ordinary(packed: Array, level: float = 0.0) -> bool:
    """Whether all is finite, and each pivot is usable and above `level` times its column of U."""
    pivots = np.abs(packed.diagonal(0, -2, -1))
    least, bound = float(np.minimum.reduce(pivots, None)), _column_bound(packed)
    if not (least > _least(packed.dtype) and bound < math.inf):
        return False
    if least > level * bound:
        return True
    with np.errstate(all="ignore"):
        ratios = np.triu(packed, 1) / pivots[..., None, :]
        return bool(np.vecdot(ratios.mT, ratios.mT).real.max() * level**2 < 1)


@np.errstate(all="ignore")
def product_factors(factors: Array) -> Array:
    """A column with the product of these rows: that product, if no partial one leaves the range."""
    products, least = np.multiply.accumulate(factors, -1), _least(factors.dtype)
    sizes = np.abs(products)
    if least < np.minimum.reduce(sizes, None) and np.maximum.reduce(sizes, None) < 1 / least:
        return products[..., -1:, None].copy()
    return factors[..., None]


def has_full_rank(r: Array, rtol: float) -> bool:
    """Whether R is so well conditioned that pivoting could only confirm its full rank."""
    least = _least(r.dtype) ** 0.5
    # The margin covers the estimate, the change of norm and the scaling of the columns.
    enough = 4 * len(r) ** 1.5 * rtol
    return bool(routine("trcon", r.dtype.char)(r)[0] > enough and least < abs(r[0, 0]) < 1 / least)
