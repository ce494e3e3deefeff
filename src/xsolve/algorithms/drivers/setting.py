"""What a problem is solved with: a namespace, a set of routines, and the caller's options."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .. import cholesky, givens, gram_schmidt, householder, lu, substitution
from ..vocabulary.arrays import Array, Namespace, Results
from ..vocabulary.failure import epsilon, rtol_for
from . import blocked

Tolerance = float | Literal["operand"] | None
"""A number for all matrices, a further operand that has one for each, or the default."""


class Options(NamedTuple):
    """Everything besides the operands that shapes a computation."""

    method: str = "doolittle"
    pivot: bool = False
    schedule: str = "greedy"
    bandwidth: tuple[int, int] | None = None
    lower: bool = True
    """Which triangle is read, by Cholesky and by substitution."""
    unit: bool = False
    adjoint: bool = False
    complete: bool = False
    rtol: Tolerance = None
    scale: bool | Literal["all"] = True
    rows: int = 0
    """The height of the matrix that stored rotations came from."""
    atol: Tolerance = None
    floor: Any = 0.0
    """A `Tolerance` under which the default `rtol` does not go: for entries that were rounded to
    fewer bits, or for the triangle of a taller matrix. Inside a program it may be an array."""
    downdate: bool = False


class Routines(NamedTuple):
    """The building blocks that an engine may run blocked, or take from LAPACK."""

    substitute: Callable[..., Array]
    lu: Callable[..., tuple[Array, Array, Array]]
    cholesky: Callable[..., Array]
    householder: Callable[..., tuple[Array, Array, Array, Array]]
    apply_q: Callable[..., Array]
    build_q: Callable[..., Array]
    givens: Callable[..., tuple[Array, Array, Array, Array]]
    rotate: Callable[..., Array]
    gram_schmidt: Callable[..., tuple[Array, Array, Array]]
    lu_solve: Callable[..., tuple[Array, Array, Array]] | None = None
    """A solve that keeps no factors, where that is cheaper."""
    call: Callable[..., Results] | None = None
    """Runs another whole operation, from its task and operands."""


PLAIN = Routines(
    substitution.substitute,
    lu.factor,
    cholesky.factor,
    householder.factor,
    householder.apply_q,
    householder.build_q,
    givens.factor,
    givens.apply_q,
    gram_schmidt.factor,
    lu.solve,
)
BLOCKED = Routines(
    blocked.substitute,
    blocked.lu_factor,
    blocked.cholesky_factor,
    blocked.householder_factor,
    blocked.apply_q,
    blocked.build_q,
    givens.factor,
    givens.apply_q,
    blocked.gram_schmidt_factor,
)


def routines_for(steps: int) -> Routines:
    """For a matrix with this shorter side, where each array operation runs on its own."""
    return PLAIN if 0 < steps <= blocked.PLAIN else BLOCKED


class Setting(NamedTuple):
    xp: Namespace
    routines: Routines
    options: Options

    def but(self, **changes: object) -> "Setting":
        return self._replace(options=self.options._replace(**changes))  # type: ignore[arg-type]

    def substitute(self, a: Array, b: Array, *, lower: bool, unit: bool = False) -> Array:
        return self.routines.substitute(self.xp, a, b, lower=lower, unit=unit)

    def default_rtol(self, a: Array) -> Any:
        floor = self.options.floor
        if not isinstance(floor, float):
            return floor
        return max(rtol_for(a.shape[-2], a.shape[-1], epsilon(self.xp, a)), floor)
