"""What the public functions compute, from whole operands to whole results.

A problem that can fail returns `info` last, and NaN for the matrices that did.
"""

from . import determinant, least_squares
from .arithmetic import modulus, one_norm, phase
from .arrays import (
    Array,
    adjoint_of,
    band,
    beside,
    conjugate,
    counting,
    diagonal,
    filled,
    hermitian,
    identity,
    on_diagonal,
    padded,
    rows_from,
)
from .factorizations import LU, Cholesky, factorize, orthogonalize
from .failure import unusable, void
from .setting import Setting

Results = tuple[Array, ...]


def solve(setting: Setting, a: Array, b: Array) -> Results:
    xp, routines, options = setting
    if routines.lu_solve and options.method in ("doolittle", "crout"):
        x, pivots = routines.lu_solve(xp, a, b, crout=options.method == "crout")
        info = unusable(xp, pivots)
    else:
        factors = factorize(setting, a)
        x, info = factors.solve(b), factors.info
    return void(xp, x, info), info


def solve_triangular(setting: Setting, a: Array, b: Array) -> Results:
    xp, _, options = setting
    info = unusable(xp, filled(xp, a, 0, 1) if options.unit else diagonal(xp, a))
    if options.adjoint:
        a = adjoint_of(xp, a)
    x = setting.substitute(a, b, lower=options.lower != options.adjoint, unit=options.unit)
    return void(xp, x, info), info


def inv(setting: Setting, a: Array) -> Results:
    return solve(setting, a, identity(setting.xp, a, *a.shape[-2:]))


def det(setting: Setting, a: Array) -> Results:
    return (determinant.product(setting.xp, factorize(setting, a, stored=True).pivots()),)


def slogdet(setting: Setting, a: Array) -> Results:
    return determinant.signed_size(setting.xp, factorize(setting, a, stored=True).pivots())


def lu(setting: Setting, a: Array) -> Results:
    xp, factors = setting.xp, LU.of(setting, a, True)
    p = xp.astype(counting(xp, a, 0, a.shape[-1]) == factors.perm.mT, a.dtype)
    info = factors.breakdown()
    return void(xp, p, info), factors.factor(lower=True), factors.factor(lower=False), info


def cholesky(setting: Setting, a: Array) -> Results:
    xp, factors = setting.xp, Cholesky.of(setting, a, True)
    factor = factors.lower if setting.options.lower else adjoint_of(xp, factors.lower)
    return void(xp, factor, factors.info), factors.info


def qr(setting: Setting, a: Array) -> Results:
    """Q, R and the permutation. The phases of R's diagonal move into Q."""
    xp, factors = setting.xp, orthogonalize(setting, a)
    k, n = factors.steps, a.shape[-1]
    columns = a.shape[-2] if setting.options.complete else k
    pivots = diagonal(xp, factors.packed)
    phases, sizes = phase(xp, pivots), xp.astype(modulus(xp, pivots), a.dtype)
    r = band(xp, conjugate(xp, phases) * factors.packed[..., :k, :], 0, n)
    r = xp.where(on_diagonal(xp, a, k, n), sizes, r)
    q = factors.q(columns)
    if columns > k:
        return (
            beside(xp, [q[..., :, :k] * phases.mT, rows_from(q.mT, k).mT]),
            padded(xp, r, columns),
            factors.perm,
        )
    return q * phases.mT, r, factors.perm


def lstsq(setting: Setting, a: Array, b: Array) -> Results:
    fit = least_squares.at_any_rank if setting.options.pivot else least_squares.at_full_rank
    x, residuals, rank, info = fit(setting, a, b)
    return void(setting.xp, x, info), void(setting.xp, residuals, info), rank, info


def pinv(setting: Setting, a: Array) -> Results:
    xp, revealed = setting.xp, least_squares.reveal_rank(setting, a)
    coordinates = adjoint_of(xp, revealed.qr.q(revealed.qr.steps))
    x = least_squares.minimum_norm(setting, revealed, coordinates)
    return void(xp, x, revealed.info), revealed.info


def matrix_rank(setting: Setting, a: Array) -> Results:
    return (least_squares.reveal_rank(setting, a).rank,)


def as_read(setting: Setting, a: Array) -> Array:
    """The matrix that `a` stands for, under a method that reads only part of it."""
    xp, _, options = setting
    if options.method == "cholesky":
        return hermitian(xp, a if options.lower else adjoint_of(xp, a))
    return a if options.bandwidth is None else band(xp, a, *options.bandwidth)


def factor(setting: Setting, a: Array) -> Results:
    """What a factor object keeps: ‖a‖₁ and the factorization's parts. Then the `info` to raise."""
    norm = one_norm(setting.xp, as_read(setting, a))
    factors = factorize(setting, a, stored=True)
    return norm, *factors.parts(), factors.breakdown() if isinstance(factors, LU) else factors.info
