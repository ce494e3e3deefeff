"""Large matrices by the methods that LAPACK lacks, and tall least squares."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import xsolve as xs

from .calls import of
from .comparison import Comparison, normal


def _givens_on(threads: int, a: Any) -> Any:
    before = xs.get_num_threads()
    xs.set_num_threads(threads)
    try:
        return xs.qr(a, method="givens")
    finally:
        xs.set_num_threads(before)


def comparisons() -> Iterator[Comparison]:
    for n in (128, 256, 1024):
        yield of("qr", normal(n, n), method="givens")
    two, one = (partial(_givens_on, threads, normal(1024, 1024)) for threads in (2, 1))
    yield Comparison("qr givens 1024×1024 on two threads", [two], {"one thread": one})
    for n in (128, 256, 512):
        yield of("qr", normal(n, n), method="gram-schmidt")
    for n in (1000, 4000):
        a = np.triu(normal(n, n), -1) + 3 * n**0.5 * np.eye(n)
        yield of("solve", a, normal(n, 1), note="Hessenberg", method="givens", bandwidth=(1, n))
    for m, n in ((100_000, 5), (1_000_000, 5), (200_000, 20), (100_000, 40), (20_000, 100)):
        yield of("lstsq", normal(m, n), normal(m, 1))
    yield of("lstsq", normal(200, 2000, 6), normal(200, 2000, 1))
    yield of("lstsq", normal(20_000, 20), normal(20_000, 1), method="givens")
