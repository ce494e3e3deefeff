"""Functions that decompose matrices: into arrays, or into a factor object."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from xsolve.algorithms import schedules
from xsolve.algorithms.arrays import Array
from xsolve.algorithms.schedules import Rotation

from .calls import perform
from .factors import LU, QR, Cholesky
from .options import band_limits, one_of, whole_number


class LUResult(NamedTuple):
    P: Array
    L: Array
    U: Array


class QRResult(NamedTuple):
    Q: Array
    R: Array


class PivotedQRResult(NamedTuple):
    Q: Array
    R: Array
    perm: Array


def lu(
    a: Any,
    /,
    *,
    method: str = "doolittle",
    pivot: bool = True,
    check: bool = True,
    engine: str = "auto",
) -> LUResult:
    """The decomposition a = P L U.

    Parameters
    ----------
    a : (..., n, n) array
    method : {"doolittle", "lu", "crout"}
        Doolittle's L has a unit diagonal, and Crout's U has.
    pivot : bool
        Exchange rows. Pivoted Doolittle factors singular matrices too; the others fail on them.
    check, engine
        As for `solve`.

    Returns
    -------
    P, L, U : (..., n, n) arrays

    Examples
    --------
    >>> xs.lu([[2, 4], [1, 5]], method="crout").U
    array([[1., 2.],
           [0., 1.]])
    """
    return LUResult(*perform("lu", (a,), (method, pivot), engine, check))


def qr(
    a: Any,
    /,
    *,
    mode: str = "reduced",
    method: str = "householder",
    pivot: bool = False,
    schedule: str | None = None,
    bandwidth: tuple[int, int] | None = None,
    engine: str = "auto",
) -> Any:
    """The decomposition a = Q R, in which R's diagonal is real and not negative.

    Parameters
    ----------
    a : (..., m, n) array
    mode : {"reduced", "complete"}
        Q has k = min(m, n) columns, or k = m. Gram-Schmidt has no complete mode.
    method : {"householder", "givens", "gram-schmidt"}
        Gram-Schmidt takes a wide matrix only when pivoting.
    pivot : bool
        Take the longest remaining column at each step. Not for Givens.
    schedule, bandwidth, engine
        As for `solve`.

    Returns
    -------
    Q : (..., m, k) array
    R : (..., k, n) array
    perm : (..., n) integer array
        Only when pivoting: column j of Q R is column perm[j] of `a`.

    Examples
    --------
    >>> xs.qr([[3, 1], [4, 2]], method="givens").R
    array([[5. , 2.2],
           [0. , 0.4]])
    """
    q, r, perm = perform("qr", (a,), (method, pivot, schedule, bandwidth, mode), engine)
    return PivotedQRResult(q, r, perm) if pivot else QRResult(q, r)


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
    return perform("cholesky", (a,), (upper,), engine, check)[0]


def lu_factor(
    a: Any,
    /,
    *,
    method: str = "doolittle",
    pivot: bool = True,
    check: bool = True,
    engine: str = "auto",
) -> LU:
    """Factor once, to solve many times. The parameters are those of `lu`.

    Examples
    --------
    >>> xs.lu_factor([[2, 1], [1, 3]]).solve([3, 4])
    array([1., 1.])
    """
    return LU._of("lu_factor", a, (method, pivot), engine, check)


def qr_factor(
    a: Any,
    /,
    *,
    method: str = "householder",
    pivot: bool = False,
    schedule: str | None = None,
    bandwidth: tuple[int, int] | None = None,
    engine: str = "auto",
) -> QR:
    """Factor once, without building Q. The parameters are those of `qr`.

    Examples
    --------
    >>> xs.qr_factor([[1, 0], [1, 1], [1, 2]]).solve([1, 3, 5])
    array([1., 2.])
    """
    limits = band_limits(bandwidth)
    return QR._of("qr_factor", a, (method, pivot, schedule, limits), engine, False)


def cholesky_factor(
    a: Any, /, *, upper: bool = False, check: bool = True, engine: str = "auto"
) -> Cholesky:
    """Factor once, to solve many times. The parameters are those of `cholesky`.

    Examples
    --------
    >>> int(xs.cholesky_factor([[1, 2], [2, 1]], check=False).info)
    2
    """
    return Cholesky._of("cholesky_factor", a, (upper,), engine, check)


def givens_schedule(
    m: int, n: int, kind: str = "greedy", bandwidth: tuple[int, int] | None = None
) -> Sequence[Sequence[Rotation]]:
    """The stages of rotations that make an m×n matrix upper triangular.

    Parameters
    ----------
    m, n : int
    kind : {"greedy", "wavefront", "sequential"}
    bandwidth : (int, int), optional
        Entries more than (lower, upper) off the diagonal are zero already.

    Returns
    -------
    A sequence of stages, each a sequence of (keep, zero, column): rotate rows `keep` and `zero`
    so that entry (zero, column) vanishes. No row appears twice in a stage.

    Examples
    --------
    >>> xs.givens_schedule(4, 2)
    (((0, 2, 0), (1, 3, 0)), ((0, 1, 0), (2, 3, 1)), ((1, 2, 1),))
    """
    shape = whole_number("m", m), whole_number("n", n)
    return schedules.schedule(*shape, one_of("kind", kind, schedules.KINDS), band_limits(bandwidth))
