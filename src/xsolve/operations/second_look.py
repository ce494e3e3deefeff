"""Takes a second look at suspect systems, on the host, and words what it finds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from xsolve.algorithms import conditioning
from xsolve.algorithms.conditioning import System
from xsolve.algorithms.methods.base import GENERAL, Factorization, Method, factorize
from xsolve.algorithms.methods.lu import LU
from xsolve.algorithms.routines import Setting
from xsolve.algorithms.vocabulary.arithmetic import largest, magnitude, squared, total
from xsolve.algorithms.vocabulary.arrays import (
    Array,
    Results,
    above,
    adjoint_of,
    rows_from,
)
from xsolve.algorithms.vocabulary.failure import epsilon, nan_filled
from xsolve.algorithms.vocabulary.pivoting import permute
from xsolve.calls.errors import Diagnosis, Finding, Warnings
from xsolve.engines import dispatch, ways
from xsolve.operation import Operation, Role, Slot, Task, real_like
from xsolve_backends import get_backend

from . import methods, stored
from .stored import Stored

_HOST = get_backend("numpy")
FINDINGS = (
    Finding(
        "a pivot that is only rounding error",
        "Such a matrix is singular to working precision, and its result may be meaningless. Use "
        "lstsq or pinv for a minimum-norm solution, or more precision; check=False is silent.",
    ),
    Finding(
        "lost many digits of the result to badly chosen pivots",
        "That happens when rows differ hugely in scale, or without pivoting. Divide each row of "
        "the system by the matrix's largest entry in it; check=False is silent.",
    ),
)


class _Of(NamedTuple):
    solved_by: Method
    """The look itself takes its own method."""


class _Dense(NamedTuple):
    """See `conditioning.Matrix`."""

    setting: Setting[object]
    a: Array

    def largest_in_rows(self) -> Array:
        return largest(self.setting.xp, magnitude(self.setting.xp, self.a).mT).mT

    def largest_in_columns(self) -> Array:
        return largest(self.setting.xp, magnitude(self.setting.xp, self.a)).mT

    def scaled(self, factors: Array, rows: bool) -> Self:
        return self._replace(a=self.a * (factors if rows else factors.mT))

    def system(self) -> System:
        xp, a, factors = self.setting.xp, self.a, factorize(self.setting.using(GENERAL), self.a)
        sizes = magnitude(xp, a)
        return System(
            lambda b, adjoint: nan_filled(xp, factors.solve(b, adjoint), factors.info),
            lambda x, adjoint: xp.matmul(adjoint_of(xp, a) if adjoint else a, x),
            lambda x, adjoint: xp.matmul(sizes.mT if adjoint else sizes, x),
            epsilon(xp, a),
        )


def _allowed(method: Method) -> float:
    """QR promises a small error beside whole columns only, so it is held to three digits."""
    return 2.0**-10 if method.kind.is_orthogonal else 0.0


def _halves(both: Array) -> Results:
    n = both.shape[-2] // 2
    return both[..., :n, :], rows_from(both, n)


def _verdicts(options: object, *slots: Slot) -> list[Slot]:
    return [real_like(slots[-1], 1, slots[-1].shape[1])]


def _at_matrix(setting: Setting[_Of], a: Array, both: Array) -> Results:
    method, (b, x) = setting.options.solved_by, _halves(both)
    matrix = _Dense(setting, method.as_read(setting.xp, a))
    return (conditioning.second_look(setting.xp, matrix, b, x, _allowed(method)),)


def _at_factors(factors: Factorization, options: Stored, both: Array) -> Results:
    xp, allowed, (b, x) = factors.xp, _allowed(options.method), _halves(both)
    system = System(
        lambda b, adjoint: factors.solve(b, adjoint != options.adjoint),
        lambda x, adjoint: factors.times(x, adjoint != options.adjoint),
        lambda x, adjoint: factors.terms(x, adjoint != options.adjoint),
        max(epsilon(xp, both), options.eps),
    )
    return (conditioning.second_look_at_factors(xp, system, factors.matrix, b, x, allowed),)


def _at_rows(setting: Setting[_Of], a: Array) -> Results:
    xp, factors = setting.xp, factorize(setting.using(GENERAL), a)
    assert isinstance(factors, LU)
    squares = permute(xp, total(xp, squared(xp, a).mT).mT, factors.perm)
    return (conditioning.is_suspect_at_unit_rows(xp, factors.packed, squares),)


_AT_ROWS = Operation("look_at_rows", _at_rows, lambda *_: [Slot("bool", (1, 1))], ways=ways.dense())
# Both take b above x, so that the engines treat them as one right-hand side.
_AT_MATRIX = Operation(
    "second_look",
    _at_matrix,
    _verdicts,
    operands=(Role.FIXED, Role.COLUMNS),
    ways=ways.dense(),
)
_AT_FACTORS = stored.member(
    ".second_look", _at_factors, _verdicts, rows=lambda options, shape: 2 * shape[0]
)


def worst(verdicts: Array) -> Array:
    """Over the columns of each problem."""
    if verdicts.shape[-1] == 1:
        return verdicts[..., 0, 0]
    is_singular = (verdicts == conditioning.SINGULAR).any((-2, -1))
    return np.where(is_singular, conditioning.SINGULAR, verdicts.max((-2, -1), initial=0))


def _look(task: Task, matrix: Sequence[Array], b: Array, x: Array) -> Array:
    if not x.shape[-1]:
        b = x = np.zeros((*x.shape[:-1], 1), x.dtype)
    both = above(np, np.broadcast_arrays(b, x))
    return worst(dispatch.run(_HOST, task, [*matrix, both], "auto")[0])


def _screen(matrix: Results, _: Results) -> Array:
    """Most suspects of a large batch are only in odd units."""
    return dispatch.run(_HOST, Task(_AT_ROWS, _Of(GENERAL)), matrix, "auto")[0][..., 0, 0]


def diagnosis(options: Method | Stored, system: Callable[[Results, Results], Results]) -> Diagnosis:
    """`system(operands, results)` gives b and x. The matrix, or its parts, come first."""
    is_stored = isinstance(options, Stored)
    task = Task(_AT_FACTORS, options) if is_stored else Task(_AT_MATRIX, _Of(options.method))
    count = stored.count_of(options.method) if is_stored else 1

    def confirm(operands: Results, results: Results) -> Array:
        return _look(task, operands[:count], *system(operands, results))

    screen = None if is_stored or options.method != GENERAL else _screen
    return methods.diagnosis(options.method)._replace(warnings=Warnings(FINDINGS, confirm, screen))
