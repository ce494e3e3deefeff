"""Every operation, in both lowerings, beside the same program run by NumPy.

Each batch holds ordinary matrices and ones that fail at each step, so `info` is compared too.
"""

import numpy as np
import pytest

import xsolve as xs
from launching import launch
from matrices import DTYPES, METHODS, QR_METHODS, conditioned, normal
from xsolve.algorithms.setting import PLAIN
from xsolve.api.requests import read
from xsolve.compiler import kernels
from xsolve.engines import fused

# A function, its options, its extra rows, and whether it has a right-hand side.
PROBLEMS = [
    *(("solve", (method, None, None, False), 0, True) for method in METHODS),
    *(("solve_triangular", (lower, False, False, False), 0, True) for lower in (False, True)),
    ("solve_triangular", (True, True, True, False), 0, True),
    *(("inv", (method,), 0, False) for method in ("lu", "cholesky")),
    *(("det", (method,), 0, False) for method in ("lu", "cholesky", "householder", "givens")),
    *(("lu", (method, pivot), 0, False) for method in ("lu", "crout") for pivot in (False, True)),
    *(("cholesky", (upper,), 0, False) for upper in (False, True)),
    *(("qr", (method, False, None, None), 2, False) for method in QR_METHODS),
    *(("qr", (method, True, None, None), 1, False) for method in ("householder", "gram-schmidt")),
    *(("lstsq", (method, None, None, True, None, None, False), 3, True) for method in QR_METHODS),
    ("lstsq", ("householder", None, None, True, None, None, False), -1, True),
    ("pinv", (None, True), 1, False),
    ("matrix_rank", (None, True), 1, False),
]


def with_failures(rng, m, n, dtype):
    """One matrix for each step that can fail, and then enough to fill several groups of lanes."""
    a = conditioned(rng, n + 70, m, n, dtype=dtype, condition=3, definite=m == n)
    for step in range(min(m, n)):
        a[step] = np.eye(m, n) + a[step] / 4  # So that what remains is well conditioned.
        a[step, step], a[step, :, step] = 0, 0
    return a


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda p: "-".join(map(str, (p[0], *p[1][:2]))))
def test_a_kernel_computes_what_its_program_does(rng, whole, problem):
    name, options, taller, right_side = problem
    cases = [(3, True), (3, False), (13, False)]
    if whole:
        cases += [(n, False) for n in (2, 4, 5, 6, 7, 8, 9, 10, 16, 21)]
    for place, (n, unroll) in enumerate(cases, PROBLEMS.index(problem)):
        for dtype in DTYPES if whole else [DTYPES[place % 4]]:
            a = with_failures(rng, n + taller, n, dtype)
            operands = [a, normal(rng, *a.shape[:-1], 1 + place % 3, dtype=dtype)][: 1 + right_side]
            backend, task = read(name, operands, options, "fused")[:2]
            source = fused.source_of(task, fused.slots_of(backend, operands))
            found = launch(kernels.cpu_kernel(source, None, unroll), operands)
            with np.errstate(all="ignore"):
                expected = task.evaluate(xs.get_backend("numpy").namespace, PLAIN, *operands)
            for x, y in zip(found, expected, strict=True):
                tolerance = 2000 * np.finfo(dtype).eps
                np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)
