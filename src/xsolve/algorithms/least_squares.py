"""Least squares of minimum norm at any rank, from QR with column pivoting.

Rank differs across a batch, so the rows of R beyond it are masked, not cut off.
"""

from typing import NamedTuple

from .arithmetic import divide, largest, lengths, modulus, nonzero, squared, total
from .arrays import Array, adjoint_of, counting, diagonal, identity
from .factorizations import QR, orthogonalize
from .failure import default_rtol, first_failure
from .pivoting import permute
from .setting import Setting


class Revealed(NamedTuple):
    """A pivoted QR decomposition and the rank that it reveals."""

    qr: QR
    r: Array
    """R in the caller's units, zero from row `rank` on."""
    rank: Array
    kept: Array
    """Whether each row of R is within the rank."""
    info: Array
    """Nonzero for a matrix that is not finite, whose rank is −1."""


def _rtol(setting: Setting, a: Array) -> float:
    return default_rtol(setting.xp, a) if setting.options.rtol is None else setting.options.rtol


def is_noise(setting: Setting, a: Array, sizes: Array) -> Array:
    """Whether each column, of the given length, is rounding error beside the longest."""
    return sizes <= _rtol(setting, a) * largest(setting.xp, sizes)


def reveal_rank(setting: Setting, a: Array) -> Revealed:
    xp, _, options = setting
    rtol, sizes = _rtol(setting, a), lengths(xp, a).mT
    info = first_failure(xp, ~xp.isfinite(sizes))
    if options.scale:
        noise, sizes = is_noise(setting, a, sizes) & (sizes != 0), nonzero(xp, sizes)
        a = xp.where(noise.mT, 0, divide(xp, a, sizes.mT))
    qr = orthogonalize(setting.but(pivot=True), a)

    pivots = modulus(xp, diagonal(xp, qr.packed))
    stop = first_failure(xp, ~(pivots > rtol * largest(xp, pivots[..., : min(1, qr.steps), :])))
    rank = xp.where(stop == 0, qr.steps, stop - 1)
    kept = counting(xp, a, 0, qr.steps) < rank
    r = qr.r() * permute(xp, sizes, qr.perm).mT if options.scale else qr.r()
    return Revealed(qr, xp.where(kept, r, 0), xp.where(info == 0, rank, -1), kept, info)


def minimum_norm(setting: Setting, revealed: Revealed, coordinates: Array) -> Array:
    """The shortest x whose image has the given coordinates in the kept columns of Q."""
    xp, (qr, r, rank, kept, _) = setting.xp, revealed
    k, n = r.shape[-2:]
    coordinates = xp.where(kept, coordinates, 0)
    # A dropped row of a triangle becomes the equation yᵢ = 0.
    ones = identity(xp, r, k, k)

    # With Rᴴ = Z T, the shortest solution of R x = c is Z y, where Tᴴ y = c.
    second = orthogonalize(setting.but(pivot=False), adjoint_of(xp, r))
    t = xp.where(kept, adjoint_of(xp, second.packed[..., :k, :]), ones)
    x = second.expand(setting.substitute(t, coordinates, lower=True))
    if k == n:
        # At full rank the solution is unique, and substitution finds it whatever the units.
        unique = setting.substitute(xp.where(kept, r, ones), coordinates, lower=False)
        x = xp.where(rank == n, unique, x)
    return qr.unpivot(x)


def at_any_rank(setting: Setting, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Returns the solution, the sum of squared residuals, the rank and `info`."""
    xp, revealed = setting.xp, reveal_rank(setting, a)
    coordinates, outside = revealed.qr.project(b)
    dropped = xp.where(revealed.kept, 0, coordinates)
    residuals = total(xp, squared(xp, outside)) + total(xp, squared(xp, dropped))
    return minimum_norm(setting, revealed, coordinates), residuals, revealed.rank, revealed.info


def at_full_rank(setting: Setting, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """The same without pivoting. A matrix of lower rank fails, and its rank reads −1."""
    xp, (m, n) = setting.xp, a.shape[-2:]
    if m >= n:
        qr = orthogonalize(setting, a)
        coordinates, outside = qr.project(b)
        x = qr.back_substitute(coordinates)
    else:
        bandwidth = setting.options.bandwidth
        qr = orthogonalize(setting.but(bandwidth=bandwidth and bandwidth[::-1]), adjoint_of(xp, a))
        x, outside = qr.solve(b, adjoint=True), b[..., :0, :]
    rank = xp.where(qr.info == 0, xp.zeros_like(qr.info) + min(m, n), -1)
    return x, total(xp, squared(xp, outside)), rank, qr.info
