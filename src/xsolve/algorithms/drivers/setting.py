"""What a problem is solved with: a namespace, a set of routines, and the caller's options."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from .. import cholesky, householder, lu, substitution
from ..vocabulary.arrays import Array, Namespace, Results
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
    """The height of the original matrix, where the operands are its triangle or its rotations."""
    atol: Tolerance = None
    coarseness: float = 0.0
    """A floor on the default `rtol`, for entries that were rounded to fewer bits."""


class Routines(NamedTuple):
    """The building blocks that an engine may run blocked, or take from LAPACK."""

    substitute: Callable[..., Array]
    lu: Callable[..., tuple[Array, Array, Array]]
    cholesky: Callable[..., Array]
    householder: Callable[..., tuple[Array, Array, Array, Array]]
    apply_q: Callable[..., Array]
    build_q: Callable[..., Array]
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
    lu.solve,
)
BLOCKED = Routines(
    blocked.substitute,
    blocked.lu_factor,
    blocked.cholesky_factor,
    blocked.householder_factor,
    blocked.apply_q,
    blocked.build_q,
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
