"""Banded systems, beside LAPACK on all of them joined end to end; and Cholesky updates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch

import xsolve as xs

from .comparison import Comparison, definite, normal


def _banded(count: int, n: int, half: int) -> Comparison:
    ab, b = normal(2 * half + 1, count, n), normal(count, n)
    ab[half] += 3
    for k in range(1, half + 1):
        ab[half - k, :, :k] = ab[half + k, :, -k:] = 0
    joined, long = ab.reshape(-1, count * n), b.ravel()
    if half == 1:
        ours = partial(xs.solve_tridiagonal, ab[2, :, :-1], ab[1], ab[0, :, 1:], b, vector=True)
        gtsv = partial(scipy.linalg.lapack.dgtsv, joined[2, :-1], joined[1], joined[0, 1:], long)
        return Comparison(f"solve_tridiagonal {count}×{n}", [ours], {"gtsv": lambda: gtsv()[3]})
    stacked = np.ascontiguousarray(ab.swapaxes(0, 1))
    ours = partial(xs.solve_banded, stacked, b, bandwidth=(half, half), vector=True)
    theirs = partial(scipy.linalg.solve_banded, (half, half), joined, long, check_finite=False)
    return Comparison(f"solve_banded ({half}, {half}) {count}×{n}", [ours], {"scipy": theirs})


def _anew(xp: Any, lower: Any, v: Any) -> Any:
    return xp.linalg.cholesky(lower @ lower.mT + v * v.mT)


def comparisons() -> Iterator[Comparison]:
    for count, n in ((20_000, 16), (20_000, 50), (20_000, 128), (2000, 1000), (1, 1_000_000)):
        yield _banded(count, n, 1)
    for count, n in ((20_000, 32), (2000, 500), (1, 1_000_000)):
        yield _banded(count, n, 2)
    for n in (4, 8, 16, 32):
        count = 2_000_000 // n**2
        operands = np.linalg.cholesky(definite(count, n, n)), normal(count, n, 1)
        tensors = map(torch.from_numpy, operands)
        peers = {"torch": partial(_anew, torch, *tensors), "numpy": partial(_anew, np, *operands)}
        ours = partial(xs.cholesky_update, *operands)
        yield Comparison(f"cholesky_update {count}×{n}×{n}", [ours], {**peers})
