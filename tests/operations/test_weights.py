"""Weighted least squares."""

import dask.array
import mpmath
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import xsolve as xs
from matrices import DTYPES, close, normal, of_rank


def exact(a, b, w):
    """The solution and the weighted sum of squares, for one problem of full rank."""
    with mpmath.workdps(120):
        a, b, w = mpmath.matrix(a.tolist()), mpmath.matrix(b.tolist()), mpmath.diag(w.tolist())
        x = mpmath.inverse(a.T * w * a) * (a.T * w * b)
        return np.array([float(y) for y in x]), float(((b - a * x).T * w * (b - a * x))[0])


def plainly(a, b, w):
    a, b = (np.where(w[..., None] > 0, x, 0) * np.sqrt(w[..., None] * 1.0) for x in (a, b))
    x = np.linalg.pinv(a, rcond=1e-5) @ b
    return x, (abs(b - a @ x) ** 2).sum(-2)


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize(("dtype", "heavy"), [("float32", 1e12), ("float64", 1e60)])
@pytest.mark.sampled(2)
def test_a_heavy_point_costs_no_digits_wherever_it_stands(on, rng, dtype, heavy, twice):
    a, b, w = np.vander(np.arange(6) / 3 + 0.1, 2), normal(rng, 6), np.ones(6)
    w[0] = heavy
    if twice:  # Two heavy rows that contradict each other.
        a[3], w[3] = a[0], heavy / 3
    a, b, w = (np.stack([np.roll(x, k, 0) for k in range(6)]).astype(dtype) for x in (a, b, w))
    x, residuals, rank = on.lstsq(a, b, weights=on.array(w), vector=True)
    expected, tolerance = exact(a[0], b[0], w[0]), 200 * np.finfo(dtype).eps
    assert np.allclose(x, expected[0], tolerance, 0)
    assert np.allclose(residuals, expected[1], tolerance, 0)
    assert (x.dtype, rank.tolist()) == (dtype, [2] * 6)


