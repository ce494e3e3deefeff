"""Tridiagonal and banded systems, and Cholesky updates."""

import tracemalloc
from itertools import product

import jax
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import xsolve as xs
from acceptance import THRESHOLD, residual
from matrices import DTYPES, adjoint, close, conditioned, normal
from platforms import Platform
from xsolve.compiler import llvm
from xsolve.compiler.cpu import host

BANDS = list(product(range(9), repeat=2))


def stored(a, lower, upper):
    """In band storage, with NaN in the corners."""
    n = a.shape[-1]
    ab = np.full((*a.shape[:-2], lower + upper + 1, n), np.nan, a.dtype)
    for t in range(max(-lower, 1 - n), min(upper + 1, n)):
        ab[..., upper - t, max(0, t) : n + min(0, t)] = a.diagonal(t, -2, -1)
    return ab


def banded(rng, count, n, lower, upper, dtype, definite=False):
    """Where there are diagonals on both sides, the main one has tiny and zero entries."""
    a = np.tril(np.triu(normal(rng, count, n, n, dtype=dtype), -lower), upper)
    if definite:
        a = a + adjoint(a)
    if definite or not (lower and upper) or n == 1:
        return a + np.eye(n, dtype=dtype) * (abs(a).sum(-1).max() + 1)
    a[::2, range(1, n, 4), range(1, n, 4)] = 0
    a[1::3, range(0, n - 1, 3), range(0, n - 1, 3)] *= 1e-12
    return a


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["lu", "givens", "cholesky"])
@pytest.mark.sampled(6)
def test_bands_pass_lapacks_ratio(on, whole, method, dtype):
    rng = np.random.default_rng([len(method), DTYPES.index(dtype)])
    bands = [band for band in BANDS if method != "cholesky" or not min(band)]
    extremes = [(0, 0), bands[-1]] if dtype == "float64" else []
    for lower, upper in bands if whole else [*extremes, bands[rng.integers(len(bands))]]:
        for n, k in ((1, 1), (2, 3), (5, 1), (23, 2))[: 3 if on.library == "strict" else 4]:
            a = banded(rng, 11, n, lower, upper, dtype, method == "cholesky")
            a = a[np.linalg.cond(a) < 0.01 / np.finfo(dtype).eps / n]
            b = normal(rng, len(a), n, k, dtype=dtype)
            x = on.solve_banded(stored(a, lower, upper), b, bandwidth=(lower, upper), method=method)
            assert residual(a, x, b) < THRESHOLD, (lower, upper, n)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.sampled(3)
def test_tridiagonal_systems_pivot_and_take_both_lengths(on, rng, dtype):
    for n in (1, 2, 3, 30):
        a, b = banded(rng, 19, n, 1, 1, dtype), normal(rng, 19, n, 2, dtype=dtype)
        a, b = (x[np.linalg.cond(a) < 1e4] for x in (a, b))
        upper, middle, lower = stored(a, 1, 1).transpose(1, 0, 2)
        x = on.solve_tridiagonal(lower[:, :-1], middle, upper[:, 1:], b)
        assert residual(a, x, b) < THRESHOLD
        assert (
            x == on.solve_tridiagonal(np.roll(lower, 1, 1), middle, np.roll(upper, -1, 1), b)
        ).all()
    assert on.solve_tridiagonal(*np.ones((3, 4, 0), dtype), np.ones(0, dtype)).shape == (4, 0)


@pytest.mark.parametrize(
    ("matrices", "sides", "columns"),
    [((), (40,), 1), ((), (), 37), ((30, 1), (3,), 2), ((3,), (3,), 20)],
)
def test_matrices_may_be_shared_and_operands_be_views(on, rng, matrices, sides, columns):
    grid = normal(rng, 9, *matrices, 3)
    lower, middle, upper = np.moveaxis(grid + np.array([0, 5, 0]), (-1, 0), (0, -1))
    a = sum(x[..., None] * np.eye(9, k=k) for k, x in ((-1, lower), (0, middle), (1, upper)))
    b = normal(rng, columns, 9, *sides[::-1]).T
    for _ in range(3):
        close(on.solve_tridiagonal(lower, middle, upper, b), np.linalg.solve(a, b))


