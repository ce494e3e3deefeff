"""What backends and their client expect of each other."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

Array: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]
Result: TypeAlias = tuple[str, int, int]
"""The dtype, rows and columns of one result matrix."""


class Computation(Protocol):
    """A function of batches of matrices, for a backend to differentiate, batch or defer.

    Operands have equally many axes and broadcast; results have the whole batch. It pickles.
    """

    @property
    def token(self) -> str:
        """A name from which `Client.resolve` makes it again."""

    def results(self, operands: Sequence[Array]) -> list[Result]:
        """From shapes and dtypes alone."""

    def primal(self, *operands: Array) -> Arrays:
        """The results, from arrays that hold their values."""

    def varying(self, operands: Sequence[Array]) -> list[int]:
        """The operands that have derivatives."""

    def smooth(self, results: Arrays, *operands: Array) -> Arrays:
        """The floating results, which come first, by operations the library can differentiate."""

    def pullback(self, operands: Sequence[Array]) -> "Computation | None":
        """The rule from (operands, results, floating cotangents) to gradients, if there is one."""


class Vendor(Protocol):
    """LAPACK, or its like, over a batch. Nothing raises for a matrix that fails."""

    pivots_columns: bool
    """Whether `householder` can pivot."""
    reflects: bool
    """Whether `apply_q` and `build_q` are there."""

    def lu(self, a: Array) -> tuple[Array, Array, Array]:
        """getrf: `packed`, the permutation (..., n), and the number of exchanges."""

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        """potrf on the lower triangle: L, with zeros above, and `info`."""

    def householder(self, a: Array, pivot: bool) -> tuple[Array, Array, Array | None]:
        """geqrf or geqp3: `packed`, tau (..., k), and the permutation if pivoting."""

    def apply_q(self, packed: Array, tau: Array, b: Array, adjoint: bool) -> Array:
        """ormqr."""

    def build_q(self, packed: Array, tau: Array, columns: int) -> Array:
        """orgqr."""

    def substitute(self, a: Array, b: Array, lower: bool, unit: bool) -> Array:
        """trsm."""

    def drive(self, name: str, operands: Arrays, *settings: float) -> Arrays | None:
        """A whole problem's floating results, or None if some matrix needs the general way.

        `name` is solve, inv or det (by LU), cholesky (lower), or, for matrices that are not wide,
        qr (reduced, with R's diagonal not negative) or lstsq (whose setting is rtol). For det
        the result is a column that is still to be multiplied. Results may be NumPy arrays.
        """


class Client:
    """Entry points that the client registers, for graph compilers to call back."""

    resolve: Callable[[str], Computation]
    perform: Callable[..., Arrays]
