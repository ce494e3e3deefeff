"""Single-precision products on a device that rounds their factors to fewer bits."""

from collections.abc import Callable

from .protocols import Array

LEADING_BITS = -(1 << 16)
"""As an int32: the sign, the exponent and 8 significant bits, which TF32 and bfloat16 both keep."""


def in_pieces(a: Array, b: Array, leading: Callable[[Array], Array]) -> Array:
    """a @ b from products whose factors are not rounded. `leading` keeps the `LEADING_BITS`.

    Doubles would do too, but some GPUs lack them, and most run them at a 32nd of the speed.
    """

    def pieces(x: Array) -> list[Array]:
        first = leading(x)
        second = leading(rest := x - first)
        return [first, second, rest - second]

    left, right = pieces(a), pieces(b)
    smallest_first = (2, 1), (1, 2), (2, 0), (0, 2), (1, 1), (1, 0), (0, 1), (0, 0)
    return sum(left[i] @ right[j] for i, j in smallest_first)
