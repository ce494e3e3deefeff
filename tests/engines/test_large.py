"""Large matrices: rotations in compiled stages, Gram-Schmidt in blocks, and tall ones as a tree."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import torch

import stand_in
import xsolve as xs
from acceptance import THRESHOLD, factoring, least_squares, square
from matrices import DTYPES, adjoint, close, conditioned, market, normal
from platforms import Platform
from xsolve.compiler import llvm

KINDS = ["greedy", "wavefront", "sequential"]


def in_band(a, lower, upper):
    return np.tril(np.triu(a, -lower), upper)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["givens", "gram-schmidt"])
@pytest.mark.sampled(4)
def test_stages_pass_lapacks_acceptance_test(rng, method, dtype):
    class OneByOne(Platform):
        def call(self, function, *operands, **options):
            found = [
                Platform.call(self, function, *one, **options)
                for one in zip(*operands, strict=True)
            ]
            if not isinstance(found[0], tuple):
                return np.stack(found)
            return type(found[0])(*map(np.stack, zip(*found, strict=True)))

    on = OneByOne("torch" if dtype == "float32" else "numpy", "auto")
    assert "stages" in xs.explain(xs.inv, np.eye(53), method=method).reason
    assert max(ratio for _, ratio in square(on, rng, method, 53, 2, dtype)) < THRESHOLD
    for shape in ((70, 37), (37, 70)):
        assert (
            max(ratio for _, ratio in least_squares(on, rng, method, *shape, 2, dtype)) < THRESHOLD
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("shape", "bandwidth", "dtype"),
    [
        ((200, 190), None, "float64"),
        ((130, 141), (40, 3), "complex128"),
        ((2, 99, 99), (1, 200), "float32"),
    ],
)
def test_stages_find_the_rotations_of_the_schedule(rng, kind, shape, bandwidth, dtype):
    a = normal(rng, *shape, dtype=dtype) + 9 * np.eye(*shape[-2:], dtype=dtype)
    read = a if bandwidth is None else in_band(a, *bandwidth)
    options = {"method": "givens", "schedule": kind, "bandwidth": bandwidth}
    factors = xs.qr_factor(np.where(read == 0, np.nan, a), engine="auto", **options)
    close(factors.Q @ factors.R, read, 3000)
    close(factors.apply_q(read, adjoint=True)[..., : min(shape[-2:]), :], factors.R, 3000)
    close(factors.apply_q(factors.apply_q(a), adjoint=True), a, 3000)
    if shape[-1] == shape[-2]:
        close(factors.slogdet().logabsdet, np.linalg.slogdet(read).logabsdet)
        close(factors.packed, xs.qr_factor(a, engine="eager", **options).packed, 3000)


def test_threads_change_no_bit_of_a_large_qr(rng):
    a, before, found = normal(rng, 300, 300), xs.get_num_threads(), []
    for count in (1, 2, 5):
        xs.set_num_threads(count)
        found.append(np.stack(xs.qr(a, method="givens")).tobytes())
    xs.set_num_threads(before)
    assert found[0] == found[1] == found[2]
    close(np.matmul(*xs.qr(a, method="givens")), a, 3000)


@pytest.mark.parametrize("order", [np.arange, lambda n: np.arange(n)[::-1], np.random.permutation])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_stage_on_a_gpu_is_two_launches_in_any_order_of_threads(rng, monkeypatch, order, dtype):
    on, a = Platform("threads", "auto"), conditioned(rng, 2, 70, 66, dtype=dtype)
    on.qr_factor(a, method="givens")  # The first use has a trial.
    monkeypatch.setattr(stand_in.driver, "order", order)
    stand_in.driver.launches.clear()
    on.qr_factor(a, method="givens")
    assert len(stand_in.driver.launches) == 2 * len(xs.givens_schedule(70, 66))
    assert max(ratio for _, ratio in factoring(on, "givens", a, 10)) < THRESHOLD
    b = normal(rng, 2, 70, 1, dtype=dtype)
    close(on.lstsq(a, b, method="givens").solution, np.linalg.pinv(a) @ b, 3000)


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_blocks_keep_the_orthogonality_of_the_modified_sweep(rng, engine):
    a = conditioned(rng, 150, 130, condition=1e10)
    q, r = xs.qr(a, method="gram-schmidt", engine=engine)
    assert abs(adjoint(q) @ q - np.eye(130)).max() < 1e10 * np.finfo(float).eps
    close(q @ r, a, 30)


TREES = [
    ("numpy", "auto", "householder", (5000, 3), "complex128"),
    ("numpy", "auto", "givens", (4097, 5), "float64"),
    ("numpy", "auto", "householder", (20, 130, 4), "float32"),
    ("numpy", "auto", "householder", (6000, 50), "float64"),
    ("torch", "fused", "householder", (2, 1026, 4), "float64"),
    ("torch", "native", "householder", (9001, 4), "complex64"),
]


@pytest.mark.parametrize(("library", "engine", "method", "shape", "dtype"), TREES, ids=str)
@pytest.mark.sampled(2)
def test_a_tree_gives_what_the_whole_matrix_would(rng, library, engine, method, shape, dtype):
    on, n = Platform(library, engine), shape[-1]
    a, b = conditioned(rng, *shape, dtype=dtype), normal(rng, *shape[:-1], 2, dtype=dtype)
    assert "tree" in xs.explain(xs.lstsq, a, b, method=method, engine=engine).reason
    for rank in (n, n - 1)[: 1 + (method != "givens")]:
        a[..., -1] = a[..., -1] if rank == n else 2 * a[..., 0]
        inverse, fit = np.linalg.pinv(a, rtol=1e-4), on.lstsq(a, b, method=method)
        close(fit.solution, inverse @ b, 3000)
        close(fit.residuals, (abs(a @ (inverse @ b) - b) ** 2).sum(-2), 3000)
        assert (fit.rank == rank).all()
        assert (on.matrix_rank(a) == rank).all()
        close(on.pinv(a), inverse, 3000)
    for x in (a, np.zeros_like(a)):
        q, r = on.qr(x, method=method)
        close(q @ r, x)
        close(adjoint(q) @ q, np.broadcast_to(np.eye(n), r.shape))
    q, r, perm = on.qr(a, pivot=True)
    close(q @ r, np.take_along_axis(a, perm[..., None, :], -1))
    close(adjoint(r := on.qr(a, mode="r")) @ r, adjoint(a) @ a)
    a[..., 77, 1] = np.nan
    with pytest.raises(xs.SingularMatrixError, match="not finite"):
        on.lstsq(a, b, method=method)


def test_a_tree_passes_lapacks_acceptance_test(rng):
    on = Platform("numpy", "auto")
    for method, dtype in (("householder", "float32"), ("givens", "float64")):
        assert (
            max(ratio for _, ratio in least_squares(on, rng, method, 150, 3, 2, dtype)) < THRESHOLD
        )


@pytest.mark.data
def test_a_collected_regression_is_fitted_by_a_tree():
    a, b = (np.tile(market(name), (11, 1)) for name in ("well1033", "well1033_rhs1"))
    assert "tree" in xs.explain(xs.lstsq, a, b).reason
    close(xs.lstsq(a, b).solution, scipy.linalg.lstsq(a[:1033], b[:1033])[0], 3000)


def test_a_tree_has_gradients(rng):
    a, b = (torch.tensor(normal(rng, 5000, k), requires_grad=True) for k in (3, 1))
    for name, count in (("lstsq", 2), ("qr", 1)):
        results = [getattr(library, name)(*(a, b)[:count])[0] for library in (xs, torch.linalg)]
        torch.testing.assert_close(*(torch.autograd.grad((x**4).sum(), a) for x in results))


@pytest.mark.parametrize("n", [5, 60])
def test_a_tall_fit_never_copies_its_matrix(rng, n):
    a, x = normal(rng, 3_000_000 // n + 1, n), normal(rng, n)
    b = a @ x
    xs.lstsq(a, b)
    tracemalloc.start()
    close(xs.lstsq(a, b).solution, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * a.nbytes


def test_new_numbers_of_rows_compile_nothing(rng, monkeypatch):
    xs.lstsq(normal(rng, 100, 30, 4), normal(rng, 100, 30, 1))
    monkeypatch.setattr(llvm, "translate", None)
    for m in (9, 17, 63, 65, 128, 129, 500, 1100):
        a, b = normal(rng, 100, m, 4), normal(rng, 100, m, 1)
        close(xs.lstsq(a, b).solution, np.linalg.pinv(a) @ b)


def test_stored_factors_of_a_million_rows_keep_single_precision():
    t = torch.linspace(2020, 2023, 1_000_000)
    x = xs.qr_factor(torch.stack([t * 0 + 1, t], 1)).solve(2 * (t - 2020) + 1)
    np.testing.assert_allclose(x, [-4039, 2], rtol=1e-2)
