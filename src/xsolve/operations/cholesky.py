"""Cholesky's decomposition, as an array or as a factor object."""

from collections.abc import Sequence
from typing import Any

from xsolve.algorithms.drivers.factorizations import (
    factorize,
)
from xsolve.algorithms.drivers.setting import Setting
from xsolve.algorithms.vocabulary.arrays import (
    Array,
    Results,
    adjoint_of,
    hermitian,
)
from xsolve.algorithms.vocabulary.failure import void
from xsolve.calls.operands import (
    MATRIX,
    Given,
    Request,
)
from xsolve.calls.perform import perform, performs
from xsolve.operation import (
    CODE,
    Gradients,
    Operation,
)

from . import methods, stored
from .factors import Factors
from .triangular import under


def _read(operands: Sequence[Any], upper: Any) -> Request:
    given = Given.of(operands)
    options = methods.cholesky_options(given.matrix("cholesky", square=True), upper)
    return given.request(CHOLESKY, options, MATRIX)


def _program(setting: Setting, a: Array) -> Results:
    xp, factors = setting.xp, factorize(setting, a, stored=True)
    factor = factors.matrix if setting.options.lower else adjoint_of(xp, factors.matrix)
    return void(xp, factor, factors.info), factors.info


def _gradient(setting: Setting, lower: Array, g: Array) -> Gradients:
    """L⁻ᴴ M L⁻¹ / 2, for the Hermitian M that has the lower triangle of Lᴴ g."""
    xp = setting.xp
    middle = hermitian(xp, xp.matmul(adjoint_of(xp, lower), g))
    gradient = under(setting, lower, adjoint_of(xp, under(setting, lower, middle)))
    return [(gradient + adjoint_of(xp, gradient)) * 0.25]


def _rule(setting: Setting, operands: Results, results: Results, g: Results) -> Gradients:
    if setting.options.lower:
        return _gradient(setting, results[0], g[0])
    return _gradient(setting, adjoint_of(setting.xp, results[0]), adjoint_of(setting.xp, g[0]))


CHOLESKY = Operation(
    "cholesky",
    _program,
    results=lambda options, a: [a, CODE],
    read=_read,
    diagnosis=methods.diagnosis,
    rule=_rule,
    lapack=methods.lapack_lacks,
    driver=lambda drivers, options, *_: drivers.cholesky if options.lower else None,
)
_LOWER = stored.member(
    ".cholesky",
    lambda factors: (void(factors.setting.xp, factors.lower, factors.info),),
    lambda options, a: [a],
    rule=lambda setting, parts, b, link, results, g: _gradient(setting, results[0], g[0]),
    light=True,
)


class Cholesky(Factors):
    """The factor from `cholesky_factor`: a = L Lᴴ."""

    __slots__ = ()

    @property
    def L(self) -> Array:
        """(..., n, n), lower triangular whichever triangle was read."""
        return self._member(_LOWER)[0]


@performs(CHOLESKY)
def cholesky(a: Any, /, *, upper: bool = False, check: bool = True, engine: str = "auto") -> Array:
    """L with a = L Lᴴ, for Hermitian positive-definite matrices.

    Parameters
    ----------
    a : (..., n, n) array
    upper : bool
        Read the upper triangle, not the lower, and return Lᴴ.
    check, engine
        As for `solve`.

    Returns
    -------
    (..., n, n) array

    Examples
    --------
    >>> xs.cholesky([[4, 2], [2, 10]])
    array([[2., 0.],
           [1., 3.]])
    """
    return perform(CHOLESKY, (a,), engine, check, upper=upper)[0]


@performs(stored.FACTOR, maker="cholesky_factor")
def cholesky_factor(
    a: Any, /, *, upper: bool = False, check: bool = True, engine: str = "auto"
) -> Cholesky:
    """Factor once, to solve many times. The parameters are those of `cholesky`.

    Examples
    --------
    >>> int(xs.cholesky_factor([[1, 2], [2, 1]], check=False).info)
    2
    """
    return Cholesky._of("cholesky_factor", a, engine, check, upper=upper)
