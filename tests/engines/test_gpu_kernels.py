"""Kernels with scratch memory, on the stand-in driver, whose threads run in a shuffled order."""

import re
import subprocess

import numpy as np
import pytest
import scipy.linalg

import stand_in
import xsolve as xs
from acceptance import THRESHOLD, residual
from matrices import DTYPES, QR_METHODS, close, conditioned, normal
from xsolve.compiler.cuda import launcher
from xsolve.engines import gpu


def adjoint(a):
    return a.mT.conj()


def _step(a, b):
    return xs.solve(a @ a.mT.conj() + a.mT.conj() @ a, np.tanh(b), check=False)


step = xs.fuse(_step, engine="fused")


def solving(method):
    def case(a, b, run):
        return residual(a, run(xs.solve, a, b, method=method), b)

    return case


def factoring(method):
    def case(a, b, run):
        q, r = run(xs.qr, a, method=method, check=None)
        return residual(q, r, a)

    return case


def fitting(a, b, run):
    return residual(a, run(xs.lstsq, a, b)[0], b)


def inverting(a, b, run):
    return residual(a, run(xs.pinv, a, check=None), np.broadcast_to(np.eye(a.shape[-1]), a.shape))


def ranking(a, b, run):
    a = np.concat([a[..., :1], a[..., :-1]], -1)
    return THRESHOLD * np.abs(run(xs.matrix_rank, a, check=None) + 1 - a.shape[-1]).max()


def updating(a, b, run):
    lower = np.linalg.cholesky(a @ adjoint(a))
    new = run(xs.cholesky_update, lower, b)
    return residual(new, adjoint(new), lower @ adjoint(lower) + b @ adjoint(b))


def fusing(a, b, run):
    return residual(
        a @ adjoint(a) + adjoint(a) @ a, run(step, a, b, check=None, engine=None), np.tanh(b)
    )


def sweeping(a, b, run):
    a = np.tril(np.triu(a, -1), 1)
    diagonals = (np.diagonal(a, k, -2, -1) for k in (-1, 0, 1))
    return residual(a, run(xs.solve_tridiagonal, *diagonals, b), b)


CASES = {f"{f.__name__}-{method}": f(method) for f in (solving, factoring) for method in QR_METHODS}
CASES |= {f.__name__: f for f in (fitting, inverting, ranking, updating, fusing, sweeping)}
SWEEP = [
    pytest.param(
        name,
        n,
        DTYPES[(i + j) % 4],
        marks=[pytest.mark.whole] * (n > 33 or (n > 9 and (i + j) % 5 > 0)),
    )
    for i, name in enumerate(CASES)
    for j, n in enumerate((9, 16, 33, 64))
]


@pytest.fixture
def run(driver, monkeypatch):
    """Calls twice, and keeps the launches and the PTX of the second call."""
    backend, launch = stand_in.backend(), launcher.Launch.__call__
    monkeypatch.setattr(backend, "buffers", [])
    monkeypatch.setattr(gpu, "MOST_THREADS", 32)

    def recording(self, *arguments):
        run.modules.append(self._ptx)
        launch(self, *arguments)

    def run(function, *operands, **options):
        options = {"check": False, "engine": "fused"} | options
        options = {k: x for k, x in options.items() if x is not None}
        for _ in range(2):
            run.modules, backend.reads, backend.uploads = [], 0, 0
            found = function(*map(backend.asarray, operands), **options)
        assert (backend.reads, backend.uploads) == (0, 0)
        for memory in backend.buffers:
            assert (np.concat([memory[: stand_in.GUARD], memory[-stand_in.GUARD :]]) == 0xA5).all()
        return tuple(map(np.asarray, found)) if isinstance(found, tuple) else np.asarray(found)

    monkeypatch.setattr(launcher.Launch, "__call__", recording)
    return run


@pytest.mark.parametrize(("name", "n", "dtype"), SWEEP)
@pytest.mark.sampled(4)
def test_it_is_at_most_two_kernels_that_assemble(run, rng, ptxas, tmp_path, name, n, dtype):
    for count in (5, 71):  # Less than a warp, and more than the grid.
        a, b = conditioned(rng, count, n, n, dtype=dtype), normal(rng, count, n, 2, dtype=dtype)
        assert CASES[name](a, b, run) < THRESHOLD
        assert len(set(run.modules)) <= 1 + (name == "inverting")
    for ptx in run.modules:
        assembles(ptxas, tmp_path, ptx)


@pytest.mark.parametrize("n", [4, 9, 33])
@pytest.mark.parametrize("name", ["solving-givens", "solving-householder", "fitting", "fusing"])
@pytest.mark.sampled(4)
def test_a_shared_matrix_is_factored_by_a_launch_of_its_own(run, rng, name, n):
    for matrices, sides in (((), (70, n, 1)), ((3, 1), (3, 37, n, 1))):
        assert CASES[name](conditioned(rng, *matrices, n, n), normal(rng, *sides), run) < THRESHOLD
        assert len(run.modules) == 2


@pytest.mark.parametrize("n", [3, 12])
def test_many_right_hand_sides_have_a_thread_each(run, rng, n):
    a, b = normal(rng, 2, 2 * n, n), normal(rng, 2, 2 * n, 50)
    a[1, 0, 0] = np.nan
    x, residuals, rank = run(xs.lstsq, a, b)[:3]
    expected = np.linalg.lstsq(a[0], b[0])
    close(x[0], expected[0])
    close(residuals[0], expected[1])
    assert (rank.tolist(), np.isnan(x[1]).all(), len(run.modules)) == ([n, -1], True, 2)


