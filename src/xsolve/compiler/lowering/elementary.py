"""Elementary functions within 4 ulp, for both targets, without a C library.

Each reduces its argument to a small interval, and sums a Taylor series there. None needs a fused
multiply-add: a product that must be exact has factors of few bits.
"""

import math
from collections.abc import Callable
from fractions import Fraction

from . import constants, turns
from .emitter import Emitter
from .lanes import Bits, Mask, Real

Pair = tuple[Real, Real]
"""A number of twice the precision, as its leading part and the rest."""


def _by_width(x: Real, single: float, double: float) -> float:
    return single if x.out.bits == 32 else double


def _fraction_bits(x: Real) -> int:
    return int(_by_width(x, 23, 52))


def _bias(x: Real) -> int:
    return int(_by_width(x, 127, 1023))


def _shifter(x: Real) -> float:
    """Adding it rounds to an integer, which is then in the sum's lowest bits."""
    return 1.5 * 2.0 ** _fraction_bits(x)


def _power_of_two(shifted: Real) -> Real:
    biased = shifted.bits().apply("add", _bias(shifted))
    return biased.apply("shl", _fraction_bits(shifted)).as_real()


def _ln2(x: Real) -> list[float]:
    return constants.pieces(constants.ln2(), 2, int(_by_width(x, 14, 40)))


def _reduced_exp(x: Real, rest: Real | None = None) -> tuple[Real, Real]:
    """k, and exp(r) − 1, where x = k ln 2 + r."""
    k = x.times_plus(1 / math.log(2), _shifter(x)) - _shifter(x)
    high, low = _ln2(x)
    r = k.times_plus(-low, k.times_plus(-high, x))
    r = r + rest if rest else r
    series = [1 / math.factorial(n) for n in range(2, int(_by_width(x, 8, 14)))]
    return k, (r * r).times_plus(r.polynomial(series), r)


def _clamped(x: Real, least: float, most: float) -> Real:
    return (x < least).choose(least, (x > most).choose(most, x))


def exp(x: Real, rest: Real | None = None) -> Real:
    limit = _by_width(x, 110, 760)
    k, excess = _reduced_exp(_clamped(x, -limit, limit), rest)
    # In two halves, 2ᵏ reaches past both ends of the range.
    half = k.times_plus(0.5, _shifter(x))
    other = k - (half - _shifter(x)) + _shifter(x)
    return (excess + 1) * _power_of_two(half) * _power_of_two(other)


def expm1(x: Real) -> Real:
    """Only for |x| up to 80."""
    k, excess = _reduced_exp(x)
    scale = _power_of_two(k + _shifter(x))
    return x.equals(0).choose(x, excess.times_plus(scale, scale - 1))


def tanh(x: Real) -> Real:
    size = abs(x)
    grown = expm1((size > 20).choose(40, size + size))
    return (grown / (grown + 2)).signed_like(x)


def _reduced_log(x: Real) -> tuple[Real, Real]:
    """e and f, where x = 2ᵉ (1 + f) and 1 + f lies between √½ and √2."""
    width, bias = _fraction_bits(x), _bias(x)
    subnormal = x < 2.0 ** (1 - bias)
    # The offset carries into the exponent from √2 on.
    offset = round((2 - math.sqrt(2)) * 2**width)
    bits = subnormal.choose(x * 2.0**width, x).bits().apply("add", offset)
    mantissa = bits.apply("and", (1 << width) - 1).apply("add", (bias << width) - offset)
    exponent = bits.apply("lshr", width).apply("or", (bias + width) << width).as_real()
    e = exponent - subnormal.choose(2.0**width + bias + width, 2.0**width + bias)
    return e, mantissa.as_real() - 1


def _atanh_series(x: Real, first: int) -> list[float]:
    return [2 / (2 * n + 1) for n in range(first, int(_by_width(x, 5, 11)) + first - 1)]


def _with_log_limits(x: Real, value: Real) -> Real:
    special = x.equals(0).choose(-math.inf, (x < 0).choose(math.nan, x))
    return ((x > 0) & (x < math.inf)).choose(value, special)


def log(x: Real) -> Real:
    """ln(1 + f) = 2 atanh(s), with s = f / (2 + f) and 2s = f − s f."""
    (e, f), (high, low) = _reduced_log(x), _ln2(x)
    s = f / (f + 2)
    z = s * s
    correction = s.times_plus(z.times_plus(z.polynomial(_atanh_series(x, 1)), -f), e * low)
    return _with_log_limits(x, e.times_plus(high, f + correction))


def _exact_sum(x: Real, y: Real) -> Pair:
    total = x + y
    moved = total - x
    return total, (x - (total - moved)) + (y - moved)


