"""Every operation, in both lowerings, beside the same program run by NumPy.

Each batch holds ordinary matrices and ones that fail at each step, so `info` is compared too.
"""

import numpy as np
import pytest

import xsolve as xs
from launching import launch, request_for, source_for
from matrices import DTYPES, METHODS, QR_METHODS, conditioned, normal
from xsolve.algorithms.routines import PLAIN
from xsolve.compiler import kernels
from xsolve.compiler.cpu.layouts import SHARED
from xsolve.compiler.lowering import update_fusion
from xsolve.compiler.lowering.statements import Splitter

# A function, its options, its extra rows, and whether it has a right-hand side.
PROBLEMS = [
    *(("solve", {"method": method}, 0, True) for method in METHODS),
    *(("solve_triangular", {"lower": lower}, 0, True) for lower in (False, True)),
    ("solve_triangular", {"lower": True, "unit_diagonal": True, "adjoint": True}, 0, True),
    *(("inv", {"method": method}, 0, False) for method in ("lu", "cholesky")),
    *(("det", {"method": m}, 0, False) for m in ("lu", "cholesky", "householder", "givens")),
    *(("lu", {"method": m, "pivot": p}, 0, False) for m in ("lu", "crout") for p in (False, True)),
    *(("cholesky", {"upper": upper}, 0, False) for upper in (False, True)),
    *(("qr", {"method": method}, 2, False) for method in QR_METHODS),
    *(("qr", {"method": m, "pivot": True}, 1, False) for m in ("householder", "gram-schmidt")),
    *(("lstsq", {"method": method}, 3, True) for method in QR_METHODS),
    ("lstsq", {}, -1, True),
    ("pinv", {}, 1, False),
    ("matrix_rank", {}, 1, False),
    ("slogdet", {}, 0, False),
]


def with_failures(rng, m, n, dtype):
    """One matrix for each step that can fail, and then enough to fill several groups of lanes."""
    a = conditioned(rng, n + 70, m, n, dtype=dtype, condition=3, definite=m == n)
    for step in range(min(m, n)):
        a[step] = np.eye(m, n) + a[step] / 4  # So that what remains is well conditioned.
        a[step, step], a[step, :, step] = 0, 0
    return a


def name_of(problem):
    return "-".join(map(str, (problem[0], *problem[1].values())))


@pytest.mark.parametrize("problem", PROBLEMS, ids=name_of)
@pytest.mark.sampled(4)
def test_a_kernel_computes_what_its_program_does(rng, whole, problem):
    name, options, taller, right_side = problem
    cases = [(3, True), (3, False), (13, False)]
    if whole:
        cases += [(n, False) for n in (2, 4, 5, 6, 7, 8, 9, 10, 16, 21)]
    for place, (n, unroll) in enumerate(cases, PROBLEMS.index(problem)):
        for dtype in DTYPES if whole else [DTYPES[place % 4]]:
            a = with_failures(rng, n + taller, n, dtype)
            operands = [a, normal(rng, *a.shape[:-1], 1 + place % 3, dtype=dtype)][: 1 + right_side]
            function = getattr(xs, name)
            source = source_for(function, *operands, **options)
            found = launch(kernels.cpu_kernel(source, None, unroll), operands)
            backend, task = request_for(function, *operands, **options)[:2]
            with np.errstate(all="ignore"):
                expected = task.evaluate(backend.namespace, PLAIN, operands)
            for x, y in zip(found, expected, strict=True):
                tolerance = 2000 * np.finfo(dtype).eps
                np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("problem", PROBLEMS, ids=name_of)
@pytest.mark.sampled(3)
def test_fusing_updates_changes_no_bit(rng, monkeypatch, problem):
    name, options, taller, right_side = problem
    a = normal(rng, 20, 7 + taller, 7)
    a[:10] = with_failures(rng, 7 + taller, 7, "float64")[:10]
    operands = [a, normal(rng, *a.shape[:-1], 3)][: 1 + right_side]
    source, found = source_for(getattr(xs, name), *operands, **options), []
    for side in (2, 99):
        monkeypatch.setattr(update_fusion, "_SHORTEST_SIDE", side)
        renamed = source._replace(name=f"{source.name} {side}")
        found.append(launch(kernels.cpu_kernel(renamed, None, False), operands))
    np.testing.assert_equal(*found)


def test_a_large_elimination_stores_about_half_as_many_entries():
    def stores(program):
        return sum(np.prod(s.extent) for s in Splitter(program, frozenset()).statements)

    program = source_for(xs.det, np.eye(100)).simplified()
    assert stores(update_fusion.with_fused_updates(program)) < 0.6 * stores(program)


@pytest.mark.parametrize("problem", [p for p in PROBLEMS if p[3]], ids=name_of)
@pytest.mark.sampled(3)
def test_sharing_a_matrix_changes_no_bit(rng, problem):
    name, options, taller, _ = problem
    a = conditioned(rng, 1, 9 + taller, 9, dtype="float32", definite=not taller)
    operands = np.repeat(a, 77, 0), normal(rng, 77, 9 + taller, 1, dtype="float32")
    source = source_for(getattr(xs, name), *operands, **options)
    kernel = kernels.cpu_kernel(source, None, False, (SHARED, None))
    shared = launch(kernel, [np.broadcast_to(a, operands[0].shape), operands[1]], layouts=(SHARED,))
    np.testing.assert_equal(shared, launch(kernels.cpu_kernel(source, None, False), operands))
