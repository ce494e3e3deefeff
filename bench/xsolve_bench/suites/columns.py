"""Many right-hand sides, for one matrix, a few and many."""

from collections.abc import Iterator

import numpy as np

from .calls import of
from .comparison import Comparison, definite, normal, regular


def comparisons() -> Iterator[Comparison]:
    for n in (3, 20, 64):
        for batch, k in (
            ((), 2),
            ((), 300),
            ((), 50_000),
            ((4,), 30),
            ((4,), 5000),
            ((500,), 12),
            ((200,), 300),
        ):
            b = normal(*batch, n, k)
            yield of("solve", regular(*batch, n, n), b)
            yield of("solve_triangular", np.linalg.cholesky(definite(*batch, n, n)), b, lower=True)
