"""What `auto` picks, and what the native engine must do like the others."""

import numpy as np
import pytest

import xsolve as xs
from matrices import close, conditioned, normal
from platforms import Platform
from xsolve.compiler import kernels, llvm
from xsolve_backends.lapack import paths


def ones(*shape):
    return np.broadcast_to(1.0, shape)


@pytest.mark.parametrize(
    ("function", "shape", "options", "engine"),
    [
        (xs.inv, (16, 16), {}, "fused"),
        (xs.inv, (17, 17), {}, "native"),
        (xs.inv, (1000, 64, 64), {}, "fused"),
        (xs.inv, (1000, 129, 129), {}, "native"),
        (xs.inv, (500, 500), {"method": "givens"}, "fused"),
        (xs.lu, (500, 500), {"pivot": False}, "eager"),
        (xs.qr, (100, 4), {}, "native"),
        (xs.qr, (1000, 100, 4), {}, "fused"),
        (xs.eigh, (4, 12, 12), {}, "fused"),
        (xs.eigh, (4, 24, 24), {}, "native"),
        (xs.eigh, (8, 24, 24), {}, "fused"),
        (xs.qr_factor, (3, 3), {"engine": "eager"}, "eager"),
    ],
)
def test_explain_names_the_engine_without_computing(monkeypatch, function, shape, options, engine):
    monkeypatch.setattr(llvm, "translate", None)
    backend, chosen, reason = xs.explain(function, ones(*shape), **options)
    assert (backend, chosen) == ("numpy", engine)
    assert len(reason.split()) > 3


def test_explain_takes_only_our_functions():
    with pytest.raises(TypeError, match="engine="):
        xs.explain(np.linalg.inv, np.eye(2))


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_single_problems_of_changing_shape_compile_nothing(rng, monkeypatch, library):
    monkeypatch.setattr(llvm, "translate", None)
    for m, n in [(m, n) for m in range(2, 40, 3) for n in range(1, 19, 4) if m != n]:
        a, b = conditioned(rng, m, n), normal(rng, m)
        close(Platform(library, "auto").lstsq(a, b).solution, np.linalg.lstsq(a, b)[0])


def test_one_matrix_is_factored_once_for_a_batch_of_right_sides(rng, monkeypatch):
    shapes, solve = [], paths.solve

    def recording(a, *others):
        shapes.append(a.shape)
        return solve(a, *others)

    monkeypatch.setattr(paths, "solve", recording)
    a, b = conditioned(rng, 100, 100), normal(rng, 50, 100, 1)
    close(xs.solve(a, b), np.linalg.solve(a, b))
    assert shapes == [(1, 100, 100)]


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("method", ["lu", "cholesky", "householder"])
def test_a_large_matrix_fails_alone(rng, library, method):
    on, a = Platform(library, "auto"), conditioned(rng, 4, 70, 70, definite=True)
    expected = np.linalg.inv(a[0])
    a[1, :, 9], a[1, 9], a[2, 50, 3], a[3, 69, 69] = 0, 0, np.nan, np.inf
    for batch in (a, a[:2]):
        x = on.inv(batch, method=method, check=False)
        close(x[0], expected)
        assert np.isnan(x[1:]).all()
        with pytest.raises(xs.LinAlgError) as caught:
            on.inv(batch, method=method)
        assert on.numpy(caught.value.info)[:2].tolist() == [0, 10]


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_large_determinants_and_tiny_pivots_are_right_on_lapack(library):
    on = Platform(library, "auto")
    close(on.det(np.diag([1e200] * 40 + [1e-200] * 40)), 1)
    close(on.solve(np.eye(80) * 4e-310, np.full(80, 8e-310)), np.full(80, 2))


@pytest.mark.parametrize("name", ["solve", "lstsq", "det", "qr", "slogdet", "cholesky"])
def test_a_repeated_call_repeats_its_bits(on, rng, name):
    a, b = conditioned(rng, 2, 3, 3, definite=True), normal(rng, 3)
    operands = (a, b) if name in ("solve", "lstsq") else (a,)
    first, *later = (getattr(on, name)(*operands) for _ in range(4))
    for result in later:
        np.testing.assert_equal(result, first)


def test_fifty_numbers_of_rows_share_two_kernels(rng, monkeypatch, tmp_path):
    monkeypatch.setenv("XSOLVE_CACHE_DIR", str(tmp_path))
    xs.clear_cache()
    for m in range(10, 160, 3):
        a = normal(rng, 200, m, 4)
        close(xs.lstsq(a, a[..., :1].copy()).solution[..., 0], np.eye(4)[[0] * 200])
    assert len(kernels._in_memory) == 2


@pytest.mark.parametrize(
    ("function", "operands", "options"),
    [
        (xs.solve_tridiagonal, [ones(2000)] * 4, {}),
        (xs.solve_tridiagonal, [ones(1_000_000)] * 4, {}),
        (
            xs.solve_banded,
            [ones(9, 3, 2000), ones(2000)],
            {"bandwidth": (2, 0), "method": "cholesky"},
        ),
        (xs.solve_banded, [ones(61, 2000), ones(2000)], {"bandwidth": (30, 30)}),
    ],
)
def test_explain_speaks_of_a_band_as_a_band(function, operands, options):
    reason = xs.explain(function, *operands, **options).reason
    assert ("band" in reason, "×" in reason) == (True, False)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_a_few_matrices_in_fewer_lanes_have_the_bits_of_a_batch(rng, dtype):
    a, b = normal(rng, 9, 27, 27, dtype=dtype), normal(rng, 9, 27, 1, dtype=dtype)
    whole = xs.solve(a, b, engine="fused")
    for count in (1, 2, 3, 4):
        assert np.array_equal(xs.solve(a[:count], b[:count], engine="fused"), whole[:count])
