"""Systems that are singular to working precision warn, as do solutions lost to bad pivots."""

import warnings

import mpmath
import numpy as np
import pytest
import torch

import xsolve as xs
from matrices import DTYPES, METHODS, close, conditioned, normal
from platforms import Platform

LARGE = pytest.mark.without("threads")
SINGULAR = "rounding error"
LOST = "lost many digits"


def alarm(call, *operands, **options):
    """The message of a warning or an error, if any."""
    try:
        with warnings.catch_warnings(action="error", category=xs.LinAlgWarning):
            call(*operands, **options)
    except (xs.LinAlgError, xs.LinAlgWarning) as error:
        return str(error)
    return None


def diffusion(k, dtype="float64"):
    """With closed ends, in band storage."""
    k = np.asarray(k, dtype)
    before, after = np.insert(k, 0, 0), np.append(k, k[:1] * 0)
    return np.stack([-before, before + after, -after])


def dense(ab):
    return np.diag(ab[0, 1:], 1) + np.diag(ab[1]) + np.diag(ab[2, :-1], -1)


def stretched(rng, n):
    """Conductances on a geometric, a clustered, a polynomial or a random grid."""
    i = np.arange(1, n)
    return [
        rng.uniform(1.01, 1.1) ** -i.astype(float),
        rng.uniform(1.01, 1.07) ** i,
        1 / np.diff(np.tanh(rng.uniform(1, 4) * np.linspace(-1, 1, n))),
        i[::-1] ** rng.uniform(1, 3),
        10 ** rng.uniform(-2, 2, n - 1),
    ][rng.integers(5)]


def band_alarm(on, method, ab):
    b = np.ones(ab.shape[-1], ab.dtype)
    if method == "tridiagonal":
        return alarm(on.solve_tridiagonal, ab[2, :-1], ab[1], ab[0, 1:], b)
    if method == "cholesky":
        halves = ((ab[1:], (1, 0)), (ab[:2], (0, 1)))
        found = [alarm(on.solve_banded, x, b, bandwidth=k, method=method) for x, k in halves]
        return found[0] and found[1]
    return alarm(on.solve_banded, ab, b, bandwidth=(1, 1), method=method)


@pytest.mark.parametrize(
    "a", [[[2, 2], [2, 2]], [[5, 4, 6], [4, 4, 4], [6, 4, 8]], [[2, 2j], [-2j, 2]]]
)
@pytest.mark.parametrize("scale", [1, 2.0**-80])
@pytest.mark.sampled(3)
def test_a_singular_matrix_that_passes_choleskys_method_warns(on, a, scale):
    units = scale ** np.arange(len(a))
    a, b = np.array(a) * np.outer(units, units), np.eye(len(a))[0]
    assert alarm(on.solve, a, b, method="cholesky")
    assert alarm(on.inv, a, method="cholesky")
    assert alarm(lambda: on.cholesky_factor(a).solve(b))
    assert alarm(lambda: on.cholesky_factor(a, upper=True).inv())


@pytest.mark.parametrize("method", ["tridiagonal", "lu", "givens", "cholesky"])
@pytest.mark.parametrize(
    "grid", [[10.1, 0.1], 1.1 ** -np.arange(63.0), np.arange(16.0, 0, -1) ** 2]
)
@pytest.mark.sampled(3)
def test_diffusion_with_closed_ends_warns(on, method, grid):
    assert band_alarm(on, method, diffusion(grid))


@LARGE
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(3)
def test_the_same_as_a_dense_matrix_warns(on, method):
    a = dense(diffusion(np.arange(16.0, 0, -1) ** 2))
    assert alarm(on.solve, a, np.ones(17), method=method)
    assert alarm(on.inv, a, method=method)


