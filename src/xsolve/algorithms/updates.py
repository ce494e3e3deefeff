"""The Cholesky factor of L Lᴴ ± v vᴴ, by rotations of each column of L against v.

A Givens rotation of two columns leaves L Lᴴ + v vᴴ as it is, and a hyperbolic one L Lᴴ − v vᴴ:

    ρ = vⱼ / Lⱼⱼ        c = √(1 − |ρ|²)        L ← (L − conj(ρ) v) / c        v ← c v − ρ L

The last formula takes the new L. That mixed form is stable, where the symmetric one is not.
"""

from . import givens
from .vocabulary.arithmetic import divide, modulus, phase
from .vocabulary.arrays import (
    Array,
    Namespace,
    Results,
    above,
    beside,
    conjugate,
    filled,
    real_part,
    rows_from,
)
from .vocabulary.loops import scan


def _add(xp: Namespace, column: Array, v: Array) -> tuple[Array, Array]:
    return givens.rotate(xp, *givens.rotation(xp, column[..., :1, :], v[..., :1, :]), column, v)


def _remove(xp: Namespace, column: Array, v: Array) -> tuple[Array, Array]:
    ratio, turn = divide(xp, v[..., :1, :], column[..., :1, :]), phase(xp, column[..., :1, :])
    size = modulus(xp, ratio)
    c = xp.sqrt((1 - size) * (1 + size))
    column = (column - conjugate(xp, ratio) * v) * divide(xp, conjugate(xp, turn), c)
    return column, c * v - (ratio * turn) * column


def update(xp: Namespace, lower: Array, vectors: Array, *, downdate: bool) -> Array:
    """What is above the diagonal stays. Where definiteness is lost, the diagonal is not finite."""
    columns, rest = (
        [lower[..., :, :0]],
        [vectors[..., :, k : k + 1] for k in range(vectors.shape[-1])],
    )
    for j in range(lower.shape[-1]):
        column = lower[..., j:, j : j + 1]
        for k, v in enumerate(rest):
            column, v = (_remove if downdate else _add)(xp, column, v)
            rest[k] = rows_from(v, 1)
        pivot = xp.astype(real_part(xp, column[..., :1, :]), lower.dtype)
        columns.append(above(xp, [lower[..., :j, j : j + 1], pivot, rows_from(column, 1)]))
    return beside(xp, columns)


def absorb(xp: Namespace, vectors: Array) -> Array:
    """The L with L Lᴴ = v vᴴ, from zero, one column of v after another."""
    n = vectors.shape[-2]

    def step(carry: Results, columns: Results, _: Array) -> tuple[Results, Results]:
        return (update(xp, carry[0], columns[0], downdate=False),), ()

    return scan(xp, step, (filled(xp, vectors, n, n),), (vectors,))[0][0]
