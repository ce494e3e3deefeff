"""Operands that are not packed, beside our own time on packed ones."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import xsolve as xs

from .comparison import Comparison, normal, regular


def comparisons() -> Iterator[Comparison]:
    for n in (3, 5, 8):
        count = 3_000_000 // n**2
        a, b, whole = regular(count, n, n), normal(count, n, 1), np.zeros((count, n + 1, n + 1))
        whole[:, :n, :n], whole[:, :n, n:] = a, b
        views = {
            "transposed": (a.mT.copy().mT, b),
            "sliced": (whole[:, :n, :n], whole[:, :n, n:]),
            "batch last": (np.asfortranarray(a), np.asfortranarray(b)),
        }
        for name, operands in views.items():
            packed = partial(xs.solve, a, b)
            yield Comparison(
                f"solve {n}×{n} {name}", [partial(xs.solve, *operands)], {"packed": packed}
            )
