"""Cholesky's decomposition, as an array or as a factor object, and its updates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from xsolve.algorithms import cholesky as algorithm
from xsolve.algorithms import updates
from xsolve.algorithms.methods.base import Method, factorize
from xsolve.algorithms.routines import Setting
from xsolve.algorithms.vocabulary.arithmetic import largest
from xsolve.algorithms.vocabulary.arrays import (
    Array,
    Results,
    adjoint_of,
    counting,
    diagonal,
    hermitian,
    on_diagonal,
    real_part,
    triangle,
)
from xsolve.algorithms.vocabulary.failure import first_failure, nan_filled
from xsolve.algorithms.vocabulary.pivoting import inverted, permute
from xsolve.calls.arguments import flag
from xsolve.calls.errors import Diagnosis, NotPositiveDefiniteError
from xsolve.calls.operands import COLUMN, MATRIX, NUMBER, Given, Request
from xsolve.calls.perform import perform, performs
from xsolve.engines import ways
from xsolve.engines.around import Around
from xsolve.operation import CODE, Gradients, Job, Operation, Plan, Size, indices, record

from . import methods, stored
from .factors import Factors
from .triangular import under


class PivotedCholeskyResult(NamedTuple):
    L: Array
    perm: Array
    rank: Array


def _read(operands: Sequence[Any], upper: Any, pivot: Any) -> Request:
    given = Given.of(operands)
    method = methods.for_cholesky(given.matrix("cholesky", square=True), upper)
    if flag("pivot", pivot):
        return given.request(PIVOTED, method, MATRIX, COLUMN, NUMBER)
    return given.request(CHOLESKY, method, MATRIX)


def _program(setting: Setting[Method], a: Array) -> Results:
    xp, factors = setting.xp, factorize(setting, a, stored=True)
    return nan_filled(xp, _as_lower(setting, factors.matrix), factors.info), factors.info


def _gradient(setting: Setting[object], lower: Array, g: Array) -> list[Array]:
    """L⁻ᴴ M L⁻¹ / 2, for the Hermitian M that has the lower triangle of Lᴴ g."""
    xp = setting.xp
    middle = hermitian(xp, xp.matmul(adjoint_of(xp, lower), g))
    gradient = under(setting, lower, adjoint_of(xp, under(setting, lower, middle)))
    return [(gradient + adjoint_of(xp, gradient)) * 0.25]


def _gradient_at_any_rank(setting: Setting[object], lower: Array, g: Array) -> Array:
    """The columns of a factor do not depend on those after them. So where the last ones are zero,
    any pivot may stand in for theirs, and the others get their derivatives as at full rank.
    """
    xp, n = setting.xp, lower.shape[-1]
    steps = counting(xp, lower, 1, n + 1)
    is_unused = steps.mT > largest(xp, xp.where(diagonal(xp, lower) == 0, 0, steps))
    lower = xp.where(is_unused & on_diagonal(xp, lower, n, n), 1, lower)
    return _gradient(setting, lower, xp.where(is_unused, 0, g))[0]


def _vjp(setting: Setting[Method], operands: Results, results: Results, g: Results) -> Gradients:
    return _gradient(setting, _as_lower(setting, results[0]), _as_lower(setting, g[0]))


def _around(calls: Around, job: Job) -> Plan:
    return lambda operands, report: calls.cholesky(operands, not job.task.options.lower)


CHOLESKY = Operation(
    "cholesky",
    _program,
    results=lambda options, a: [a, CODE],
    read=_read,
    diagnosis=methods.diagnosis,
    vjp=_vjp,
    ways=ways.dense(
        lambda paths, job: paths.cholesky if job.task.options.lower else None, around=_around
    ),
)
_LOWER = stored.member(
    ".cholesky",
    lambda factors: (nan_filled(factors.xp, factors.lower, factors.info),),
    lambda options, a: [a],
    vjp=lambda at, g: _gradient(at.setting, at.results[0], g[0]),
    ways=ways.REARRANGING,
)


def _pivoted(setting: Setting[Method], a: Array) -> Results:
    xp = setting.xp
    lower, perm, rank, info = algorithm.semidefinite(xp, _as_lower(setting, a))
    return nan_filled(xp, _as_lower(setting, lower), info), perm, xp.where(info > 0, -1, rank), info


def _pivoted_vjp(
    setting: Setting[Method], operands: Results, results: Results, g: Results
) -> Gradients:
    xp, places = setting.xp, inverted(setting.xp, results[1])
    gradient = _gradient_at_any_rank(setting, *(_as_lower(setting, x[0]) for x in (results, g)))
    return [permute(xp, permute(xp, gradient, places).mT, places).mT]


PIVOTED = Operation(
    "cholesky_pivoted",
    _pivoted,
    results=lambda options, a: [a, indices(a.shape[0]), indices(1), CODE],
    diagnosis=lambda _: Diagnosis(NotPositiveDefiniteError, "indefinite or not finite"),
    vjp=_pivoted_vjp,
    ways=(ways.Kernel(), ways.Eager()),
    size=lambda options, a: Size(a.shape[0], a.shape[1], 0, 20 * a.shape[0]),
)


@record
class Update(NamedTuple):
    lower: bool
    downdate: bool


def _read_update(operands: Sequence[Any], downdate: Any, upper: Any, vector: Any) -> Request:
    given = Given.of(operands)
    shape = given.matrix("cholesky_update", square=True)
    given.right_side(shape[0], flag("vector", vector), name="v")
    options = Update(not flag("upper", upper), flag("downdate", downdate))
    return given.request(UPDATE, options, MATRIX)


def _as_lower(setting: Setting[Method | Update], factor: Array) -> Array:
    return factor if setting.options.lower else adjoint_of(setting.xp, factor)


def _update(setting: Setting[Update], factor: Array, v: Array) -> Results:
    xp, downdate = setting.xp, setting.options.downdate
    lower = triangle(xp, _as_lower(setting, factor), lower=True)
    lower = updates.update(xp, lower, v, downdate=downdate)
    pivots = real_part(xp, diagonal(xp, lower))
    info = first_failure(
        xp, ~xp.isfinite(pivots) | (pivots <= 0) if downdate else ~xp.isfinite(pivots)
    )
    return nan_filled(xp, _as_lower(setting, lower), info), info


def _update_vjp(
    setting: Setting[Update], operands: Results, results: Results, g: Results
) -> Gradients:
    xp = setting.xp
    old = triangle(xp, _as_lower(setting, operands[0]), lower=True)
    twice = _gradient_at_any_rank(setting, *(_as_lower(setting, x[0]) for x in (results, g))) * 2
    g_old, gv = triangle(xp, xp.matmul(twice, old), lower=True), xp.matmul(twice, operands[1])
    return _as_lower(setting, g_old), -gv if setting.options.downdate else gv


def _update_diagnosis(options: Update) -> Diagnosis:
    fault = "no longer positive definite, or not finite" if options.downdate else "not finite"
    return Diagnosis(NotPositiveDefiniteError, fault)


UPDATE = Operation(
    "cholesky_update",
    _update,
    results=lambda options, factor, v: [factor, CODE],
    read=_read_update,
    diagnosis=_update_diagnosis,
    vjp=_update_vjp,
    ways=(ways.Kernel(is_alone=True), ways.Eager()),
    size=lambda options, factor, v: Size(v.shape[0], v.shape[0], 0, 20 * v.shape[0] * v.shape[1]),
)


class Cholesky(Factors):
    """The factor from `cholesky_factor`: a = L Lᴴ."""

    @property
    def L(self) -> Array:
        """(..., n, n), lower triangular whichever triangle was read."""
        return self._member(_LOWER)[0]


@performs(CHOLESKY)
def cholesky(
    a: Any, /, *, upper: bool = False, pivot: bool = False, check: bool = True, engine: str = "auto"
) -> Any:
    """L with a = L Lᴴ, for Hermitian positive-definite matrices.

    Parameters
    ----------
    a : (..., n, n) array
    upper : bool
        Read the upper triangle, not the lower, and return Lᴴ.
    pivot : bool
        Take semi-definite matrices too. L Lᴴ is then `a[perm][:, perm]`.
    check, engine
        As for `solve`.

    Returns
    -------
    L : (..., n, n) array
    perm : (..., n) integer array
        With `pivot` only.
    rank : (...) integer array
        Likewise. L's columns from there on are zero. The units of the variables do not change it.
        It is −1 for a matrix that is indefinite beyond rounding.

    Examples
    --------
    >>> xs.cholesky([[4, 2], [2, 10]])
    array([[2., 0.],
           [1., 3.]])
    >>> int(xs.cholesky([[4, 2], [2, 1]], pivot=True).rank)
    1
    """
    found = perform(CHOLESKY, (a,), engine, check, upper=upper, pivot=pivot)
    return PivotedCholeskyResult(*found) if pivot else found[0]


@performs(stored.FACTOR, maker="cholesky_factor")
def cholesky_factor(
    a: Any, /, *, upper: bool = False, check: bool = True, engine: str = "auto"
) -> Cholesky:
    """Factor once, to solve many times. The parameters are those of `cholesky`, without `pivot`.

    Examples
    --------
    >>> int(xs.cholesky_factor([[1, 2], [2, 1]], check=False).info)
    2
    """
    return Cholesky._of("cholesky_factor", a, engine, check, upper=upper)


@performs(UPDATE)
def cholesky_update(
    L: Any,
    v: Any,
    /,
    *,
    downdate: bool = False,
    upper: bool = False,
    vector: bool = False,
    check: bool = True,
    engine: str = "auto",
) -> Array:
    """The Cholesky factor of L Lᴴ + v vᴴ, by rotations, in O(k n²).

    Parameters
    ----------
    L : (..., n, n) array
        Only its lower triangle is read. For an update it may be singular, such as zeros.
    v : (..., n, k) or (n,) array
    downdate : bool
        Factor L Lᴴ − v vᴴ. A matrix fails if that is not positive definite.
    upper : bool
        Take and return Lᴴ.
    vector, check, engine
        As for `solve`.

    Returns
    -------
    (..., n, n) array

    Examples
    --------
    >>> xs.cholesky_update([[3, 0], [0, 1]], [4, 0])
    array([[5., 0.],
           [0., 1.]])
    """
    return perform(UPDATE, (L, v), engine, check, downdate=downdate, upper=upper, vector=vector)[0]