def _exact_product(x: Real, y: Real) -> Pair:
    def halves(z: Real) -> Pair:
        leading = z.bits().apply("and", -1 << (_fraction_bits(z) + 2) // 2).as_real()
        return leading, z - leading

    (a, b), (c, d), product = halves(x), halves(y), x * y
    return product, b.times_plus(d, b.times_plus(c, a.times_plus(d, a.times_plus(c, -product))))


def _long_log(x: Real) -> Pair:
    """`log`, with the first two terms of its series in twice the precision."""
    (e, f), (high, low) = _reduced_log(x), _ln2(x)
    d = f + 2
    s = f / d
    p, p_rest = _exact_product(s, d)
    s_rest = (f - p - p_rest - s * (f - (d - 2))) / d
    z, z_rest = _exact_product(s, s)
    cube, cube_rest = _exact_product(z, s)
    cube_rest = cube_rest + z_rest * s + z * s_rest * 3
    weight, weight_rest = constants.pieces(Fraction(2, 3), 2, _fraction_bits(x))
    term, rest = _exact_product(cube, Real(x.out, x.out.constant(weight)))
    rest = rest + cube_rest * weight + cube * weight_rest + (s_rest + s_rest) + e * low
    rest = rest + cube * z * z.polynomial(_atanh_series(x, 2))
    total, first = _exact_sum(e * high, s + s)
    total, second = _exact_sum(total, term)
    return _exact_sum(total, rest + first + second)


def _is_integer(x: Real) -> Mask:
    size, unit = abs(x), 2.0 ** _fraction_bits(x)
    return (size > unit) | (size + unit - unit).equals(size)


def power(x: Real, y: Real) -> Real:
    """exp(y ln |x|). The exponential magnifies its argument's error, so that is kept longer."""
    size = abs(x)
    logarithm, logarithm_rest = _long_log(size)
    exponent, rest = _exact_product(y, _with_log_limits(size, logarithm))
    rest = (abs(exponent) < 800).choose(y.times_plus(logarithm_rest, rest), 0)
    value = size.equals(1).choose(1, exp(exponent, rest))
    whole = _is_integer(y)
    value = (whole & ~_is_integer(y * 0.5)).choose(value.signed_like(x), value)
    undefined = (x < 0) & (size < math.inf) & ~whole
    return y.equals(0).choose(1, undefined.choose(math.nan, value))


def _quarter_turns(x: Real) -> tuple[Bits, Real]:
    """n in its lowest two bits, and r, where x = n π/2 + r."""
    count, bits, limit = (5, 12, 2.0**12) if x.out.bits == 32 else (4, 33, 2.0**20)
    shifted = x.times_plus(2 / math.pi, _shifter(x))
    n, r = shifted - _shifter(x), x
    for piece in constants.pieces(constants.half_pi(), count, bits):
        r = n.times_plus(-piece, r)
    n, r = turns.where_large((abs(x) > limit) & (abs(x) < math.inf), x, n, r)
    return (n + _shifter(x)).bits(), r


def _sine(quadrant: Bits, r: Real) -> Real:
    z, terms = r * r, range(1, int(_by_width(r, 6, 9)))
    odd = (r * z).times_plus(
        z.polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in terms]), r
    )
    even = z.times_plus(z.polynomial([(-1) ** n / math.factorial(2 * n) for n in terms]), 1)
    value = quadrant.has(1).choose(even, odd)
    return quadrant.has(2).choose(-value, value)


def sin(x: Real) -> Real:
    return x.equals(0).choose(x, _sine(*_quarter_turns(x)))


def cos(x: Real) -> Real:
    quadrant, r = _quarter_turns(x)
    return _sine(quadrant.apply("add", 1), r)


def atan2(y: Real, x: Real) -> Real:
    """From atan(t) for |t| up to tan(π/8), and a multiple of π/4."""
    across, up = abs(x), abs(y)
    steep = up > across
    t = steep.choose(across, up) / steep.choose(up, across)
    t = up.equals(across).choose(up.equals(0).choose(0, 1), t)
    far = t > math.tan(math.pi / 8)
    t = far.choose((t - 1) / (t + 1), t)
    series = [(-1) ** n / (2 * n + 1) for n in range(1, int(_by_width(x, 10, 22)))]
    angle, eighths = (t * t * t).times_plus((t * t).polynomial(series), t), far.choose(1, 0)
    for mirrored, about in ((steep, 2), (x.bits().has(-1 << x.out.bits - 1), 4)):
        angle, eighths = mirrored.choose(-angle, angle), mirrored.choose(about - eighths, eighths)
    high, low = constants.pieces(constants.half_pi() / 2, 2, _fraction_bits(x) - 2)
    return eighths.times_plus(high, eighths.times_plus(low, angle)).signed_like(y)


FUNCTIONS: dict[str, Callable[..., Real]] = {
    function.__name__: function for function in (exp, expm1, log, power, sin, cos, tanh, atan2)
}


def emit(out: Emitter, op: str, *args: str) -> str:
    """Any operation of the graph."""
    if op in FUNCTIONS:
        return FUNCTIONS[op](*(Real(out, arg) for arg in args)).name
    return out.operation(op, *args)