@pytest.mark.parametrize("method", ["lu", "givens", "cholesky"])
def test_a_shared_band_is_factored_by_a_launch_of_its_own(run, rng, method):
    ab, b = normal(rng, 3, 50) + np.array([[9], [0], [0]]), normal(rng, 70, 50, 1)
    x = run(xs.solve_banded, ab, b, bandwidth=(2, 0), method=method)
    if method == "cholesky":
        close(x[-1], scipy.linalg.solveh_banded(ab, b[-1], lower=True))
    else:
        close(x[-1], scipy.linalg.solve_banded((2, 0), ab, b[-1]))
    assert len(set(run.modules)) == 2
    x = run(xs.solve_tridiagonal, ab[1], ab[0], ab[2], b)
    close(x[-1], xs.solve_tridiagonal(ab[1], ab[0], ab[2], b[-1], engine="native"))
    assert len(set(run.modules)) == 2
    x = run(xs.solve_tridiagonal, ab[1], ab[0], ab[2], b, periodic=True)
    close(x, xs.solve_tridiagonal(ab[1], ab[0], ab[2], b, periodic=True, engine="native"))


def test_a_band_of_any_length_has_bounded_scratch(run, rng, monkeypatch):
    monkeypatch.setattr(gpu, "MOST_SCRATCH", 1 << 20)
    ab, b = normal(rng, 9, 4, 5000) + np.array([[0], [9], [0], [0]]), normal(rng, 9, 5000, 1)
    x = run(xs.solve_banded, ab, b, bandwidth=(2, 1))
    close(x[-1], scipy.linalg.solve_banded((2, 1), ab[-1], b[-1]))
    assert max(map(len, stand_in.backend().buffers)) <= (1 << 20) + 2 * stand_in.GUARD


@pytest.mark.parametrize("function", [xs.solve, xs.inv])
def test_a_view_that_is_not_aligned_gives_the_same_bits(run, rng, function):
    operands = [normal(rng, 50, 4, k, dtype="float32") for k in (4, 1)][
        : 1 + (function is xs.solve)
    ]
    expected, packed = run(function, *operands), run.modules
    shifted = [np.concat([x.ravel()[:1], x.ravel()])[1:].reshape(x.shape) for x in operands]
    assert run(function, *shifted).tobytes() == expected.tobytes()
    assert run.modules != packed


def assembles(ptxas, tmp_path, ptx):
    """Returns what `ptxas` says."""
    (path := tmp_path / "kernel.ptx").write_bytes(ptx)
    commands = (
        [ptxas, "-v", f"-arch=sm_{x}", path, "-o", tmp_path / "cubin"] for x in (75, 80, 90)
    )
    return "".join(
        subprocess.run(x, check=True, capture_output=True, text=True).stderr for x in commands
    )


@pytest.mark.parametrize("n", [3, pytest.param(12, marks=pytest.mark.whole)])
def test_jacobis_method_and_a_users_loops_assemble(run, rng, ptxas, tmp_path, n):
    def iterated(a, zs):
        x = xs.scan(lambda x, z: (a @ x / 9 + z, None), a[0], zs)[0]
        return xs.while_loop(lambda x: x @ x > 1, lambda x: x / 2, x, max_steps=99)

    a, zs = normal(rng, 40, n, n), normal(rng, 40, 70, n)
    fused = xs.fuse(iterated, engine="fused")
    for found, expected in (
        (lambda: run(xs.eigh, a)[0], np.linalg.eigvalsh(a)),
        (lambda: run(xs.svd, a)[1], np.linalg.svdvals(a)),
        (lambda: run(fused, a, zs, check=None, engine=None), list(map(iterated, a, zs))),
    ):
        close(found(), np.array(expected))
        assert "registers" in assembles(ptxas, tmp_path, *run.modules)


def test_a_looped_inverse_in_double_precision_spills_nothing(run, rng, ptxas, tmp_path):
    a = conditioned(rng, 2, 33, 33)
    close(run(xs.inv, a), np.linalg.inv(a))
    assert set(re.findall(r"(\d+) bytes spill", assembles(ptxas, tmp_path, *run.modules))) == {"0"}


@pytest.mark.parametrize(("n", "launches"), [(3, 3), (33, 3)])
def test_a_long_batch_takes_several_launches(run, rng, monkeypatch, n, launches):
    monkeypatch.setattr(gpu, "_MOST_IN_ALL", 1)
    a = conditioned(rng, 71, n, n)
    close(run(xs.det, a, check=None) / np.linalg.det(a), np.ones(71))
    assert len(run.modules) == launches


def test_a_shared_lu_is_not_found_again_by_each_thread(run, rng):
    a, b = conditioned(rng, 33, 33), normal(rng, 70, 33, 1)
    close(run(xs.solve, a, b), np.linalg.solve(a, b))
    assert stand_in.driver.launches[-len(run.modules)].blocks == 1 < len(run.modules)


def test_a_function_of_too_many_operands_bars_nothing(driver):
    a = stand_in.backend().asarray(np.eye(2))
    close(xs.fuse(lambda *terms: sum(terms))(*[a] * 140), 140 * np.eye(2))
    assert (xs.det(a), xs.explain(xs.det, a).engine) == (1, "fused")


def test_one_long_band_is_solved_on_the_host(driver):
    ones = stand_in.backend().asarray(np.ones(200_000))
    x = xs.solve_tridiagonal(ones, 4 * ones, ones, 6 * ones)
    assert (type(x), x[1000], driver.launches) == (type(ones), pytest.approx(1), [])
