"""LAPACK's acceptance test. By default a seeded part of it runs; `--whole` runs it all."""

import random
from itertools import product

import numpy as np
import pytest

import xsolve as xs
from acceptance import RIGHT_SIDES, SIZES, THRESHOLD, ratios
from matrices import DTYPES, METHODS, conditioned


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.sampled(6)
def test_ratios_stay_under_the_threshold(on, whole, method, dtype):
    cases = list(product(SIZES[1:], RIGHT_SIDES))
    if on.library == "threads":
        cases = [(1, 1), (2, 2), (3, 1)]
    elif on.library == "strict" or (on.engine in ("fused", "auto") and not whole):
        cases = cases[: -len(RIGHT_SIDES)]
    if not whole:
        cases = random.Random(method + dtype).sample(cases, 1 if on.engine == "fused" else 2)
    for n, k in cases:
        for name, ratio in ratios(on, method, n, k, dtype):
            assert ratio < THRESHOLD, (name, n, k)


@pytest.mark.parametrize("method", METHODS)
def test_size_zero_passes_too(on, method):
    a = np.ones((2, 0, 0))
    assert on.solve(a, np.ones((2, 0, 15)), method=method).shape == (2, 0, 15)
    assert on.inv(a, method=method).shape == (2, 0, 0)


@pytest.mark.parametrize("method", ["lu", "crout", "cholesky"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.sampled(2)
def test_info_names_a_zeroed_column(on, whole, rng, method, dtype):
    for n in SIZES[1:] if whole else [3]:
        columns = [0, n // 2, n - 1]
        a = conditioned(rng, 3, n, n, dtype=dtype, condition=2, definite=method == "cholesky")
        a[range(3), :, columns] = 0
        if method == "cholesky":
            a[range(3), columns] = 0
        with pytest.raises(xs.LinAlgError) as caught:
            on.solve(a, np.ones((3, n, 1), dtype), method=method)
        assert on.numpy(caught.value.info).tolist() == [column + 1 for column in columns]
