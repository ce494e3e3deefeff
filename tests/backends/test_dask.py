"""Dask arrays stay lazy, and each chunk runs on the fused engine."""

import os
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import xsolve as xs
from matrices import close, conditioned, normal
from xsolve.calls.computation import Computation

FUNCTIONS = ["solve", "solve_triangular", "lstsq", "inv", "pinv", "det", "slogdet", "matrix_rank"]


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", [*FUNCTIONS, "lu", "qr", "cholesky"])
def test_functions_stay_lazy_and_merge_split_matrices(rng, name):
    a, b = conditioned(rng, 50, 3, 3, definite=True), normal(rng, 50, 3, 2)
    count, function = 1 + (name in FUNCTIONS[:3]), getattr(xs, name)
    with dask.config.set(scheduler=refuse):
        lazy = function(*[da.from_array(a, (20, 2, 3)), da.from_array(b, (25, 3, 1))][:count])
    expected = function(*[a, b][:count])
    for x, y in zip(*(r if isinstance(r, tuple) else [r] for r in (lazy, expected)), strict=True):
        assert (type(x), x.shape, x.dtype) == (da.Array, y.shape, y.dtype)
        np.testing.assert_allclose(x.compute(), y, atol=1e-13)


def test_operands_broadcast_and_failures_are_nan():
    a = da.from_array(np.stack([2 * np.eye(2), np.zeros((2, 2))]), (1, 2, 2))
    np.testing.assert_equal(xs.solve(a, [2, 4]).compute(), [[1, 2], [np.nan] * 2])
    close(xs.solve(a[0], da.ones((7, 2), chunks=3), vector=True).compute(), np.full((7, 2), 0.5))
    assert xs.explain(xs.inv, a)[:2] == ("dask", "fused")
    with pytest.raises(TypeError, match="does not take dask"):
        xs.lu_factor(a)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        xs.inv(a[a[:, 0, 0] > 0])


@pytest.mark.parametrize("rows", [(200,) * 40, (1, 2, 500, 3, 0, 4990, 170, 170, 2163, 1)])
def test_a_matrix_chunked_along_its_rows_is_never_put_together(rng, monkeypatch, rows):
    a, b = normal(rng, 8000, 4), normal(rng, 8000)
    a[:, 3] = a[:, 0] - a[:, 1]
    lazy, heights, run = da.from_array(a, (rows, 3)), [], Computation.run
    with dask.config.set(scheduler=refuse):
        found = [
            *xs.lstsq(lazy, da.from_array(b, 3000)),
            xs.pinv(lazy),
            xs.matrix_rank(lazy),
            *xs.qr(lazy),
        ]
        found.append(xs.lstsq(lazy[:, :3], da.from_array(b), method="givens").solution)
    monkeypatch.setattr(
        Computation, "run", lambda c, x: heights.append(x[0].shape[-2]) or run(c, x)
    )
    x, residual, rank, inverse, same_rank, q, r, by_givens = dask.compute(*found)
    close(x, np.linalg.lstsq(a, b)[0])
    close(residual, ((a @ x - b) ** 2).sum())
    close(inverse, np.linalg.pinv(a, 1e-9))
    close(q @ r, a)
    close(q.T @ q, np.eye(4))
    close(by_givens, np.linalg.lstsq(a[:, :3], b)[0])
    assert (rank, same_rank) == (3, 3)
    assert max(heights) < max(rows) + 128


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_a_cluster_matches_numpy_with_one_thread_for_each_task(rng):
    def kernels_and_helpers():
        import threading

        from xsolve.compiler import kernels

        return len(kernels._in_memory), sum(t.name == "xsolve" for t in threading.enumerate())

    a, b = normal(rng, 200_000, 3, 3) + 9 * np.eye(3), normal(rng, 200_000, 3, 1)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        mock.patch.dict(os.environ),  # A cluster leaves its thread limits there.
        LocalCluster(host="127.0.0.1", env={"XSOLVE_NUM_THREADS": "4"}, **options) as cluster,
        Client(cluster) as client,
    ):
        x = xs.solve(da.from_array(a, (50_000, 3, 3)), da.from_array(b, (50_000, 3, 1))).compute()
        kernels, helpers = zip(*client.run(kernels_and_helpers).values(), strict=True)
        fit = xs.lstsq(
            da.from_array(a[:, 0], (30_000, 3)), da.from_array(b[:, 0])
        ).solution.compute()
    close(fit, np.linalg.lstsq(a[:, 0], b[:, 0])[0])
    close(x, np.linalg.solve(a, b))
    assert (max(kernels), helpers) == (1, (0, 0))
