"""Failure as data: `info` is 0, or the first step (from 1) at which a matrix failed."""

import math

from .arithmetic import largest
from .arrays import Array, Namespace, counting


def rtol_for(m: int, n: int, eps: float) -> float:
    """The relative size below which a diagonal entry of R is rounding error."""
    return 8 * math.sqrt(max(m, n)) * eps


def default_rtol(xp: Namespace, a: Array) -> float:
    return rtol_for(a.shape[-2], a.shape[-1], float(xp.finfo(a.dtype).eps))


def first_failure(xp: Namespace, failed: Array) -> Array:
    """`info`, from a column that tells for each step whether it failed."""
    steps = failed.shape[-2]
    from_end = largest(xp, xp.where(failed, steps - counting(xp, failed, 0, steps), 0))
    return xp.astype(xp.where(from_end == 0, 0, steps + 1 - from_end), xp.int32)


def unusable(xp: Namespace, pivots: Array) -> Array:
    """`info` for pivots that must be finite and nonzero."""
    return first_failure(xp, (pivots == 0) | ~xp.isfinite(pivots))


def void(xp: Namespace, result: Array, info: Array) -> Array:
    """`result`, all NaN for the matrices that failed."""
    return xp.where(info == 0, result, xp.nan)
