"""`scan` and `while_loop` in a fused function, beside Python's own loops on each problem."""

import signal
import subprocess
import sys
import time
import tracemalloc
import warnings

import jax
import numpy as np
import pytest
import torch

import xsolve as xs
from matrices import close, normal
from platforms import Platform, jax_in_double_precision
from xsolve.compiler import llvm

PLATFORMS = ["numpy-fused", "numpy-eager", "torch-fused", "threads-fused", "jax-eager", "dask-auto"]


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """Counts the kernels that are compiled."""
    texts, translate = [], llvm.translate
    monkeypatch.setenv("XSOLVE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(llvm, "translate", lambda *x, **k: texts.append(x) or translate(*x, **k))
    return texts


def kalman(x, P, z, F, H, Q, R):
    x, P = F @ x, F @ P @ F.T + Q
    K = xs.solve(H @ P @ H.T + R, H @ P, method="cholesky").T
    return x + K @ (z - H @ x), P - K @ H @ P


def track(x, P, zs, F, H, Q, R):
    def step(state, z):
        x, P = kalman(*state, z, F, H, Q, R)
        return (x, P), (x, P)

    return xs.scan(step, (x, P), zs)[1]


def model(rng, count, length, is_shared=False):
    P = np.eye(4) if is_shared else np.eye(4) * rng.uniform(1, 2, (count, 1, 1))
    F = np.eye(4) + np.eye(4, k=2)
    return (
        normal(rng, count, 4),
        P,
        normal(rng, count, length, 2),
        F,
        np.eye(2, 4),
        np.eye(4),
        np.eye(2),
    )


def filtered(x, P, zs, F, H, Q, R):
    means, covariances = [], []
    for z in np.moveaxis(zs, -2, 0):
        x, P = x @ F.T, F @ P @ F.T + Q
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + (K @ (z - x @ H.T)[..., None])[..., 0], P - K @ H @ P
        means.append(x)
        covariances.append(np.broadcast_to(P, (*x.shape, 4)))
    return np.stack(means, 1), np.stack(covariances, 1)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize(("count", "length", "is_shared"), [(1, 1, 0), (3, 4, 0), (19, 70, 1)])
@pytest.mark.sampled(3)
def test_a_filter_gives_what_a_python_loop_does(rng, platform, count, length, is_shared):
    on, given = Platform(*platform.split("-")), model(rng, count, length, is_shared)
    with jax_in_double_precision():
        found = xs.fuse(track, vectors="x", engine=on.engine)(*map(on.array, given))
        for x, expected in zip(found, filtered(*given), strict=True):
            close(on.numpy(x), expected)


@pytest.mark.parametrize("library", [np.asarray, torch.from_numpy])
def test_outside_of_fuse_a_scan_gives_the_same(rng, library):
    given = model(rng, 1, 9)
    found = track(*(library(x[0] if k < 3 else x) for k, x in enumerate(given)))
    for x, expected in zip(found, filtered(*given), strict=True):
        assert type(x) is type(library(expected))
        close(np.asarray(x), expected[0])


def test_a_new_length_compiles_nothing_and_a_problem_has_the_same_bits_in_any_batch(rng, compiles):
    x, P, zs, *shared = model(rng, 21, 3000, is_shared=True)
    fused = xs.fuse(track, vectors="x")
    whole, before = fused(x, P, zs, *shared), len(compiles)
    for length in (2, 4, 16, 65, 1025):
        part = fused(x, P, zs[:, :length], *shared)
        assert all((u == v[:, :length]).all() for u, v in zip(part, whole, strict=True))
    assert len(compiles) == before
    alone, unshared = (
        fused(x[20], P, zs[20], *shared),
        fused(x, np.tile(P, (21, 1, 1)), zs, *shared),
    )
    assert (alone[0] == whole[0][20]).all()
    assert (unshared[0] == whole[0]).all()


def smooth(z, rate=0.5):
    return xs.scan(lambda s, v: (rate * s + v, s * v), z[0] * 0, z)[1]


TIMES = np.linspace(0, 1, 1500)
AROUND_A_SCAN = {
    "sliced": lambda z: smooth(z[1:] - z[:-1]),
    "reversed": lambda z: smooth(z[::-1])[::-1],
    "every other": lambda z: smooth(z[::2]),
    "a column": lambda z: smooth(z[:, 1]),
    "last and first": lambda z: smooth(z)[-1] * z[0] + smooth(z)[-3:-1],
    "summed": lambda z: (smooth(z) ** 2).sum() + smooth(z).mean(0),
    "row sums": lambda z: smooth(z).sum(1),
    "extremes": lambda z: smooth(z).max() - smooth(z[:, 0]).min(),
    "joined": lambda z: np.concatenate([z[-1:] * 2, smooth(z), z[:2] + 1]),
    "joined and reversed": lambda z: smooth(np.concatenate([z[-1:] * 2, smooth(z)])[::-1]),
    "scanned again": lambda z: xs.scan(
        lambda s, v: (s * 0.9 + v, s), z[0], smooth(z), reverse=True
    ),
    "centred": lambda z: smooth(z - z.mean(0)),
    "multiplied": lambda z: smooth(z @ z[:2].T).T @ z,
    "constants along it": lambda z: xs.scan(
        lambda s, v: (s + v[0] * v[1], s), z[0], (z, TIMES[: len(z)])
    ),
    "counted": lambda z: xs.scan(lambda k, v: (k + 1, (k, v[0] > 0, v * k)), 0, z),
    "matrices": lambda z: xs.scan(
        lambda s, v: (s * 0.5 + v.T, s), np.eye(2), z[:, None] * z[..., None] + z[0]
    ),
    "diagonals": lambda z: np.diagonal(
        xs.scan(lambda s, v: (s, np.outer(s, v)), z[0], z)[1], 0, 1, 2
    ),
    "series of products": lambda z: xs.scan(lambda s, v: (s, np.outer(s, v)), z[0], z)[1] @ z[:2],
    "complex": lambda z: abs(
        xs.scan(lambda s, v: (s * 0.5j + v, s), 0j, z[:, 0] + 1j * z[:, 1])[1]
    ),
    "no inputs": lambda z: xs.scan(lambda s, _: (np.cos(s), s), z[0], length=len(z)),
    "no state": lambda z: xs.scan(lambda _, v: (None, v[0] * v[1]), None, z),
    "branches": lambda z: xs.scan(lambda s, v: (s * 0.5 if v[0] > 0 else s + v, s), z[0], z),
    "a scan inside": lambda z: xs.scan(
        lambda s, v: xs.scan(lambda t, u: (np.sin(t + u), t), s, v), z[0, 0], z
    ),
    "a while inside": lambda z: xs.scan(
        lambda s, v: (xs.while_loop(lambda t: t > 1, lambda t: t / 2, s + v @ v, max_steps=9), s),
        0.0,
        z,
    ),
    "inside a while": lambda z: xs.while_loop(
        lambda r: r > 0.1, lambda r: r * 0.5 + 1e-4 * np.tanh(smooth(z, r).sum()), 0.9, max_steps=5
    ),
}


def leaves(thing):
    return jax.tree.leaves(thing)


@pytest.mark.parametrize("name", AROUND_A_SCAN)
@pytest.mark.parametrize("length", [5, 1500])
@pytest.mark.sampled(3)
def test_what_is_done_around_a_scan_stays_in_its_kernel(rng, name, length):
    function, z = AROUND_A_SCAN[name], normal(rng, 3, length, 2)
    fused = xs.fuse(function, engine="fused")
    for x, expected in zip(leaves(fused(z)), leaves(function(z[1])), strict=True):
        assert x.dtype == np.asarray(expected).dtype
        np.testing.assert_allclose(x[1], expected, rtol=1e-10, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", AROUND_A_SCAN)
@pytest.mark.sampled(3)
def test_and_has_derivatives_in_both_modes(rng, name):
    fused, z, v = xs.fuse(AROUND_A_SCAN[name]), normal(rng, 2, 70, 2), normal(rng, 2, 70, 2)

    def loss(z):
        return sum(x.sin().sum() for x in leaves(fused(z)) if x.is_floating_point())

    z, v = torch.from_numpy(z), torch.from_numpy(v)
    slope = float(loss(z + 1e-7 * v) - loss(z - 1e-7 * v)) / 2e-7
    assert float((torch.func.grad(loss)(z) * v).sum()) == pytest.approx(slope, rel=1e-4, abs=1e-6)
    if len(name) % 3 == 0:
        assert float(torch.func.jvp(loss, (z,), (v,))[1]) == pytest.approx(
            slope, rel=1e-4, abs=1e-6
        )


def test_the_gradient_of_a_filter_is_that_of_the_plain_loop_and_compiles_once(rng, compiles):
    def gradients(function, length):
        x, P, zs, F, H, Q, R = map(torch.from_numpy, model(np.random.default_rng(1), 1, length))
        loss = function(x[0], P[0], zs[0], F, H, Q.requires_grad_(), R.requires_grad_())[0].sum()
        return torch.autograd.grad(loss, (Q, R))

    fused = xs.fuse(track, vectors="x")
    expected = gradients(track, 30)
    torch.testing.assert_close(gradients(fused, 30), expected)
    before = len(compiles)
    assert gradients(fused, 2000)[0].isfinite().all()
    assert len(compiles) == before


def test_a_scan_without_steps_gives_its_state_and_no_outputs():
    def function(z):
        return xs.scan(lambda s, v: (s + v, s * v), np.ones(2), z)

    for found in (function(np.ones((0, 2))), xs.fuse(function)(np.ones((0, 2)))):
        assert (found[0].tolist(), found[1].shape) == ([1, 1], (0, 2))


def test_a_step_may_write_into_its_state_and_the_callers_array_is_kept():
    def function(x, z):
        def step(x, v):
            x += v
            return x, x

        return xs.scan(step, x, z)[1]

    x = np.zeros(2)
    for run in (function, xs.fuse(function, vectors="x")):
        assert run(x, np.ones((3, 2)))[:, 0].tolist() == [1, 2, 3]
    assert not x.any()


def test_without_outputs_a_scan_takes_no_memory_for_its_steps():
    z = np.broadcast_to(np.ones((1, 20_000, 2)), (500, 20_000, 2))
    fused = xs.fuse(lambda x, z: xs.scan(lambda s, v: (s + v, None), x, z)[0], vectors="x")
    fused(x := np.zeros((500, 2)), z)
    tracemalloc.start()
    found, peak = fused(x, z), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == 20_000).all()
    assert peak < 100_000


def heron(a, most=100):
    def step(state):
        return (state[0] + a / state[0]) / 2, state[1] + 1

    return xs.while_loop(lambda s: abs(s[0] * s[0] - a) > a * 1e-14, step, (a, 0), max_steps=most)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("most", [0, 1, 7, 10**9])
def test_each_problem_stops_by_itself_or_at_the_limit(platform, most):
    on, a = Platform(*platform.split("-")), 10.0 ** np.arange(-9, 40, 3)
    with jax_in_double_precision():
        found = xs.fuse(heron, scalars="a", engine=on.engine)(on.array(a), most)
        for x, expected in zip(found, np.transpose([heron(x, most) for x in a]), strict=True):
            np.testing.assert_allclose(on.numpy(x), expected, rtol=1e-15)


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("most", [3, 67, pytest.param(10**9, marks=pytest.mark.whole)])
@pytest.mark.sampled(2)
def test_the_derivatives_of_a_while_loop_follow_the_steps_taken(engine, most):
    a = torch.tensor([1, 0.25, 1e6, 1e50], dtype=torch.float64)

    def root(a):
        return xs.fuse(heron, scalars="a", engine=engine)(a, most)[0]

    leaves = [x.clone().requires_grad_() for x in a]
    expected = torch.stack([torch.autograd.grad(heron(x, most)[0], x)[0] for x in leaves])
    torch.testing.assert_close(
        torch.func.grad(lambda a: root(a).sum())(a), expected, atol=0, rtol=1e-9
    )
    torch.testing.assert_close(torch.func.jvp(root, (a,), (a,))[1], a * expected, atol=0, rtol=1e-9)


def test_jax_differentiates_a_generous_while_loop():
    with jax_in_double_precision():
        slope = jax.jit(jax.grad(lambda a: xs.fuse(heron, scalars="a")(a, 10**6)[0]))(16.0)
    assert float(slope) == pytest.approx(0.125)


def test_a_loop_that_a_problem_does_not_enter_does_not_run_for_it():
    def function(x):
        return xs.while_loop(lambda y: y < 9, lambda y: 2 * y, x, max_steps=10**9) if x > 0 else x

    assert xs.fuse(function, scalars="x")(np.array([-1.0, 0, 1])).tolist() == [-1, 0, 16]


def test_loops_are_compiled_and_exported_by_pytorch(rng):
    fused = xs.fuse(lambda z: heron((smooth(z) ** 2).sum())[0])

    class Module(torch.nn.Module):
        def forward(self, z):
            return fused(z)

    z = torch.from_numpy(normal(rng, 3, 80, 2)).requires_grad_()
    expected = torch.autograd.grad(fused(z).sum(), z)
    exported = torch.export.export(Module(), (z,)).module()
    for run in (exported, torch.compile(Module(), backend="aot_eager", fullgraph=True)):
        torch.testing.assert_close(torch.autograd.grad(run(z).sum(), z), expected)


def inverses(a, reverse=False):
    def step(total, matrix):
        return xs.solve(matrix, total) + xs.cholesky(np.eye(2) + np.outer(total, total))[0], None

    return xs.scan(step, np.ones(2), a, reverse=reverse)[0]


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize(("reverse", "step"), [(False, 17), (True, 60)])
def test_a_solver_that_fails_names_the_problem_and_the_step(engine, reverse, step):
    a = np.tile(4 * np.eye(2), (9, 80, 1, 1))
    a[5, [17, 60]] = 0
    with pytest.raises(
        xs.SingularMatrixError, match=f"(?s)index 5. at step {step} .*xs.solve"
    ) as caught:
        xs.fuse(inverses, ndim={"a": 3}, engine=engine)(a, reverse)
    assert caught.value.info[5] == step + 1


def test_a_solver_warns_from_inside_a_loop():
    a = np.tile(4 * np.eye(2), (9, 80, 1, 1))
    a[2, 3] = np.diag([1, 1e-30])  # It only looks suspect.
    a[5, 79] = [[1, 1], [1, 1 + 2**-52]]
    with pytest.warns(xs.LinAlgWarning, match="1 of 9 .*index 5"):
        xs.fuse(lambda a: xs.scan(lambda _, x: (None, xs.inv(x)), None, a)[1], ndim={"a": 3})(a)


def test_an_assertion_in_a_loop_counts_only_for_the_steps_taken():
    def countdown(x, limit):
        def step(x):
            assert x != 3, "three"
            return x - 1

        return xs.while_loop(lambda x: x > limit, step, x, max_steps=50)

    fused = xs.fuse(countdown, scalars=("x", "limit"))
    assert fused(np.array([3.0, 9]), 3.0).tolist() == [3, 3]
    with pytest.raises(AssertionError, match=r"(?s)three.*index 1. at step 6 "):
        fused(np.array([2.0, 9]), 0.0)


MISTAKES = {
    "shape or dtype": lambda z: xs.scan(lambda s, v: (s + v, None), z[0, 0], z),
    "float64.2,. to .*float32": lambda z: xs.scan(
        lambda s, v: (v.astype("float32"), None), z[0], z
    ),
    "int64.* to float64": lambda z: xs.scan(lambda s, v: (s + v, None), np.zeros(2, int), z),
    "array to tuple": lambda z: xs.while_loop(lambda s: True, lambda s: (s, s), z[0], max_steps=2),
    "unlike lengths: 6, 5": lambda z: xs.scan(lambda s, v: (s, s), z[0], (z, z[1:])),
    "unlike lengths: 6, 2": lambda z: xs.scan(lambda s, v: (s, s), z[0], z, length=2),
    "length=": lambda z: xs.scan(lambda s, v: (s, s), z[0]),
    "return a pair": lambda z: xs.scan(lambda s, v: s + v, z[0], z),
    "max_steps": lambda z: xs.while_loop(lambda s: True, lambda s: s, z[0]),
    "max_steps must be an integer": lambda z: xs.while_loop(bool, abs, z[0, 0], max_steps=None),
    "one truth value": lambda z: xs.while_loop(lambda s: s > 0, abs, z[0], max_steps=2),
}


@pytest.mark.parametrize("message", MISTAKES)
@pytest.mark.parametrize("wrap", [xs.fuse, lambda function: function])
def test_a_mistake_is_named(message, wrap):
    with pytest.raises((TypeError, ValueError), match=message):
        wrap(MISTAKES[message])(np.ones((6, 2)))


def writes_outside(z):
    total = np.zeros_like(z[0])

    def step(s, v):
        total[:] += v
        return s, None

    xs.scan(step, 0.0, z)
    return total


def counts(z):
    count = 0

    def step(s, v):
        nonlocal count
        count += 1
        return s + v, None

    return xs.scan(step, z[0], z)[0] / count


def collects(z):
    found = []
    xs.scan(lambda s, v: (s, found.append(v)), 0.0, z)
    return np.stack(found)


def draws(z):
    rng = np.random.default_rng(0)
    return xs.scan(lambda s, v: (s + v * rng.normal(), None), z[0], z)[0]


@pytest.mark.parametrize("function", [writes_outside, counts, collects, draws])
def test_a_step_with_side_effects_is_refused(function):
    with pytest.raises(xs.Refusal, match="Keep what changes in the loop's state"):
        xs.fuse(function)(np.ones((6, 2)))


def test_a_loop_that_gets_no_kernel_says_so(rng):
    z = normal(rng, 1100, 2)
    with pytest.warns(xs.FuseWarning, match="gets no kernel"):
        found = xs.fuse(lambda z: xs.lstsq(smooth(z), z)[0])(z)
    close(found, np.linalg.lstsq(smooth(z), z)[0])
    with warnings.catch_warnings(action="error"):
        xs.fuse(lambda z: smooth(z).sum())(z)


FOR_EVER = """
import signal, numpy as np, xsolve as xs
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
@xs.fuse(scalars=("x", "n"))
def spin(x, n):
    return xs.while_loop(lambda y: y < n, np.cos, x, max_steps=2 * 10**9)
spin(np.zeros(40), 0.5)
try:
    print(flush=True)
    spin(np.zeros(40), 2.0)
except KeyboardInterrupt:
    print(spin(np.zeros(40), 0.5)[0])
"""


def test_ctrl_c_stops_a_long_loop():
    with subprocess.Popen(
        [sys.executable, "-c", FOR_EVER], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=10)[0] == "1.0\n"
        finally:
            child.kill()


def test_a_step_may_give_an_index(rng):
    rows = rng.standard_normal((9, 40, 3))
    picks = xs.fuse(lambda rows: xs.scan(lambda c, x: (c, np.argmax(x)), 0.0, rows)[1])
    assert np.array_equal(picks(rows), rows.argmax(-1))