@pytest.mark.parametrize("is_mask", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.sampled(5)
def test_any_rows_may_be_missing(on, rng, dtype, is_mask):
    m, n = (3, 4) if dtype == "complex128" else (6, 3)
    a, b = normal(rng, m + 1, m, n, dtype=dtype), normal(rng, m + 1, m, 2, dtype=dtype)
    kept = rng.permuted(np.arange(m) < np.arange(m + 1)[:, None], axis=1)
    w = kept if is_mask else (kept * rng.uniform(0.5, 4, kept.shape)).astype(a.real.dtype)
    a[~kept], b[~kept] = np.nan, np.inf
    x, residuals, rank = on.lstsq(a, b, weights=on.array(w))
    expected = plainly(a, b, w)
    close(x, expected[0].astype(dtype))
    close(residuals + 1, expected[1].astype(residuals.dtype) + 1)
    assert (rank.tolist(), abs(x[0]).max()) == ([min(k, n) for k in range(m + 1)], 0)


def test_the_rank_does_not_depend_on_the_weights(on, rng):
    a, b, w = of_rank(rng, 9, 6, 3, 2), normal(rng, 9, 6, 2), 10 ** rng.uniform(-1, 1, (9, 6))
    close(on.lstsq(a, b, weights=on.array(w))[0], plainly(a, b, w)[0], 3000)
    assert set(on.lstsq(a, b, weights=on.array(w**40))[2].tolist()) == {2}


@pytest.mark.parametrize("m", [6, 5000])
def test_a_bad_weight_fails_its_problem_alone(rng, m):
    a, b, w = normal(rng, m, 2), normal(rng, m), np.ones((4, m))
    w[1:, 2] = -1, np.nan, np.inf
    x, _, rank = xs.lstsq(a, b, weights=w, check=False)
    close(x[0], np.linalg.lstsq(a, b)[0])
    assert (np.isnan(x[1:]).all(), rank.tolist()) == (True, [2, -1, -1, -1])
    with pytest.raises(xs.LinAlgError, match="weight that is negative"):
        xs.lstsq(a, b, weights=w)


@pytest.mark.parametrize("engine", ["auto", "native", "eager", "dask"])
def test_tall_matrices_and_chunks_of_rows(rng, engine):
    a, b = normal(rng, 9001, 3, dtype="float32"), normal(rng, 9001, dtype="float32") + 1
    w = rng.uniform(0, 1, 9001).astype("float32")
    w[[70, 8000]], w[2000:4100], b[2000:4100], a[8000] = 1e14, 0, np.nan, a[70]
    rows = np.flatnonzero(w)
    light = np.sqrt(np.where(w < 2, w, 0))[rows, None] * np.c_[a, b][rows].astype(float)
    stand_in = np.r_[np.linalg.qr(light, mode="r"), np.c_[a, b][[70, 8000]]]
    expected = exact(stand_in[:, :3], stand_in[:, 3], np.r_[np.ones(4), w[[70, 8000]]])
    if engine == "dask":
        a, b, w = (dask.array.from_array(x, (1000, -1)[: x.ndim]) for x in (a, b, w))
    x, residuals, rank = xs.lstsq(a, b, weights=w, engine=engine.replace("dask", "auto"))
    assert np.allclose(x, expected[0], 1e-4, 1e-5)
    assert (np.isclose(residuals, expected[1], 1e-4), int(rank)) == (True, 3)


@pytest.mark.parametrize(
    "options", [{"method": "givens"}, {"pivot": False}, {"rtol": np.full(5, 1e-9)}]
)
def test_other_methods_and_tolerances(rng, options):
    a, b, w = normal(rng, 5, 6, 2), normal(rng, 5, 6, 1), rng.uniform(1, 9, 6)
    close(xs.lstsq(a, b, weights=w, **options)[0], plainly(a, b, w)[0])
    rank = xs.lstsq(a, b, weights=np.arange(6) == 3, check=False, **options).rank
    assert set(rank.tolist()) == {1 if "rtol" in options else -1}


@pytest.mark.parametrize(("m", "rank"), [(4, 3), (4, 2), (2, 2)])
@pytest.mark.sampled(3)
def test_gradients_at_constant_rank(rng, m, rank):
    arrays = [normal(rng, *x, dtype="complex128") for x in ((m, rank), (rank, 3), (m, 2))]
    operands = [torch.tensor(x, requires_grad=True) for x in (*arrays, rng.uniform(1, 3, (2, m)))]

    def function(left, right, b, w):
        return xs.lstsq(left @ right, b, weights=w, engine="eager")[:2]

    assert gradcheck(function, operands, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, operands, fast_mode=True)


def test_gradients_beside_gaps_and_heavy_rows(rng):
    a, b = normal(rng, 7, 2, dtype="float32"), normal(rng, 7, dtype="float32")
    w = np.array([1, 0, 2, 1e12, 0, 1, 3], "float32")
    a[1, 0] = b[1] = np.nan
    tracked = [torch.tensor(x, requires_grad=True) for x in (a, b, w)]
    x, residuals, _ = xs.lstsq(*tracked[:2], weights=tracked[2])
    found = torch.autograd.grad(x.sum() + residuals, tracked)
    given = [np.nan_to_num(x).astype(float) for x in (a, b, w)]
    given[0][1] = 0
    for k, gradient in enumerate(found):
        for place in np.ndindex(gradient.shape):
            values = []
            for step in (1e-6, -1e-6):
                moved = [x.copy() for x in given]
                moved[k][place] += step
                values.append(sum(map(np.sum, exact(*moved))))
            slope = (values[0] - values[1]) / 2e-6
            assert np.isclose(gradient[place], slope, 1e-3, 1e-4), (k, place)
    assert [abs(x[1]).max() for x in found] == [0, 0, 0]


def test_inside_fuse(rng):
    a, b = normal(rng, 8, 3), normal(rng, 30, 8)
    b[rng.random(b.shape) < 0.3] = np.nan
    fit = xs.fuse(lambda a, b: xs.lstsq(a, b, weights=~np.isnan(b))[0], vectors="b", engine="fused")
    close(fit(a, b), plainly(a, b[..., None], ~np.isnan(b))[0][..., 0], 3000)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (2.0, r"shape \(\.\.\., 4\)"),
        (np.ones(3), r"shape \(\.\.\., 4\)"),
        (np.ones((3, 4)), "broadcast"),
        (np.ones(4, complex), "real or boolean"),
        ("heavy", "strings"),
        (torch.ones(4), "from numpy and from torch"),
    ],
)
def test_wrong_weights_are_refused(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xs.lstsq(np.ones((2, 4, 2)), np.ones(4), weights=weights)
