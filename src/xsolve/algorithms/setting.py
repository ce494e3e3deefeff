"""What a problem is solved with: a namespace, a set of routines, and the caller's options."""

from collections.abc import Callable
from typing import NamedTuple

from . import blocked, cholesky, householder, lu, substitution
from .arrays import Array, Namespace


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
    rtol: float | None = None
    scale: bool = True
    rows: int = 0
    """The height of the matrix that stored factors came from."""


class Routines(NamedTuple):
    """The building blocks that an engine may run blocked, or take from LAPACK."""

    substitute: Callable[..., Array]
    lu: Callable[..., tuple[Array, Array, Array]]
    cholesky: Callable[..., Array]
    householder: Callable[..., tuple[Array, Array, Array, Array]]
    apply_q: Callable[..., Array]
    build_q: Callable[..., Array]
    lu_solve: Callable[..., tuple[Array, Array]] | None = None
    """A solve that keeps no factors, where that is cheaper."""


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


class Setting(NamedTuple):
    xp: Namespace
    routines: Routines
    options: Options

    def but(self, **changes: object) -> "Setting":
        return self._replace(options=self.options._replace(**changes))  # type: ignore[arg-type]

    def substitute(self, a: Array, b: Array, *, lower: bool, unit: bool = False) -> Array:
        return self.routines.substitute(self.xp, a, b, lower=lower, unit=unit)
