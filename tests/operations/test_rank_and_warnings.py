"""Right answers in any units, and a warning where an answer may be wrong."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import xsolve as xs
from matrices import adjoint, close, conditioned, normal
from platforms import Platform

LARGE = pytest.mark.without("threads")
LIBRARIES = pytest.mark.parametrize("library", ["numpy", "torch"])


def columns(*parts, dtype="float32"):
    return np.stack(np.broadcast_arrays(*parts), -1).astype(dtype)


def test_a_regression_on_prices_keeps_its_intercept(on):
    fit = on.lstsq(columns(1, [1e6, 2e6, 3e6]), np.float32([6, 7, 8]))
    np.testing.assert_allclose(fit.solution, [5, 1e-6], rtol=1e-5)
    assert fit.rank == 2


@LARGE
def test_a_parabola_over_a_thousand_keeps_its_intercept(on):
    t = np.linspace(0, 1000, 50)
    fit = on.lstsq(columns(1, t, t * t), np.float32(7 + t / 100 + (t / 500) ** 2))
    np.testing.assert_allclose(fit.solution, [7, 0.01, 4e-6], rtol=1e-3)


@LARGE
def test_a_homography_in_pixels_has_full_rank(on):
    x, y = np.array([[0, 1920, 1920, 0], [0, 0, 1080, 1080]])
    u, v = np.array([[30, 1890, 1900, 10], [20, 40, 1050, 1070]])
    rows = columns(x, y, 1, 0, 0, 0, -u * x, -u * y), columns(0, 0, 0, x, y, 1, -v * x, -v * y)
    a, b = np.concatenate(rows), np.float32([*u, *v])
    fit = on.lstsq(a, b)
    assert fit.rank == 8
    assert abs(a.astype(float) @ fit.solution - b).max() < 0.05


@LARGE
@pytest.mark.parametrize("pivot", [True, False])
@pytest.mark.sampled(3)
def test_a_million_rows_of_years_keep_their_slope(on, pivot):
    t = np.linspace(2020, 2023, 1_000_000, dtype="float32")
    fit = on.lstsq(columns(1, t), 2 * (t - 2020) + 1, pivot=pivot)
    np.testing.assert_allclose(fit.solution, [-4039, 2], rtol=1e-2)
    assert (fit.rank, on.matrix_rank(columns(1, t, 1 + t))) == (2, 2)


@LARGE
def test_timestamps_in_nanoseconds_get_a_warning_that_names_the_remedy(on):
    a, b = columns(1, 1.7e18 + 86400e9 * np.arange(30), dtype="float64"), 5.0 + np.arange(30)
    for _ in range(3):
        with pytest.warns(xs.LinAlgWarning, match='scale="all"'):
            warned = on.lstsq(a, b)
    np.testing.assert_equal(tuple(warned), tuple(on.lstsq(a, b, check=False)))
    np.testing.assert_allclose(a @ on.lstsq(a, b, scale="all").solution, b, rtol=1e-10)


@settings(max_examples=25)
@example(6.0, 1, 0, "float32", "numpy", 0.1)
@example(6.0, 3, 1, "float64", "torch", 0.1)
@example(6.0, 2, 2, "float32", "torch", 0.5)
@given(
    st.floats(1, 5),
    st.integers(1, 3),
    st.integers(0, 99),
    st.sampled_from(["float32", "float64"]),
    st.sampled_from(["numpy", "torch"]),
    st.floats(0.1, 0.6),
)
def test_regressions_keep_their_rank_and_fit_in_any_units(
    digits, count, seed, dtype, library, share
):
    on, rng, m = Platform(library, "auto"), np.random.default_rng(seed), round(10**digits)
    reach, eps = 1e6 if dtype == "float32" else 1e12, np.finfo(dtype).eps
    marked = rng.permutation(m) < np.ceil(share * m)
    units = np.array([1, 1, reach, *reach ** rng.random(count - 1)])
    a = (columns(1, marked, *rng.random((count, m)), dtype="float64") * units).astype(dtype)
    x = rng.uniform(1, 2, len(units))
    b = (a @ (x / units)).astype(dtype)
    fit = on.lstsq(a, b)
    assert fit.rank == len(x)
    np.testing.assert_allclose(fit.solution * units, x, atol=3000 * eps)
    for extra in (a[:, 0] + a[:, 1], a[:, 2] + a[:, -1], 3 * a[:, 2] - a[:, 0]):
        assert on.matrix_rank(np.column_stack([a, extra])) == len(x)
    short = (rng.random(m) * reach ** -rng.random()).astype(dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rank = on.lstsq(np.column_stack([a, short]), b).rank
    assert rank == len(x) + 1 - len(caught)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_rank_allows_for_the_rounding_of_half_precision(dtype):
    assert (
        xs.matrix_rank(torch.outer(*torch.tensor([[0.1, 0.7, 0.3], [0.9, 0.2, 1.1]])).to(dtype))
        == 1
    )
    assert xs.matrix_rank(torch.eye(300, dtype=dtype)) == 300
    nearly = torch.tensor([[1, 1], [1, 1 + torch.finfo(dtype).eps]], dtype=dtype)
    assert (xs.matrix_rank(nearly), xs.lstsq(nearly, nearly).rank) == (1, 2)
    assert xs.matrix_rank(np.outer([0.1, 0.7, 0.3], [0.9, 0.2, 1.1]).astype("float16")) == 1


@pytest.mark.parametrize("scale", [True, False, "all"])
@pytest.mark.sampled(3)
def test_atol_is_a_floor_in_the_callers_units(on, scale):
    a = np.diag([1e-3, 100, 1])
    ranks = [on.matrix_rank(a, atol=atol, scale=scale) for atol in (0, 1e-2, 10, 1e3)]
    assert ranks == [3, 2, 1, 0]
    close(on.pinv(a, atol=1e-2, scale=scale), np.diag([0, 0.01, 1]))
    close(on.lstsq(a, np.ones(3), atol=1e-2, scale=scale).solution, [0, 0.01, 1])
    # What is left of the second column is under the floor, and must not hide the third.
    assert on.matrix_rank([[1e6, 1, 1e6], [0, 1e-3, 0], [0, 0, 1.0]], atol=1e-2, scale=scale) == 2


def test_tolerances_may_differ_across_the_batch(on):
    a, tolerances = np.diag([1.0, 1e-2, 1e-4]), on.array([1e-5, 1e-3, 1e-1])
    for name in ("rtol", "atol"):
        for _ in range(3):
            assert on.matrix_rank(a, **{name: tolerances}).tolist() == [3, 2, 1]
    both = {"rtol": tolerances[:, None], "atol": [0, 0.5], "scale": False}
    fit = on.lstsq(a, np.ones(3), **both)
    assert fit.rank.tolist() == [[3, 1], [2, 1], [1, 1]]
    close(fit.solution, on.pinv(a, **both).sum(-1))


def test_bad_tolerances_are_refused():
    a = np.ones((4, 2, 2), "float32")
    assert xs.pinv(a, rtol=np.full(4, 1e-3)).dtype == a.dtype
    for options, cause in [
        ({"atol": -1}, "from 0 up"),
        ({"atol": "operand"}, "from 0 up"),
        ({"rtol": np.array([0, 0, np.nan, 0])}, "from 0 up"),
        ({"atol": np.ones(3)}, "broadcast"),
        ({"scale": "some"}, '"all"'),
    ]:
        with pytest.raises(ValueError, match=cause):
            xs.pinv(a, **options)


def alarmed(on, name, a):
    """How many matrices of a batch are named by an error or a warning."""
    operands = [a, np.ones(a.shape[-1], a.dtype)][: 1 + (name == "solve")]
    result = getattr(on, name)(*operands, check=False)
    failed = np.isnan(result).reshape(len(a), -1).any(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(on, name)(a[~failed], *operands[1:])
    return failed.sum() + sum(int(str(warning.message).split()[0]) for warning in caught)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_matrices_that_numpy_calls_singular_are_never_solved_in_silence(on, dtype):
    assert alarmed(on, "inv", np.arange(1, 10, dtype=dtype).reshape(1, 3, 3)) == 1
    assert alarmed(on, "solve", np.array([[[3, 3], [1, 1]], [[49, 1], [49, 1]]], dtype)) == 2


@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
@pytest.mark.parametrize("name", ["solve", "inv"])
@pytest.mark.sampled(3)
def test_equal_columns_or_rows_raise_or_warn(rng, name, engine):
    on, count = Platform("numpy", engine), 2000
    for n in range(3, 9):
        a = rng.integers(-9, 10, (count, n, n)) * 1.0
        first, second = np.argsort(rng.random((count, n)), 1)[:, :2].T
        a[range(count), first] = a[range(count), second]
        assert min(alarmed(on, name, x) for x in (a, a.mT.copy())) >= 0.99 * count


@pytest.mark.parametrize("n", [3, 5, 8, 20])
@pytest.mark.parametrize("name", ["solve", "inv"])
@pytest.mark.sampled(2)
def test_random_matrices_and_odd_units_raise_no_alarm(rng, name, n):
    on = Platform("numpy", "auto")
    assert alarmed(on, name, normal(rng, 100_000 if n < 20 else 5000, n, n)) == 0
    rows, others = 10 ** rng.uniform(-20, 20, (2, 5000, n, 1))
    a = conditioned(rng, 5000, n, n) * rows * others.mT
    assert alarmed(on, name, a) == alarmed(Platform("torch", "native"), name, a[:50]) == 0


def test_odd_units_are_no_cause_for_a_warning(on):
    close(on.solve([[1e20, 1e20], [1, 2]], [1.0, 1]), [-1, 1])
    close(on.inv(np.diag([1e20, 1])), np.diag([1e-20, 1]))


@pytest.mark.parametrize("method", ["lu", "crout"])
def test_the_warning_holds_in_any_units_and_names_the_matrices(on, method):
    a = np.tile(np.eye(2), (40, 1, 1))
    a[[3, 17, 30]] = [[1, 1], [1, 1 + 2**-52]]
    a[17] *= [[2.0**90, 2.0**-20], [2.0**10, 2.0**-100]]
    a[30] *= 2.0**600
    factors = on.lu_factor(a, method=method)
    assert not factors.info.any()
    for call in (
        lambda **options: on.solve(a, np.ones(2), method=method, **options),
        lambda **options: on.inv(a, method=method, **options),
        lambda **options: factors.solve(np.ones(2), **options),
        factors.inv,
    ):
        for _ in range(2):
            with pytest.warns(xs.LinAlgWarning, match=r"3 of 40.*3, 17, 30\)\.\n.*lstsq") as caught:
                x = call()
        assert caught[0].filename.endswith("platforms.py")
        np.testing.assert_equal(x, call(check=False))


@LIBRARIES
@pytest.mark.parametrize("n", [30, 200])
def test_a_large_matrix_gets_the_warning_too(rng, library, n):
    on, a = Platform(library, "auto"), normal(rng, 1, n, n)
    a[0, :, 7] = 3 * a[0, :, 2]
    assert alarmed(on, "solve", a) == alarmed(on, "inv", a) == 1


def test_warnings_and_errors_pass_through_gradients():
    a = torch.tensor([[[1, 1], [1, 1 + 2.0**-52]], [[1, 0], [0, 1]]], dtype=torch.float64)
    with pytest.warns(xs.LinAlgWarning, match="index 0"):
        torch.func.grad(lambda a: xs.inv(a).sum())(a)
    with pytest.raises(xs.SingularMatrixError, match="indices 0, 1"):
        torch.func.grad(lambda a: xs.inv(a * 0).sum())(a)
    with pytest.warns(xs.LinAlgWarning, match="index 0"):
        xs.inv(a.requires_grad_())


def test_errors_are_caught_as_pytorchs_and_as_runtime_errors():
    with pytest.raises(RuntimeError):
        xs.inv(np.zeros((2, 2)))
    with pytest.raises(torch.linalg.LinAlgError) as caught:
        xs.cholesky(-torch.eye(2))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, xs.NotPositiveDefiniteError)
    assert (type(copy), copy.info, str(copy)) == (caught.type, 1, str(caught.value))


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex64"), (5, "float64"), (40, "complex128")])
@pytest.mark.sampled(3)
def test_the_inverse_by_cholesky_is_exactly_hermitian(on, rng, n, dtype):
    a = conditioned(rng, 9, n, n, dtype=dtype, definite=True)
    for x in (on.inv(a, method="cholesky"), on.cholesky_factor(a).inv()):
        assert (x == adjoint(x)).all()
        close(x, np.linalg.inv(a))


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("shape", [(3, 8000), (3, 80_000), (2, 200_000)])
def test_wide_matrices_take_memory_in_proportion(rng, shape, engine):
    a, b = normal(rng, *shape), normal(rng, shape[0])
    xs.lstsq(a[:, :50], b)
    for solve in (lambda: xs.lstsq(a, b, engine=engine)[0], lambda: xs.pinv(a, engine=engine) @ b):
        tracemalloc.start()
        x = solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        close(x, np.linalg.lstsq(a, b)[0], 3000)
        assert peak < 10 * a.nbytes + 3e6


@pytest.mark.parametrize("method", ["lu", "crout"])
@pytest.mark.parametrize("shape", [(4, 2), (2, 4), (60, 40), (40, 60)])
@pytest.mark.sampled(3)
def test_lu_takes_tall_and_wide_matrices(on, rng, method, shape):
    a = normal(rng, 3, *shape)
    (p, lower, upper), factors = on.lu(a, method=method), on.lu_factor(a, method=method)
    close(p @ lower @ upper, a)
    assert (p == np.array([scipy.linalg.lu(x)[0] for x in a])).all()
    close(factors.L @ factors.U, np.take_along_axis(a, factors.perm[..., None], -2))
    with pytest.raises(ValueError, match=r"square.*lstsq"):
        factors.solve(np.ones(shape[0]))
    a[1, -1, -1] = np.nan
    with pytest.raises(xs.SingularMatrixError, match="index 1"):
        on.lu(a, method=method)


@pytest.mark.parametrize("method", ["householder", "givens", "gram-schmidt"])
def test_qr_gives_r_alone(on, rng, method):
    a = normal(rng, 5, 4, 3)
    close(on.qr(a, method=method, mode="r"), on.qr(a, method=method).R)
    if method != "givens":
        r, perm = on.qr(a, method=method, mode="r", pivot=True)
        ordered = np.take_along_axis(a, perm[:, None, :], -1)
        close(r.mT @ r, ordered.mT @ ordered)
