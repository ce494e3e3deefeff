"""Joins and products that CuPy allows while a stream records a graph."""

from collections.abc import Sequence
from typing import Any

from ..protocols import Array

_MOST_JOINED = 8
"""For more small arrays, CuPy copies a table of their pointers from the host."""
_MOST_TERMS = 1 << 24


def concat(xp: Any, arrays: Sequence[Array], axis: int) -> Array:
    while len(arrays) > _MOST_JOINED:
        starts = range(0, len(arrays), _MOST_JOINED)
        arrays = [xp.concatenate(arrays[k : k + _MOST_JOINED], axis) for k in starts]
    return xp.concatenate(arrays, axis)


def matmul(a: Array, b: Array) -> Array:
    """Without cuBLAS, and a bounded number of terms at a time."""
    depth = a.shape[-1]
    step = max(1, _MOST_TERMS * depth // max(1, a.size * b.shape[-1], b.size * a.shape[-2]))
    spans = (slice(k, k + step) for k in range(0, max(depth, 1), step))
    return sum((a[..., :, span, None] * b[..., None, span, :]).sum(axis=-2) for span in spans)