@pytest.mark.parametrize("method", ["lu", "givens", "cholesky"])
def test_each_band_fails_alone(on, rng, method):
    a, b = banded(rng, 20, 6, 2, 2, "float64", definite=True), normal(rng, 6)
    expected, bandwidth = np.linalg.solve(a, b), (2, 0 if method == "cholesky" else 2)
    a[3, 4], a[3, :, 4], a[11, 2, 1], a[12, 5, 5] = 0, 0, np.nan, np.inf
    options = {"bandwidth": bandwidth, "method": method}
    x = on.solve_banded(stored(a, *bandwidth), b, check=False, **options)
    assert np.isnan(x[[3, 11, 12]]).all()
    close(*(np.delete(y, [3, 11, 12], 0) for y in (x, expected)))
    with pytest.raises(xs.LinAlgError, match="indices 3, 11, 12") as caught:
        on.solve_banded(stored(a, *bandwidth), b, **options)
    assert on.numpy(caught.value.info)[3] == 5


def test_a_pivot_that_is_only_rounding_error_gets_the_warning(on):
    with pytest.warns(xs.LinAlgWarning, match="rounding error"):
        on.solve_tridiagonal([1.0], [1, 1 + 2**-52], [1.0], [1.0, 2])
    close(on.solve_tridiagonal([1.0], [1e20, 2], [1e20], [1.0, 1]), [-1, 1])


def test_a_new_length_compiles_nothing(monkeypatch):
    def solve(n):
        diagonal = torch.full((9, n), 4.0, requires_grad=True)
        x = xs.solve_tridiagonal(torch.ones(n - 1), diagonal, torch.ones(n), torch.full((n,), 6.0))
        x.sum().backward()
        assert (x[0, n // 2].item(), diagonal.grad[0, n // 2].item()) == pytest.approx(
            (1, -1 / 6), abs=0.02
        )

    solve(20)
    monkeypatch.setattr(llvm, "translate", None)
    for n in (9, 21, 64, 1000):
        solve(n)


@pytest.mark.parametrize(("method", "engine"), [("lu", "native"), ("givens", "fused")])
def test_long_systems_take_memory_in_proportion_to_one(method, engine):
    ab, b = np.broadcast_to([[1.0], [4], [1]], (3, 300_000)), np.full((12, 300_000), 6.0)
    options = {"bandwidth": (1, 1), "method": method, "vector": True}
    assert xs.explain(xs.solve_banded, np.stack([ab] * 12), b, **options).engine == engine
    xs.solve_banded(np.stack([ab[:, :9]] * 2), b[:2, :9], **options)
    tracemalloc.start()
    x = xs.solve_banded(np.broadcast_to(ab, (12, 3, 300_000)), b, **options)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    close(x[:, 50:-50], np.ones((12, 299_900)))
    assert kept < x.nbytes + xs.get_num_threads() * host._MOST_KEPT + 1e6
    assert peak < x.nbytes + 20 * xs.get_num_threads() * b[0].nbytes


def test_a_wide_band_goes_to_lapack(rng):
    a, b = banded(rng, 2, 90, 30, 25, "float64"), normal(rng, 90, 1)
    assert xs.explain(xs.solve_banded, stored(a, 30, 25), b, bandwidth=(30, 25)).engine == "native"
    for method in ("lu", "givens"):
        x = Platform("torch", "auto").solve_banded(
            stored(a, 30, 25), b, bandwidth=(30, 25), method=method
        )
        assert residual(a, x, b) < THRESHOLD


@pytest.mark.without("native")
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    ("size", "count", "dtype"), [(3, 2, "complex128"), (4, 1, "float32"), (17, 3, "float64")]
)
@pytest.mark.sampled(3)
def test_an_update_and_its_downdate_return_the_factor(on, rng, upper, size, count, dtype):
    a = conditioned(rng, 9, size, size, dtype=dtype, definite=True)
    factor, v = np.linalg.cholesky(a, upper=upper), normal(rng, 9, size, count, dtype=dtype) / 3
    grown = on.cholesky_update(np.where(factor == 0, np.nan, factor), v, upper=upper)
    close(grown, np.linalg.cholesky(a + v @ adjoint(v), upper=upper))
    close(on.cholesky_update(-grown, v, upper=upper, downdate=True), factor, 3000)
    v[4] *= 100
    shrunk = on.cholesky_update(grown, v, upper=upper, downdate=True, check=False)
    assert np.isnan(shrunk).all((1, 2)).tolist() == [k == 4 for k in range(9)]
    with pytest.raises(xs.NotPositiveDefiniteError, match="index 4"):
        on.cholesky_update(grown, v, upper=upper, downdate=True)


