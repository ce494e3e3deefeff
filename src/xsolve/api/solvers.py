"""Functions that solve systems."""

from typing import Any, NamedTuple

from xsolve.algorithms.arrays import Array
from xsolve_backends import backend_of

from .calls import perform
from .operands import common_backend


class LstsqResult(NamedTuple):
    solution: Array
    residuals: Array
    rank: Array


def solve(
    a: Any,
    b: Any,
    /,
    *,
    method: str = "lu",
    vector: bool = False,
    schedule: str | None = None,
    bandwidth: tuple[int, int] | None = None,
    check: bool = True,
    engine: str = "auto",
) -> Array:
    """Solve a x = b for square matrices.

    Parameters
    ----------
    a : (..., n, n) array
    b : (..., n, k) or (n,) array
        Leading axes broadcast against those of `a`.
    method : {"lu", "doolittle", "crout", "cholesky", "householder", "givens", "gram-schmidt"}
        "cholesky" takes `a` to be Hermitian, and reads its lower triangle.
    vector : bool
        Read `b` as a stack of vectors, (..., n).
    schedule : {"greedy", "wavefront", "sequential"}, optional
        The order of Givens rotations; greedy by default.
    bandwidth : (int, int), optional
        For Givens: entries more than (lower, upper) off the diagonal count as zero.
    check : bool
        Raise if a matrix fails. Otherwise its solution is NaN, and no value is read on the host.
    engine : {"auto", "fused", "eager", "native"}

    Returns
    -------
    x : (..., n, k) or (..., n) array

    Raises
    ------
    SingularMatrixError, NotPositiveDefiniteError

    Examples
    --------
    >>> xs.solve([[2, 1], [1, 3]], [3, 4])
    array([1., 1.])
    """
    return perform("solve", (a, b), (method, schedule, bandwidth, vector), engine, check)[0]


def solve_triangular(
    a: Any,
    b: Any,
    /,
    *,
    lower: bool = False,
    unit_diagonal: bool = False,
    adjoint: bool = False,
    vector: bool = False,
    out: Array | None = None,
    check: bool = True,
    engine: str = "auto",
) -> Array:
    """Solve a x = b by back or forward substitution.

    Parameters
    ----------
    a : (..., n, n) array
    b : (..., n, k) or (n,) array
    lower : bool
        Read the lower triangle of `a`, not the upper.
    unit_diagonal : bool
        Take the diagonal to be ones, without reading it.
    adjoint : bool
        Solve aᴴ x = b.
    out : array, optional
        Receives the solution, whose shape and dtype it must have. It may be `b`, and is left as it
        was if the call raises.
    vector, check, engine
        As for `solve`.

    Returns
    -------
    x : (..., n, k) or (..., n) array

    Examples
    --------
    >>> xs.solve_triangular([[2, 1], [0, 4]], [4, 8])
    array([1., 2.])
    """
    options = lower, unit_diagonal, adjoint, vector
    (x,) = perform("solve_triangular", (a, b), options, engine, check)
    if out is None:
        return x
    if backend_of(out) is None:
        raise TypeError(f"out must be an array, not a {type(out).__name__}.")
    backend = common_backend([x, out])
    wanted, found = ((tuple(y.shape), backend.dtype_name(y)) for y in (x, out))
    if wanted != found:
        raise ValueError(
            f"out has shape {found[0]} and dtype {found[1]}, but the solution has {wanted[0]} and "
            f"{wanted[1]}. Pass an array like the solution, or leave out= away."
        )
    backend.assign(out, x)
    return out


def lstsq(
    a: Any,
    b: Any,
    /,
    *,
    method: str = "householder",
    pivot: bool | None = None,
    rtol: float | None = None,
    scale: bool = True,
    vector: bool = False,
    schedule: str | None = None,
    bandwidth: tuple[int, int] | None = None,
    check: bool = True,
    engine: str = "auto",
) -> LstsqResult:
    """The shortest x that minimizes ‖a x − b‖, for any shape and rank.

    Parameters
    ----------
    a : (..., m, n) array
    b : (..., m, k) or (m,) array
    method : {"householder", "gram-schmidt", "givens"}
    pivot : bool, optional
        By default all but Givens pivot. Without pivoting it is faster, and needs full rank.
    rtol, scale
        As for `matrix_rank`. They need pivoting.
    vector, schedule, bandwidth, check, engine
        As for `solve`.

    Returns
    -------
    solution : (..., n, k) or (..., n) array
    residuals : (..., k) or (...) real array
        The sum of squares for each right-hand side.
    rank : (...) integer array
        −1 for a matrix that failed.

    Examples
    --------
    >>> fit = xs.lstsq([[1, 2, 2]], [9])
    >>> fit.solution, int(fit.rank)
    (array([1., 2., 2.]), 1)
    """
    options = method, pivot, rtol, scale, schedule, bandwidth, vector
    return LstsqResult(*perform("lstsq", (a, b), options, engine, check))


def inv(a: Any, /, *, method: str = "lu", check: bool = True, engine: str = "auto") -> Array:
    """The inverse, by solving for the identity.

    Parameters
    ----------
    a : (..., n, n) array
    method, check, engine
        As for `solve`.

    Returns
    -------
    (..., n, n) array

    Examples
    --------
    >>> xs.inv([[2, 1], [1, 1]])
    array([[ 1., -1.],
           [-1.,  2.]])
    """
    return perform("inv", (a,), (method,), engine, check)[0]


def pinv(
    a: Any, /, *, rtol: float | None = None, scale: bool = True, engine: str = "auto"
) -> Array:
    """The pseudo-inverse. It is NaN for a matrix that is not finite.

    Parameters
    ----------
    a : (..., m, n) array
    rtol, scale, engine
        As for `matrix_rank`.

    Returns
    -------
    (..., n, m) array

    Examples
    --------
    >>> xs.pinv([[3], [4]])
    array([[0.12, 0.16]])
    """
    return perform("pinv", (a,), (rtol, scale), engine)[0]
