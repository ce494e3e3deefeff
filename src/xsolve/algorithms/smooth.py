"""Each problem in a form that automatic differentiation can follow, to any order.

A method may have kinks where its problem has none: a Givens rotation of two zeros, a skipped
reflection, a zero pivot in a determinant. Differentiating there would give wrong numbers without
a sign of it. So these functions reach the same results by methods that are smooth wherever the
problem is. They supply derivatives only, never the values that the caller sees.
"""

from collections.abc import Callable
from typing import NamedTuple

from . import determinant, givens, least_squares, members, problems
from .arithmetic import largest, lengths, modulus, one_norm, phase
from .arrays import (
    Array,
    above,
    adjoint_of,
    beside,
    columns_from,
    conjugate,
    diagonal,
    filled,
    identity,
    is_complex,
    padded,
    rows_from,
    triangle,
)
from .factorizations import QR, Givens, factorize
from .gradients import pivoted_qr, with_lu
from .lu import factor as lu_factor
from .pivoting import permute
from .problems import Results
from .setting import Setting


class Point(NamedTuple):
    """Where the derivative is taken."""

    a: Array
    b: Array
    """None where there is no right-hand side."""
    parts: Results
    """Stored factors of a, as constants."""
    results: Results
    """The problem's results, as constants."""
    constant: Callable[[Array], Array]
    """Stops differentiation."""


def matrix(setting: Setting, a: Array, constant: Callable[[Array], Array]) -> Array:
    """`a` as the method reads it. A Hermitian matrix varies with the Hermitian part of `a`."""
    xp, read = setting.xp, problems.as_read(setting, a)
    if setting.options.method != "cholesky":
        return read
    a = xp.where(xp.isfinite(a), a, 0)
    change = (a + adjoint_of(xp, a)) * 0.5
    return constant(read) + (change - constant(change))


def _with_householder(setting: Setting) -> Setting:
    return setting.but(method="householder", bandwidth=None)


def solve(setting: Setting, at: Point) -> Results:
    xp, a = setting.xp, at.a
    a = adjoint_of(xp, a) if setting.options.adjoint else a
    if a.shape[-2] == a.shape[-1]:
        return problems.solve(with_lu(setting), a, at.b)
    return least_squares.at_full_rank(_with_householder(setting).but(pivot=False), a, at.b)[:1]


def solve_triangular(setting: Setting, at: Point) -> Results:
    a = triangle(setting.xp, at.a, lower=setting.options.lower, unit=setting.options.unit)
    return problems.solve_triangular(setting, a, at.b)


def inv(setting: Setting, at: Point) -> Results:
    return problems.inv(with_lu(setting), at.a)


def det(setting: Setting, at: Point) -> Results:
    """Ordering the columns by pivoted QR puts the zero pivots last. They are then nudged off zero
    by less than rounding error, which gives the derivatives of a matrix as near as any other.
    """
    xp, a = setting.xp, at.a
    qr = pivoted_qr(setting, at.constant(a))
    sizes = modulus(xp, diagonal(xp, qr.packed))
    ceiling = xp.where(largest(xp, sizes) == 0, 1, largest(xp, sizes))
    least = -largest(xp, -xp.where(sizes == 0, ceiling, sizes))
    nudge = xp.astype(least * float(xp.finfo(a.dtype).eps), a.dtype)
    a = permute(xp, a.mT, qr.perm).mT
    packed, _, sign = lu_factor(xp, a, pivot=True, crout=False, nudge=nudge)
    return (determinant.product(xp, diagonal(xp, packed)) * sign * qr.sign,)


def abs_det(setting: Setting, at: Point) -> Results:
    size = det(setting, at)[0]
    return (setting.xp.where(at.results[0] == 0, 0, modulus(setting.xp, size)),)


def slogdet(setting: Setting, at: Point) -> Results:
    return determinant.logarithm(setting.xp, *problems.slogdet(with_lu(setting), at.a))


def rcond(setting: Setting, at: Point) -> Results:
    xp = setting.xp
    return (1 / (one_norm(xp, at.a) * one_norm(xp, inv(setting, at)[0])),)


def cholesky(setting: Setting, at: Point) -> Results:
    return problems.cholesky(setting, at.a)


def _eliminated(setting: Setting, a: Array) -> tuple[Array, Array, Array]:
    """`packed`, L and U of a matrix whose rows are in their final order."""
    xp, crout = setting.xp, setting.options.method == "crout"
    packed, _, _ = setting.routines.lu(xp, a, pivot=False, crout=crout)
    lower = triangle(xp, packed, lower=True, unit=not crout)
    return packed, lower, triangle(xp, packed, lower=False, unit=crout)


def lu(setting: Setting, at: Point) -> Results:
    xp = setting.xp
    p = xp.where(xp.isnan(at.results[0]), identity(xp, at.a, *at.a.shape[-2:]), at.results[0])
    return p, *_eliminated(setting, xp.matmul(p.mT, at.a))[1:]


def _in_order(setting: Setting, at: Point, perm: Array) -> tuple[Setting, Array]:
    return setting.but(pivot=False), permute(setting.xp, at.a.mT, perm).mT