@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
@pytest.mark.parametrize("method", ["tridiagonal", "lu", "givens", "cholesky"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.sampled(5)
def test_bands_on_stretched_grids_warn(rng, whole, engine, method, dtype):
    if (engine, method) == ("native", "givens"):
        engine = "auto"
    sizes = np.geomspace(3, 1000, 200 if whole or engine != "eager" else 6).astype(int)
    on = Platform("numpy", engine)
    found = [band_alarm(on, method, diffusion(stretched(rng, n), dtype)) for n in sizes]
    assert sum(map(bool, found)) >= 0.95 * len(sizes)


@pytest.mark.parametrize("engine", ["auto", "fused", "eager", "native"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(3)
def test_dense_matrices_on_stretched_grids_warn(rng, whole, engine, method):
    if engine == "native" and method in ("crout", "givens", "gram-schmidt"):
        engine = "auto"
    sizes = np.geomspace(3, 1000, 200).astype(int) if whole else [3, 20] * 10 + [150] * 2
    sizes = [n for n in sizes if engine != "fused" or n <= 128]
    on, systems = Platform("numpy", engine), [dense(diffusion(stretched(rng, n))) for n in sizes]
    found = [alarm(on.solve, a, np.ones(len(a)), method=method) for a in systems]
    assert sum(map(bool, found)) >= 0.95 * len(sizes)


def test_a_matrix_that_is_singular_by_its_zeros_warns(rng):
    """Three rows have only two columns. Elimination fills those zeros with rounding error."""
    a = normal(rng, 200, 6, 6)
    a[:, :3, 2:] = 0
    assert all(alarm(xs.solve, x, np.ones(6)) for x in a)
    assert all(alarm(xs.lu_factor(x).solve, np.ones(6)) for x in a)


BADLY_SCALED = [
    ([[10, 1e21], [1, 1]], [1, 1]),
    ([[2, 3e14, 1e14], [1, 1, 2], [1, -1, 1]], [1 / 3, 1 / 7, 1]),
    ([[1, 2], [3e-30, 1e-50]], [1, 1]),
    ([[1e-9, 1j], [1e-10, 1e-10]], [1 / 3, 1j / 7]),
]


@pytest.mark.parametrize(("a", "x"), BADLY_SCALED)
@pytest.mark.parametrize("method", ["lu", "crout", "householder", "givens"])
@pytest.mark.sampled(3)
def test_rows_in_other_units_give_the_right_answer_or_a_warning(on, a, x, method):
    a = np.array(a)
    b, rows = a @ x, abs(a).max(1, keepdims=True)
    most = 1e-7 if method in ("lu", "crout") else 2e-3
    if not alarm(on.solve, a, b, method=method):
        np.testing.assert_allclose(on.solve(a, b, method=method), x, atol=most)
    if not alarm(on.inv, a, method=method):
        close(on.inv(a, method=method) * rows.T, np.linalg.inv(a / rows), most * 1e15)
    if method in ("lu", "crout") and not alarm(on.lu_factor(a, method=method).solve, b):
        np.testing.assert_allclose(on.lu_factor(a, method=method).solve(b), x, atol=1e-7)


def test_the_warning_names_a_remedy_that_works(on):
    a, b = np.array([[10, 1e21], [1, 1]]), np.array([1e21, 2])
    assert LOST in alarm(on.solve, a, b)
    assert LOST in alarm(on.solve_tridiagonal, [1.0], [10.0, 1], [1e21], b)
    assert LOST in alarm(on.lu_factor(a).solve, b)
    close(on.lu(a).P, np.eye(2))
    close(on.solve(a / a.max(1, keepdims=True), b / a.max(1)), [1, 1])


def test_each_finding_names_its_own_matrices(rng):
    a, b = conditioned(rng, 50, 1, 2, 2), np.ones((50, 3, 2, 1))
    a[7], a[9], b[9, 1] = [[1, 1], [1, 1 + 2**-52]], [[10, 1e21], [1, 1]], [[1e21], [2]]
    b[9, ::2] = [[0], [1]]
    for solve in (xs.solve, xs.fuse(lambda a, b: xs.solve(a, b) * 2)):
        for library in (np, torch, np):
            with pytest.warns(xs.LinAlgWarning) as caught:
                solve(library.asarray(a), library.asarray(b))
            singular, lost = (str(warning.message) for warning in caught)
            assert f"3 of 150 matrices have a pivot that is only {SINGULAR}" in singular
            assert f"1 of 150 matrices has {LOST}" in lost
            assert "(9, 1)" in lost


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("engine", ["fused", "native"])
@pytest.mark.sampled(3)
def test_in_any_units_a_warning_means_a_wrong_answer_and_silence_a_right_one(rng, engine, dtype):
    eps, on = np.finfo(dtype).eps, Platform("numpy", engine)
    reach, warned = (6 if eps > 1e-10 else 20), 0
    for _ in range(300):
        a = conditioned(rng, 4, 4, dtype=dtype) * np.where(rng.random((4, 4)) < 0.3, eps, 1)
        if np.linalg.cond(a) > 30:
            continue
        rows, x = 10 ** rng.uniform(-reach, reach, (4, 1)), normal(rng, 4, 1, dtype=dtype)
        operands = (a * rows).astype(dtype), (a @ x * rows).astype(dtype)
        error = abs(on.solve(*operands, check=False) - x).max() / abs(x).max()
        if alarm(on.solve, *operands):
            warned += 1
            assert not error < eps**0.5
        else:
            assert error < 30 * eps**0.5
    assert warned > 5


@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
def test_sound_systems_in_wild_units_do_not_warn(rng, engine):
    on, n = Platform("numpy", engine), 12
    for _ in range(20):
        units = 10 ** rng.uniform(-30, 30, n)
        a = conditioned(rng, n, n, condition=1e7, definite=True) * np.outer(units, units)
        assert not alarm(on.solve, a, units, method="cholesky")
        assert not alarm(on.cholesky_factor(a).solve, units)
        assert not alarm(on.solve, conditioned(rng, n, n, condition=1e7) * units, np.ones(n))
        assert not alarm(on.solve, np.triu(np.ones((n, n))) * np.outer(units, units[::-1]), units)
        ab = diffusion(10 ** rng.uniform(-2, 2, n - 1))
        ab[1, 0] += 1
        assert not band_alarm(on, "lu", ab * units)


def test_an_ill_conditioned_system_that_is_not_singular_does_not_warn(whole):
    for n in (9, 10) if whole else [10]:
        a = 1 / (np.arange(n) + np.arange(n)[:, None] + 1)
        exact = np.array(mpmath.lu_solve(mpmath.matrix(a), mpmath.ones(n, 1)).tolist(), float)
        for method in METHODS:
            np.testing.assert_allclose(xs.solve(a, np.ones((n, 1)), method=method), exact, 1e-2)
    penalized = diffusion(np.ones(500))
    penalized[1, 0] = 1e30
    assert not any(band_alarm(xs, method, penalized) for method in ("tridiagonal", "cholesky"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_batch_in_odd_units_warns_of_its_bad_matrices_alone(rng, dtype):
    a = rng.uniform(1, 2, (300, 3, 3)) + 4 * np.eye(3)
    a[7, 2], a[200] = a[7, 0] / 3 + a[7, 1] / 7, [[1e-30, 1, 0], [1, 1, 0], [0, 0, 1]]
    units = 10.0 ** rng.uniform(-6, 6, (300, 3, 1))
    units[200] = [[1e18], [1e-15], [1]]
    with pytest.warns(xs.LinAlgWarning) as caught:
        x = xs.solve((a * units).astype(dtype), (a.sum(-1, keepdims=True) * units).astype(dtype))
    named = sorted(str(each.message).split("(")[1].split(")")[0] for each in caught)
    assert named == ["batch index 200", "batch index 7"]
    assert np.allclose(np.delete(x, [7, 200], 0), 1, atol=2e-3)


@pytest.mark.parametrize("copies", [1, 100], ids=["shared", "batch"])
@pytest.mark.parametrize(
    "a",
    [
        [  # At unit rows, a multiplier of 1,300 spreads the vanishing pivot over two.
            [23.513856887817383, -23.420141220092773, -64.17845916748047],
            [-0.00024888484040275216, 9.247643174603581e-05, -1.9734636225621216e-05],
            [769129.75, -766438.1875, -2100935.5],
        ],
        [[3e25, 1e25, 0], [3, 1 + 2**-23, 0], [0, 0, 1]],  # The squares of a row overflow.
    ],
)
def test_a_singular_matrix_in_odd_units_warns_in_any_company(a, copies):
    a, b = np.array([a] * copies, "float32"), np.ones((100, 3, 1), "float32")
    assert SINGULAR in alarm(xs.solve, a[0], b[0])
    assert SINGULAR in alarm(xs.solve, a, b)


def test_a_large_batch_warns_of_the_matrices_that_small_ones_do(rng, monkeypatch):
    a, b = normal(rng, 100_000, 3, 3), normal(rng, 100_000, 3, 1)
    a[:, 2] = 3 * a[:, 0] + a[:, 1] * 10 ** rng.uniform(-8, -2, (100_000, 1))
    units = 10 ** rng.uniform(-6, 6, b.shape)
    a, b = (a * units).astype("float32"), (b * units).astype("float32")
    solved = np.isfinite(xs.solve(a, b, check=False)).all((1, 2))
    screened = alarm(xs.solve, a[solved], b[solved])
    monkeypatch.setattr("xsolve.calls.errors._MANY_SUSPECTS", 10**9)
    assert SINGULAR in screened
    assert screened == alarm(xs.solve, a[solved], b[solved])
