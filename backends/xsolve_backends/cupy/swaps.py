"""LAPACK's row exchanges as a permutation, without a step for each row."""

from typing import Any

from ..protocols import Array

_PARTS = 16


def composed(xp: Any, swaps: Array, rows: Array) -> Array:
    """The order of `rows`, 0 to n − 1, after row k is swapped with row swaps[k] for each k in turn.

    Each swap is written out as a permutation, and neighbours are composed until one is left. Taking
    a sixteenth of the swaps at a time keeps that smaller than the matrices.
    """
    n, order = rows.shape[0], None
    width = -(-n // _PARTS)
    for first in range(0, n, width):
        steps, partners = rows[first : first + width, None], swaps[..., first : first + width, None]
        orders = xp.where(rows == steps, partners, xp.where(rows == partners, steps, rows))
        while (count := orders.shape[-2]) > 1:
            evens, odds = orders[..., : count - 1 : 2, :], orders[..., 1::2, :]
            pairs = xp.take_along_axis(evens, odds, axis=-1)
            orders = xp.concatenate([pairs, orders[..., count - count % 2 :, :]], axis=-2)
        own = orders[..., 0, :]
        order = own if order is None else xp.take_along_axis(order, own, axis=-1)
    return order
