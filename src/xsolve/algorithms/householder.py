"""QR decomposition by Householder reflections, H = 1 − τ u uᴴ with u₁ = 1.

Storage is that of LAPACK's geqrf: R on and above the diagonal, the rest of each u below it, and
the τ apart. Q = H₁ H₂ ⋯ is orthogonal to about m·eps, whatever the condition of A.
"""

from .vocabulary.arithmetic import column_scales, divide, inner, nonzero, squared, total
from .vocabulary.arrays import (
    Array,
    Namespace,
    above,
    beside,
    border,
    conjugate,
    filled,
    identity,
    is_complex,
    real_part,
    rows_from,
)
from .vocabulary.columns import next_column
from .vocabulary.pivoting import settle


def reflector(xp: Namespace, column: Array, lazy: bool) -> tuple[Array, Array, Array]:
    """Returns γ, u without its leading 1, and τ, such that Hᴴ·column = γ e₁ with γ real.

        γ = −sign(Re a₁) ‖a‖        τ = (γ − a₁) / γ        uᵢ = aᵢ / (a₁ − γ)

    The sign keeps a₁ − γ from cancelling. With `lazy`, a column that is γ e₁ already is left
    alone (τ = 0) as in LAPACK; H then jumps there, so it cannot be differentiated.
    """
    scale = column_scales(xp, column)
    scaled = column * scale
    head, tail = scaled[..., :1, :], rows_from(scaled, 1)
    tail_square = total(xp, squared(xp, tail))
    square = tail_square + squared(xp, head)
    length = xp.sqrt(nonzero(xp, square))
    gamma = xp.where(real_part(xp, head) < 0, length, -length)
    idle = square == 0
    if lazy:
        idle = xp.all(rows_from(column, 1) == 0, axis=-2, keepdims=True)
        if is_complex(xp, column):
            idle = idle & (xp.imag(head) == 0)
    tau = xp.where(idle, 0, divide(xp, gamma - head, gamma))
    # In the safe range a reciprocal cannot overflow.
    u = tail * divide(xp, xp.ones_like(head), head - gamma)
    return xp.where(idle, column[..., :1, :], xp.astype(gamma / scale, column.dtype)), u, tau


def reflect(xp: Namespace, u: Array, tau: Array, block: Array) -> tuple[Array, Array]:
    """(1 − τ u uᴴ)·block, as its first row and the rows below."""
    first, below = block[..., :1, :], rows_from(block, 1)
    weights = tau * (first + inner(xp, u, below))
    return first - weights, below - u * weights


def factor(
    xp: Namespace, a: Array, *, pivot: bool, lazy: bool
) -> tuple[Array, Array, Array, Array]:
    """Returns `packed`, the column of τ, the column permutation and its sign."""
    block, taus = a, [filled(xp, a, 0, 1)]
    picks: list[Array] = []
    gammas, reflectors, rows = [], [], []
    for _ in range(min(a.shape[-2:])):
        column, others = next_column(xp, block, pivot, picks)
        gamma, u, tau = reflector(xp, column, lazy)
        row, block = reflect(xp, u, conjugate(xp, tau), others)
        gammas.append(gamma)
        reflectors.append(u)
        taus.append(tau)
        rows.append(row.mT)
    rows, perm, sign = settle(xp, a, a.shape[-1], picks, rows)
    for gamma, u, row in reversed(list(zip(gammas, reflectors, rows, strict=True))):
        block = border(xp, beside(xp, [gamma, row.mT]), u, block)
    return block, above(xp, taus), perm, sign


def stored(packed: Array, tau: Array, k: int) -> tuple[Array, Array]:
    """The u and τ of reflection k."""
    return rows_from(packed[..., :, k : k + 1], k + 1), tau[..., k : k + 1, :]


def apply_q(xp: Namespace, packed: Array, tau: Array, b: Array, *, adjoint: bool) -> Array:
    """Q b or Qᴴ b, one reflection at a time."""
    steps = tau.shape[-2]
    if adjoint:
        finished = []
        for k in range(steps):
            u, factor = stored(packed, tau, k)
            row, b = reflect(xp, u, conjugate(xp, factor), b)
            finished.append(row)
        return above(xp, [*finished, b])
    block = rows_from(b, steps)
    for k in reversed(range(steps)):
        block = above(xp, [b[..., k : k + 1, :], block])
        block = above(xp, reflect(xp, *stored(packed, tau, k), block))
    return block


def build_q(xp: Namespace, packed: Array, tau: Array, columns: int) -> Array:
    """The first `columns` columns of Q. Going backwards, each H meets only a corner of it."""
    steps = tau.shape[-2]
    q = identity(xp, packed, packed.shape[-2] - steps, columns - steps)
    for k in reversed(range(steps)):
        u, factor = stored(packed, tau, k)
        weights = -factor * inner(xp, u, q)
        q = border(xp, beside(xp, [1 - factor, weights]), -factor * u, q + u * weights)
    return q


def determinants(xp: Namespace, tau: Array) -> Array:
    """det H of each reflection: −τ / conj(τ), or 1 where τ is zero."""
    safe = nonzero(xp, tau)
    return xp.where(tau == 0, 1, -divide(xp, safe, conjugate(xp, safe)))
