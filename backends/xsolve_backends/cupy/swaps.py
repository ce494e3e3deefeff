"""LAPACK's row exchanges as a permutation, without a step for each row."""

from typing import Any

from ..protocols import Array


def composed(xp: Any, swaps: Array, rows: Array) -> Array:
    """The order of `rows`, 0 to n − 1, after row k is swapped with row swaps[k] for each k in turn.

    Each swap is written out as a permutation, and neighbours are composed until one is left.
    """
    steps, partners = rows[:, None], swaps[..., None]
    orders = xp.where(rows == steps, partners, xp.where(rows == partners, steps, rows))
    while (count := orders.shape[-2]) > 1:
        pairs = xp.take_along_axis(orders[..., : count - 1 : 2, :], orders[..., 1::2, :], axis=-1)
        orders = xp.concatenate([pairs, orders[..., count - count % 2 :, :]], axis=-2)
    return orders[..., 0, :]