def qr(setting: Setting, at: Point) -> Results:
    xp, (setting, a) = setting.xp, _in_order(setting, at, at.results[2])
    q, r, _ = problems.qr(_with_householder(setting), a)
    if q.shape[-1] > a.shape[-1] and setting.options.method == "givens":
        # The columns that complete Q are the method's own choice.
        own = problems.qr(setting, a)[0]
        q = beside(xp, [q[..., :, : a.shape[-1]], columns_from(own, a.shape[-1])])
    return q, r


def _without_noise(setting: Setting, at: Point) -> Array:
    """Columns that count as zero are zero, but still vary."""
    xp, a = setting.xp, at.a
    if not (setting.options.pivot and setting.options.scale):
        return a
    noise = least_squares.is_noise(setting, a, lengths(xp, at.constant(a)).mT)
    return xp.where(noise.mT, a - at.constant(a), a)


def _at_constant_rank(setting: Setting, at: Point) -> Array:
    """`a`, varying only in the directions that keep its rank, as the gradient rules have it.

    Pivoted QR alone would let the other directions act through the columns that it happens to
    keep. a a⁺ a is a with those directions removed.
    """
    xp, a = setting.xp, _without_noise(setting, at)
    if not setting.options.pivot:
        return a
    m, n = a.shape[-2:]
    p, _ = problems.pinv(setting, a)
    kept = xp.matmul(a, xp.matmul(p, a)) if m > n else xp.matmul(xp.matmul(a, p), a)
    (rank,) = problems.matrix_rank(setting, at.constant(a))
    return xp.where(rank == min(m, n), a, at.constant(a) + (kept - at.constant(kept)))


def lstsq(setting: Setting, at: Point) -> Results:
    setting = _with_householder(setting)
    return problems.lstsq(setting, _at_constant_rank(setting, at), at.b)


def pinv(setting: Setting, at: Point) -> Results:
    return problems.pinv(setting, _at_constant_rank(setting, at))


def _refactored(setting: Setting, at: Point) -> QR:
    """The stored QR decomposition again, by its own method."""
    setting, a = _in_order(setting, at, members.restore(setting, at.parts).perm)
    return factorize(setting, a, stored=True)  # type: ignore[return-value]


def _signed_qr(setting: Setting, at: Point) -> tuple[Array, Array]:
    """The reduced Q and R, with the stored decomposition's phases."""
    xp, stored = setting.xp, members.restore(setting, at.parts)
    unpivoted, a = _in_order(setting, at, stored.perm)
    q, r, _ = problems.qr(_with_householder(unpivoted), a)
    pivots = diagonal(xp, stored.packed)
    phases = phase(xp, xp.where(xp.isfinite(pivots), pivots, 1))
    if is_complex(xp, a) and isinstance(stored, Givens):
        phases = phase(xp, diagonal(xp, _refactored(setting, at).packed))
    return q * conjugate(xp, phases).mT, phases * r


def q(setting: Setting, at: Point) -> Results:
    return _signed_qr(setting, at)[:1]


def r(setting: Setting, at: Point) -> Results:
    return _signed_qr(setting, at)[1:]


def apply_q(setting: Setting, at: Point) -> Results:
    xp, b, adjoint = setting.xp, at.b, setting.options.adjoint
    reduced = _signed_qr(setting, at)[0]
    m, k = reduced.shape[-2:]
    if m == k or setting.options.method == "gram-schmidt":
        return (xp.matmul(adjoint_of(xp, reduced) if adjoint else reduced, b),)
    own = _refactored(setting, at)
    if adjoint:
        inside = xp.matmul(adjoint_of(xp, reduced), b)
        return (above(xp, [inside, rows_from(own.apply(b, True), k)]),)
    outside = above(xp, [filled(xp, b, k, b.shape[-1]), rows_from(b, k)])
    return (xp.matmul(reduced, b[..., :k, :]) + own.apply(outside, False),)


def _stored_lu(setting: Setting, at: Point) -> tuple[Array, Array, Array]:
    return _eliminated(setting, permute(setting.xp, at.a, members.restore(setting, at.parts).perm))


def lower(setting: Setting, at: Point) -> Results:
    if setting.options.method == "cholesky":
        return cholesky(setting.but(lower=True), at)[:1]
    return _stored_lu(setting, at)[1:2]


def upper(setting: Setting, at: Point) -> Results:
    return _stored_lu(setting, at)[2:]


def packed(setting: Setting, at: Point) -> Results:
    xp = setting.xp
    if setting.options.method in ("doolittle", "crout"):
        return _stored_lu(setting, at)[:1]
    own, upper = _refactored(setting, at), _signed_qr(setting, at)[1]
    if isinstance(own, Givens):
        return (givens.pack(xp, own.stages, upper, own.cosines, own.sines, own.height),)
    return (own.packed + padded(xp, upper - own.r(), own.height),)


def tau(setting: Setting, at: Point) -> Results:
    return (_refactored(setting, at).tau,)  # type: ignore[attr-defined]
