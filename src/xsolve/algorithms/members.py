"""What the members of a factor object compute from the parts that `problems.factor` stored."""

from typing import Any

from . import determinant, givens
from .arithmetic import modulus, nonzero, one_norm
from .arrays import Array, identity
from .factorizations import METHODS
from .failure import void
from .problems import Results
from .setting import Setting


def restore(setting: Setting, parts: tuple[Array, ...]) -> Any:
    """The factorization, of the class that the method calls for. parts[0] is ‖a‖₁."""
    return METHODS[setting.options.method](setting, *parts[1:])


def solve(setting: Setting, *operands: Array) -> Results:
    factors = restore(setting, operands[:-1])
    x = factors.solve(operands[-1], setting.options.adjoint)
    return void(setting.xp, x, factors.info), factors.info


def apply_q(setting: Setting, *operands: Array) -> Results:
    return (restore(setting, operands[:-1]).apply(operands[-1], setting.options.adjoint),)


def inv(setting: Setting, *parts: Array) -> Results:
    n = setting.options.rows
    return solve(setting, *parts, identity(setting.xp, _square(setting, parts), n, n))


def det(setting: Setting, *parts: Array) -> Results:
    return (determinant.product(setting.xp, restore(setting, parts).pivots()),)


def abs_det(setting: Setting, *parts: Array) -> Results:
    pivots = modulus(setting.xp, restore(setting, parts).pivots())
    return (determinant.product(setting.xp, pivots),)


def slogdet(setting: Setting, *parts: Array) -> Results:
    return determinant.signed_size(setting.xp, restore(setting, parts).pivots())


def rcond(setting: Setting, *parts: Array) -> Results:
    """1 / (‖a‖₁ ‖a⁻¹‖₁): 0 if a is singular, NaN if it has no factors."""
    xp, n, factors, norm = setting.xp, setting.options.rows, restore(setting, parts), parts[0]
    # Solving for a small norm itself, not for 1, keeps the inverse of a tiny matrix finite.
    size = xp.where(norm < 1, norm, 1)
    inverse = factors.solve(identity(xp, _square(setting, parts), n, n) * size)
    condition = one_norm(xp, inverse) * xp.where(norm < 1, 1, norm)
    value = xp.where((factors.info == 0) & xp.isfinite(condition), 1 / nonzero(xp, condition), 0)
    valid = xp.all(xp.isfinite(factors.pivots()), axis=-2, keepdims=True)
    return (xp.where(valid, value, xp.nan),)


def lower(setting: Setting, *parts: Array) -> Results:
    factors = restore(setting, parts)
    if setting.options.method == "cholesky":
        return (void(setting.xp, factors.lower, factors.info),)
    return (factors.factor(lower=True),)


def upper(setting: Setting, *parts: Array) -> Results:
    return (restore(setting, parts).factor(lower=False),)


def q(setting: Setting, *parts: Array) -> Results:
    factors = restore(setting, parts)
    return (factors.q(factors.steps),)


def r(setting: Setting, *parts: Array) -> Results:
    return (restore(setting, parts).r(),)


def packed(setting: Setting, *parts: Array) -> Results:
    xp, f = setting.xp, restore(setting, parts)
    if setting.options.method == "givens":
        return (givens.pack(xp, f.stages, f.packed, f.cosines, f.sines, f.height),)
    if setting.options.method == "householder":
        return (f.packed,)
    return (void(xp, f.packed, f.breakdown()),)


def info(setting: Setting, *parts: Array) -> Results:
    return (restore(setting, parts).info,)


def perm(setting: Setting, *parts: Array) -> Results:
    return (restore(setting, parts).perm,)


def tau(setting: Setting, *parts: Array) -> Results:
    return (restore(setting, parts).tau,)


def _square(setting: Setting, parts: tuple[Array, ...]) -> Array:
    factors = restore(setting, parts)
    return factors.lower if setting.options.method == "cholesky" else factors.packed
