"""Factor objects. They hold private arrays, and every member returns a new one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from xsolve.algorithms import schedules
from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.algorithms.schedules import Rotation

from .calls import perform
from .measures import SlogdetResult
from .operands import HALVES

_PICKLE_FORMAT = 1


class _State(NamedTuple):
    maker: str
    arguments: tuple[Any, ...]
    engine: str
    shape: tuple[int, int]
    dtype: str
    """Of the matrix, which for half precision is not that of the parts."""
    parts: Results
    """As `algorithms.problems.factor` orders them; then the matrix, if it has derivatives."""


def _name_of(dtype: object) -> str:
    return str(dtype).split(".")[-1]


class _Factors:
    __slots__ = ("_state",)

    def __init__(self, state: _State) -> None:
        self._state = state

    @classmethod
    def _of(cls, maker: str, a: Any, arguments: tuple[Any, ...], engine: str, check: bool) -> Self:
        parts = perform(maker, (a,), arguments, engine, check)
        matrix = parts[3 if maker == "qr_factor" else 2]
        m, n = (a.shape if hasattr(a, "shape") else np.shape(a))[-2:]
        given = _name_of(a.dtype) if hasattr(a, "dtype") else ""
        dtype = given if given in HALVES else _name_of(matrix.dtype)
        return cls(_State(maker, arguments, engine, (m, n), dtype, parts))

    def _member(
        self, name: str, *b: Any, adjoint: bool = False, vector: bool = False, check: bool = False
    ) -> Results:
        maker, arguments, engine, shape, dtype, parts = self._state
        options = maker, arguments, shape, dtype, adjoint, vector
        return perform(name, (*parts, *b), options, engine, check)

    def __getstate__(self) -> tuple[Any, ...]:
        return _PICKLE_FORMAT, *self._state

    def __setstate__(self, stored: tuple[Any, ...]) -> None:
        if stored[0] != _PICKLE_FORMAT:
            raise ValueError("A newer xsolve pickled these factors. Upgrade xsolve to load them.")
        self._state = _State(*stored[1:])

    def __repr__(self) -> str:
        maker, arguments, _, shape, dtype, parts = self._state
        method = "" if maker == "cholesky_factor" else f"method={arguments[0]!r}, "
        return f"{type(self).__name__}({method}shape={(*parts[0].shape[:-2], *shape)}, {dtype})"

    @property
    def info(self) -> Array:
        """An int32 array of the batch's shape: 0, or the first step (from 1) that failed."""
        return self._member(".info")[0]

    def solve(
        self, b: Any, /, *, adjoint: bool = False, vector: bool = False, check: bool = True
    ) -> Array:
        """x with a x = b, or with `adjoint` aᴴ x = b; as `xsolve.solve` otherwise.

        For the QR of a tall matrix it is the least-squares solution, or that of minimum norm.
        """
        return self._member(".solve", b, adjoint=adjoint, vector=vector, check=check)[0]

    def inv(self, *, check: bool = True) -> Array:
        """The inverse, (..., n, n)."""
        return self._member(".inv", check=check)[0]

    def det(self) -> Array:
        """The determinant, (...)."""
        return self._member(".det")[0]

    def slogdet(self) -> SlogdetResult:
        """The determinant's sign, and the logarithm of its absolute value."""
        return SlogdetResult(*self._member(".slogdet"))

    def rcond(self) -> Array:
        """1 / (‖a‖₁ ‖a⁻¹‖₁), (...): 0 for a singular matrix, NaN for one without factors."""
        return self._member(".rcond")[0]


class LU(_Factors):
    """The factors from `lu_factor`: row i of L U is row perm[i] of a."""

    __slots__ = ()

    @property
    def L(self) -> Array:
        """(..., n, n), lower triangular."""
        return self._member(".lower")[0]

    @property
    def U(self) -> Array:
        """(..., n, n), upper triangular."""
        return self._member(".upper")[0]

    @property
    def packed(self) -> Array:
        """L and U in one matrix, with the diagonal that is not all ones."""
        return self._member(".packed")[0]

    @property
    def perm(self) -> Array:
        """(..., n) integers."""
        return self._member(".perm")[0]


class Cholesky(_Factors):
    """The factor from `cholesky_factor`: a = L Lᴴ."""

    __slots__ = ()

    @property
    def L(self) -> Array:
        """(..., n, n), lower triangular whichever triangle was read."""
        return self._member(".lower")[0]


class QR(_Factors):
    """The factors from `qr_factor`: column j of Q R is column perm[j] of a."""

    __slots__ = ()

    def _require(self, member: str, *methods: str) -> None:
        if self._state.arguments[0] not in methods:
            raise AttributeError(
                f"Only QR by {' or '.join(methods)} has {member}; this is by "
                f"{self._state.arguments[0]}. Use Q and R, or factor with that method."
            )

    @property
    def Q(self) -> Array:
        """(..., m, min(m, n)), with the method's own signs."""
        return self._member(".q")[0]

    @property
    def R(self) -> Array:
        """(..., min(m, n), n), with the method's own signs."""
        return self._member(".r")[0]

    @property
    def perm(self) -> Array:
        """(..., n) integers; the identity without pivoting."""
        return self._member(".perm")[0]

    @property
    def packed(self) -> Array:
        """(..., m, n): R, and under it Householder's vectors or the angles of real rotations."""
        self._require("packed", "householder", "givens")
        if self._state.arguments[0] == "givens" and self._state.dtype.startswith("complex"):
            raise AttributeError(
                "A complex rotation has no single angle to pack. Use apply_q and R."
            )
        return self._member(".packed")[0]

    @property
    def tau(self) -> Array:
        """(..., min(m, n)): Householder's factors, as from LAPACK's geqrf."""
        self._require("tau", "householder")
        return self._member(".tau")[0]

    @property
    def schedule(self) -> Sequence[Sequence[Rotation]]:
        """The stages of Givens rotations, as from `givens_schedule`."""
        self._require("schedule", "givens")
        _, _, kind, bandwidth = self._state.arguments
        return schedules.schedule(*self._state.shape, kind or "greedy", bandwidth)

    def abs_det(self) -> Array:
        """|det a|, (...). Gram-Schmidt has this too."""
        return self._member(".abs_det")[0]

    def apply_q(self, b: Any, /, *, adjoint: bool = False, vector: bool = False) -> Array:
        """Q b or Qᴴ b, for the complete m×m Q, which is not built; Gram-Schmidt's is reduced."""
        return self._member(".apply_q", b, adjoint=adjoint, vector=vector)[0]
