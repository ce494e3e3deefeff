"""Functions that give a number for each matrix."""

from typing import Any, NamedTuple

from xsolve.algorithms.arrays import Array

from .calls import perform


class SlogdetResult(NamedTuple):
    sign: Array
    logabsdet: Array


def det(a: Any, /, *, method: str = "lu", engine: str = "auto") -> Array:
    """The determinant. It overflows only if its value does.

    A singular matrix gives 0. One that is not finite, or that fails Cholesky's method, gives NaN.

    Parameters
    ----------
    a : (..., n, n) array
    method : {"lu", "doolittle", "crout", "cholesky", "householder", "givens"}
    engine : {"auto", "fused", "eager", "native"}

    Returns
    -------
    (...) array

    Examples
    --------
    >>> float(xs.det([[0, 2], [3, 0]]))
    -6.0
    """
    return perform("det", (a,), (method,), engine)[0]


def slogdet(a: Any, /, *, method: str = "lu", engine: str = "auto") -> SlogdetResult:
    """The determinant's sign, and the logarithm of its absolute value.

    Parameters
    ----------
    a, method, engine
        As for `det`.

    Returns
    -------
    sign : (...) array
        Of absolute value 1; or 0 for a singular matrix.
    logabsdet : (...) real array

    Examples
    --------
    >>> sign, logabsdet = xs.slogdet([[0, 1], [1, 0]])
    >>> float(sign), float(logabsdet)
    (-1.0, 0.0)
    """
    return SlogdetResult(*perform("slogdet", (a,), (method,), engine))


def matrix_rank(
    a: Any, /, *, rtol: float | None = None, scale: bool = True, engine: str = "auto"
) -> Array:
    """The numerical rank, from QR with column pivoting; −1 for a matrix that is not finite.

    Parameters
    ----------
    a : (..., m, n) array
    rtol : float, optional
        A column counts while its diagonal entry of R exceeds `rtol` times the first.
        By default 8·√max(m, n)·eps.
    scale : bool
        Judge the columns at unit length, so that their units do not matter; one no longer than
        `rtol` times the longest counts as zero. Pass False for noise of one absolute size.
    engine : {"auto", "fused", "eager", "native"}

    Returns
    -------
    (...) integer array

    Examples
    --------
    >>> int(xs.matrix_rank([[1, 2], [2, 4]]))
    1
    """
    return perform("matrix_rank", (a,), (rtol, scale), engine)[0]