@pytest.mark.without("native")
def test_an_update_may_start_from_zeros(on, rng):
    factor, v = np.zeros((3, 3)), normal(rng, 4, 3)
    for count in range(1, 5):
        factor = on.cholesky_update(factor, v[count - 1])
        close(factor @ factor.T, v[:count].T @ v[:count])


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize(
    ("rows", "at_once", "upper"),
    [
        ([[2, 1], [1, 3]], 1, False),
        ([[-1, 2, 0], [3, 1, 1], [0, 1, 4], [2, 2, 1]], 1, True),
        ([[1j, 2, 0, 1], [3, 1j, 1, 0], [0, 1, 4, 2j], [2, 2, 1, 5]], 2, False),
    ],
)
def test_updates_from_zeros_have_the_gradient_of_their_sum(engine, rows, at_once, upper):
    v = torch.tensor(np.array(rows) * 1.0, requires_grad=True)
    factor = torch.zeros((v.shape[1],) * 2, dtype=v.dtype)
    for part in v.split(at_once):
        factor = xs.cholesky_update(factor, part.T, upper=upper, engine=engine)
    factor.diagonal().real.log().sum().backward()
    close(v.grad.numpy(), adjoint(np.linalg.pinv(rows)))


def test_an_update_that_jumps_has_no_gradient():
    """The factor [[0, 0], [0, 1]] would become [[ε, 0], [1, 0]]."""
    v = torch.tensor([0.0, 1], requires_grad=True)
    xs.cholesky_update(torch.zeros(2, 2), v).sum().backward()
    assert v.grad.isnan().all()


def differentiable(rng, dtype):
    def tensor(*shape, shift=0):
        return torch.tensor(normal(rng, *shape, dtype=dtype) / 3 + shift, requires_grad=True)

    b, factor = tensor(2, 5, 2), tensor(2, 5, 5, shift=4 * np.eye(5))
    yield xs.solve_tridiagonal, (tensor(4), tensor(2, 5, shift=3), tensor(1, 5), b)
    yield xs.solve_tridiagonal, (tensor(5), tensor(5, shift=3), tensor(4), b)
    for method, lower, upper in [
        ("lu", 2, 1),
        ("givens", 0, 6),
        ("cholesky", 2, 0),
        ("cholesky", 0, 2),
    ]:
        options = {"bandwidth": (lower, upper), "method": method}
        ab = tensor(2, lower + upper + 1, 5, shift=4 * np.eye(lower + upper + 1)[:, [upper]])
        yield (
            lambda ab, b, options=options, **more: xs.solve_banded(ab, b, **options, **more),
            (ab, b),
        )
    yield xs.cholesky_update, (factor, b)
    yield lambda *x, **more: xs.cholesky_update(*x, upper=True, downdate=True, **more), (factor, b)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex128", marks=pytest.mark.whole)])
def test_all_three_have_derivatives_and_run_on_the_meta_device(rng, dtype):
    for function, inputs in differentiable(rng, dtype):
        assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(function, inputs, fast_mode=True)
        found = function(*(x.detach().to("meta") for x in inputs), check=False)
        assert (found.is_meta, found.shape) == (True, function(*inputs).shape)


def test_they_work_inside_fuse_and_under_jax(rng):
    def step(diagonal, v, factor):
        x = xs.solve_tridiagonal(np.ones(5), diagonal, -np.ones(5), v)
        return xs.cholesky_update(factor, x)

    operands = normal(rng, 7, 6) + 4, normal(rng, 7, 6), np.eye(6)
    expected = np.stack([step(*pair, operands[2]) for pair in zip(*operands[:2], strict=True)])
    fused = xs.fuse(step, vectors=("diagonal", "v"), engine="fused")
    close(fused(*operands), expected)
    assert gradcheck(fused, [torch.tensor(x, requires_grad=True) for x in operands], fast_mode=True)
    long = np.full(3000, 4, "float32")
    slope = jax.jit(jax.grad(lambda d: xs.solve_tridiagonal(d / 4, d, d / 4, d * 0 + 6).sum()))(
        long
    )
    assert slope[1500] == pytest.approx(-1 / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xs.solve_tridiagonal([1], [1, 2, 3], [1, 1], [1, 2, 3]), "lower.*n − 1 or n"),
        (lambda: xs.solve_tridiagonal(1, [1, 2], [1], [1, 2]), "scalar"),
        (lambda: xs.solve_tridiagonal([1], np.ones((4, 2)), [1], np.ones((4, 2))), "vector=True"),
        (lambda: xs.solve_banded(np.ones((3, 4)), np.ones(4), bandwidth=(1, 0)), "3 rows"),
        (
            lambda: xs.solve_banded(
                np.ones((3, 4)), np.ones(4), bandwidth=(1, 1), method="cholesky"
            ),
            "one triangle",
        ),
        (lambda: xs.cholesky_update(np.eye(2), np.ones(3)), r"v is \(3,\)"),
    ],
)
def test_bad_calls_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
