"""Column pivoting, shared by Householder's and Gram-Schmidt's QR."""

from .arithmetic import lengths
from .arrays import Array, Namespace, columns_from
from .pivoting import exchange


def next_column(
    xp: Namespace, block: Array, pivot: bool, picks: list[Array]
) -> tuple[Array, Array]:
    """Split `block` into the column to treat next and the others.

    With `pivot` that is the longest column, and the choice is appended to `picks`.
    """
    if not pivot or block.shape[-1] == 1:
        return block[..., :, :1], columns_from(block, 1)
    picks.append(xp.argmax(lengths(xp, block), axis=-1, keepdims=True))
    column, others = exchange(xp, block.mT, picks[-1])
    return column.mT, others.mT
