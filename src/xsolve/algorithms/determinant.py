"""Products of pivots that overflow or underflow only if the result itself does."""

import math

from .arithmetic import into_range, magnitude, modulus, phase, safe_range
from .arrays import Array, Namespace, above, filled, real_part, rows_from

# This many moves by T² carry any mantissa past either end of the floating-point range.
_MOST_SHIFTS = 3


def scaled_product(xp: Namespace, factors: Array) -> tuple[Array, Array]:
    """The product of each column as mantissa · (T²)^exponent, T being the safe range.

    It is NaN if a factor is not finite.
    """
    if factors.shape[-2] == 0:
        factors = filled(xp, factors, 1, factors.shape[-1], 1)
    exponent = filled(xp, real_part(xp, factors), 1, factors.shape[-1])
    while True:
        scale = into_range(xp, magnitude(xp, factors))
        shifts = xp.astype(scale < 1, scale.dtype) - xp.astype(scale > 1, scale.dtype)
        exponent = exponent + xp.sum(shifts, axis=-2, keepdims=True)
        factors = factors * scale
        half = factors.shape[-2] // 2
        if half == 0:
            return xp.where(xp.isfinite(factors), factors, xp.nan), exponent
        pairs = factors[..., :half, :] * factors[..., half : 2 * half, :]
        factors = above(xp, [pairs, rows_from(factors, 2 * half)])


def product(xp: Namespace, factors: Array) -> Array:
    """The product of each column."""
    value, exponent = scaled_product(xp, factors)
    step = safe_range(xp, value) ** 2
    for done in range(_MOST_SHIFTS):
        scale = xp.where(exponent > done, step, xp.ones_like(exponent))
        scale = xp.where(exponent < -done, 1 / step, scale)
        value = value * scale
    return value


def signed_size(xp: Namespace, factors: Array) -> tuple[Array, Array, Array]:
    """The product's sign (0 if it is zero), |mantissa| and exponent: slogdet, but for the log."""
    mantissa, exponent = scaled_product(xp, factors)
    return xp.where(mantissa == 0, 0, phase(xp, mantissa)), modulus(xp, mantissa), exponent


def logarithm(xp: Namespace, sign: Array, size: Array, exponent: Array) -> tuple[Array, Array]:
    """Finish `signed_size`. Kept apart, so that compiled code needs no logarithm."""
    return sign, xp.log(size) + exponent * (2 * math.log(safe_range(xp, size)))
