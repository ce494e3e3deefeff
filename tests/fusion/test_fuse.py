"""Fused functions as users call them."""

import pickle
from collections import namedtuple

import cloudpickle
import dask.array as da
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
import torch
from torch.testing import assert_close

import xsolve as xs
from matrices import close, conditioned, normal, run_python
from platforms import jax_in_double_precision
from xsolve.compiler import llvm

Estimate = namedtuple("Estimate", "x P")


def step(x, P, z, F, H, Q, R):
    x, P = F @ x, F @ P @ F.T + Q
    K = xs.solve(H @ P @ H.T + R, H @ P, method="cholesky").T
    return Estimate(x + K @ (z - H @ x), P - K @ H @ P)


kalman = xs.fuse(step, vectors=("x", "z"))


@xs.fuse(vectors="v")
def scaled(a, v, weight=2.0, times=1):
    for _ in range(times):
        v = weight * np.linalg.solve(a, v)
    return {"v": v, "positive": v > 0}


def tracks(rng, count, n=4, m=2, dtype="float64"):
    P, Q, R = (
        conditioned(rng, *s, dtype=dtype, definite=True) for s in ((count, n, n), (n, n), (m, m))
    )
    x, z, F, H = (normal(rng, *s, dtype=dtype) for s in ((count, n), (count, m), (n, n), (m, n)))
    return x, P, z, F, H, Q, R


def one_by_one(x, P, z, *shared):
    return [
        np.stack(part)
        for part in zip(
            *(step(*track, *shared) for track in zip(x, P, z, strict=True)), strict=True
        )
    ]


@pytest.mark.without("native")
def test_a_kalman_step_runs_on_every_library(on, rng):
    operands, function = tracks(rng, 37), xs.fuse(step, vectors=("x", "z"), engine=on.engine)
    for _ in range(3):
        found = on.call(function, *operands)
        close(found.x, one_by_one(*operands)[0])
        close(found.P, one_by_one(*operands)[1])


@pytest.mark.parametrize(
    ("n", "m", "dtype"), [(4, 2, "float32"), (12, 6, "float64"), (17, 3, "float32")]
)
def test_sharing_an_operand_changes_no_bit(rng, n, m, dtype):
    x, P, z, *shared = operands = tracks(rng, 3000, n, m, dtype)
    found = kalman(*operands)
    assert (found.P == kalman(x, P, z, *(np.tile(y, (3000, 1, 1)) for y in shared)).P).all()
    assert (found.x[:9] == kalman(x[:9], P[:9], z[:9], *shared).x).all()
    close(found.P[:9], one_by_one(x[:9], P[:9], z[:9], *shared)[1], 3000)


def test_large_matrices_run_unfused(rng):
    operands = tracks(rng, 2, 200, 30)
    assert (xs.explain(kalman, *operands).engine, xs.explain(kalman, *tracks(rng, 1)).engine) == (
        "eager",
        "fused",
    )
    close(kalman(*operands).P, one_by_one(*operands)[1], 1e5)
    with pytest.raises(ValueError, match="too large"):
        xs.fuse(step, vectors=("x", "z"), engine="fused")(*operands)


def test_floats_are_read_at_each_call_and_other_arguments_shape_the_program(monkeypatch):
    a, v = np.eye(2, dtype="float32") / 2, np.float32([[1, -1], [2, 3]])
    assert scaled(a, v, times=2)["v"].tolist() == (16 * v).tolist()
    assert scaled(a, v)["positive"].tolist() == (v > 0).tolist()
    monkeypatch.setattr(llvm, "translate", None)
    for weight in (0.5, np.float64(3), -1.0):
        found = scaled(a, v, weight=weight)["v"]
        assert (found.dtype, found.tolist()) == (v.dtype, (2 * weight * v).tolist())


def test_arguments_of_every_kind(rng):
    class Model:
        offset = 3

        @xs.fuse(scalars=("mask", "count"), vectors="v")
        def apply(self, factors, v, mask, *, count, how=None):
            return np.where(mask, factors.solve(v), 0) * count + self.offset

    a, v, mask = conditioned(rng, 5, 3, 3), normal(rng, 2, 1, 3), np.arange(5) > 1
    expected = np.where(mask[:, None], xs.solve(a, v, vector=True), 0) * np.arange(5)[:, None] + 3
    close(Model().apply(xs.lu_factor(a), v.tolist(), mask, count=np.arange(5), how="x"), expected)
    assert xs.explain(Model().apply, xs.lu_factor(a), v, mask, count=2).engine == "fused"
    half = xs.fuse(lambda a: (a @ a, a.sum() > 0))(torch.ones(4, 2, 2, dtype=torch.bfloat16))
    assert (half[0].dtype, half[1].dtype, half[1].shape) == (torch.bfloat16, torch.bool, (4,))
    assert kalman(*tracks(rng, 0)).P.shape == (0, 4, 4)


@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_results_are_new_arrays_with_the_whole_batch(engine):
    a, b = np.ones((2, 2)), np.ones((3, 2, 2))
    found = xs.fuse(lambda a, b: (a, b, b.T, b + 1, b + 1, np.eye(2), 1.5), engine=engine)(a, b)
    assert [x.shape[0] for x in found] == [3] * 7
    for x in found:
        x += 1
    assert (a.max(), b.max(), found[3].max()) == (1, 1, 3)


def test_helpers_loops_and_other_fused_functions_are_inlined():
    @xs.fuse(vectors="v")
    def outer(a, v):
        total = np.zeros_like(v)
        for k in range(1, 3):
            total += scaled(a, v, times=k)["v"]
        return total

    assert outer(np.eye(2), np.ones((3, 2))).tolist() == [[6, 6]] * 3


def test_no_kernel_is_ever_stale(tmp_path):
    def closure(constant):
        return xs.fuse(lambda a: a * constant)

    for constant in (2.0, 3.0, 0.0, -0.0, np.array([1.0, 2]), np.array([1.0, 3])):
        assert (
            closure(constant)(np.ones((2, 2))).tobytes() == (np.ones((2, 2)) * constant).tobytes()
        )
    code = "import xsolve as xs\n@xs.fuse\ndef f(a): return {}\nprint(f([[1.0]]).item())"
    found = [
        run_python(code.format(body), XSOLVE_CACHE_DIR=tmp_path / "cache")
        for body in ("a + 1", "a - 1")
    ]
    assert found == ["2.0\n", "0.0\n"]


@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_each_solver_inside_keeps_its_own_check(engine):
    @xs.fuse(engine=engine)
    def function(a, b, c):
        lenient = xs.inv(a, check=False)
        return np.where(np.isnan(lenient), 0, lenient) + np.linalg.inv(b) + xs.cholesky(c)

    good, bad, nearly = (np.tile(np.eye(2), (30, 1, 1)) for _ in range(3))
    bad[17], nearly[4] = 0, [[1, 1], [1, 1 + 2**-52]]
    for _ in range(2):
        assert function(bad, good, good)[16:18, 0, 0].tolist() == [3, 2]
        with pytest.raises(xs.SingularMatrixError, match=r"(?s)index 17.*line.*linalg.inv\(b\)"):
            function(good, bad, good)
        with pytest.raises(xs.NotPositiveDefiniteError, match="index 17") as caught:
            function(good, good, bad)
        assert caught.value.info.tolist() == [0] * 17 + [1] + [0] * 12
        with pytest.warns(xs.LinAlgWarning, match=r"1 of 30.*index 4"):
            function(good, nearly, good)
        function(nearly, good * [[1], [1e-30]] + [[0, 1], [0, 0]], good)


def assign(a):
    a[0, 0] = 1


def add_in_place(a):
    a += 1


def swallow(a):
    try:
        return np.linalg.eig(a)[0]
    except:  # noqa: E722
        return a


def over_a_buffer(a):
    return np.ndarray.__new__(np.matrix, (2, 2), float, a)


def until_small(a):
    while a[0, 0] > 1e-3:
        a = a / 2
    return a


WEIGHT, KEPT = torch.ones(2, requires_grad=True), np.eye(2)


@pytest.mark.parametrize(
    ("function", "line", "remedy"),
    [
        (assign, r"a\[0, 0\] = 1", "x.copy"),
        (add_in_place, r"a \+= 1", r"x = x \+ y"),
        (lambda a: np.add(a, 1, out=KEPT), "out=", "make it inside"),
        (lambda a: a[a > 0], "a > 0", "where"),
        (lambda a: np.nonzero(a), "nonzero", "where"),
        (swallow, "eig", "outside"),
        (lambda a: torch.linalg.eig(a), "eig", "outside"),
        (lambda a: scipy.linalg.expm(a), "expm", "outside"),
        (lambda a: scipy.spatial.distance.cdist(a, a), "cdist", "outside"),
        (lambda a: np.sum(a, out=np.matrix([1.0])), "matrix", "asarray"),
        (lambda a: np.add(a, 1, where=a > 0), "where=", "out="),
        (lambda a: a[: int(a[0, 0])], "int", "Python int"),
        (over_a_buffer, "__new__", "outside"),
        (until_small, "while", "while_loop"),
        (lambda a: a @ np.ones(3), "np.ones", "vectors="),
        (lambda a: a * WEIGHT, "WEIGHT", "as an argument"),
        (lambda a: np.linalg.lstsq(a, a)[1] + 1, "lstsq", "outside"),
    ],
)
def test_a_refusal_shows_the_users_line_and_the_way_out(function, line, remedy):
    with pytest.raises(TypeError, match=rf"cannot .*\n.*test_fuse.py.*\n.*{line}.*\n.*{remedy}"):
        xs.fuse(function)(np.ones((5, 2, 2)))
    assert (np.eye(2) == KEPT).all()


def test_bad_calls_name_the_cause():
    with pytest.raises(ValueError, match=r"'y' must be a parameter.*x, P"):
        xs.fuse(step, vectors=["y"])
    with pytest.raises(ValueError, match=r"v has shape \(2,\).*vectors="):
        xs.fuse(lambda v: v)(np.ones(2))
    with pytest.raises(ValueError, match=r"\(3,\) and \(4,\) do not broadcast"):
        scaled(np.ones((3, 2, 2)), np.ones((4, 2)))
    with pytest.raises(TypeError, match="hashable"):
        scaled(np.eye(2), np.ones(2), times={})
    with pytest.raises(TypeError, match="cannot return a LU"):
        xs.fuse(xs.lu_factor)(np.eye(2))


def test_a_long_trace_runs_unfused_or_is_refused(whole, monkeypatch):
    if not whole:
        for module in ("fusion.fuse", "engines.fused"):
            monkeypatch.setattr(f"xsolve.{module}.MOST_OPERATIONS", 400)
        monkeypatch.setattr("xsolve.fusion.trace.MOST_STEPS", 1000)
    times = 5000 if whole else 250

    @xs.fuse
    def halved(a, times):
        for _ in range(times):
            a = a * 0.5 + 1
        return a

    with pytest.warns(xs.FuseWarning, match="too long.*scan"):
        assert xs.explain(halved, np.eye(2), times).engine == "eager"
    assert (halved(np.eye(2), times) == 2).all()
    with pytest.raises(TypeError, match=rf"{50_000 if whole else 1000:,} steps(?s:.*)loop"):
        halved(np.eye(2), 10**9)


def loss(*operands):
    x, P = kalman(*operands)
    return x.sin().sum() + P.square().sum()


def plain_loss(x, P, z, F, H, Q, R):
    x, P = x @ F.T, F @ P @ F.T + Q
    S = H @ P @ H.T + R
    K = torch.linalg.solve((S + S.mT) / 2, H @ P).mT
    return (x + (K @ (z - x @ H.T)[..., None])[..., 0]).sin().sum() + (P - K @ H @ P).square().sum()


@pytest.mark.parametrize("count", [3, 5000])
def test_gradients_are_pytorchs_and_shared_ones_keep_their_bits_on_any_threads(
    rng, monkeypatch, count
):
    operands = [torch.tensor(x, requires_grad=True) for x in tracks(rng, count)]
    monkeypatch.setattr("xsolve.engines.eager.run", None)
    before, found = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        found.append(torch.autograd.grad(loss(*operands), operands))
    torch.set_num_threads(before)
    assert all(map(torch.equal, *found))
    assert_close(found[0], torch.autograd.grad(plain_loss(*operands), operands))


class Module(torch.nn.Module):
    def forward(self, a, v):
        return scaled(a, v, weight=3.0)["v"]


def test_it_passes_through_pytorchs_transforms(rng):
    operands = [torch.tensor(x) for x in tracks(rng, 6)]
    expected = torch.func.grad(plain_loss, 3)(*operands)
    assert_close(torch.func.jacfwd(loss, 3)(*operands), expected)
    mapped = torch.vmap(torch.func.grad(loss, 3), (0, 0, 0, None, None, None, None))(*operands)
    assert_close(mapped.sum(0), expected)
    torch._dynamo.reset()
    graph = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for count in (6, 9, 11):
        operands = [torch.tensor(x, requires_grad=True) for x in tracks(rng, count)]
        assert_close(*(torch.autograd.grad(f(*operands), operands) for f in (graph, plain_loss)))
    graph, v = torch.compile(scaled, fullgraph=True, backend="aot_eager"), torch.ones(4, 2)
    for weight, times in ((2.0, 1), (3.0, 2), (0.5, 3)):
        assert_close(graph(torch.eye(2), v, weight, times)["v"], weight**times * v)
    for constant in (1.0, 2.0):
        function = xs.fuse(lambda a, constant=(constant,): a + constant[0] * torch.eye(2))
        assert (
            torch.compile(function, fullgraph=True, backend="eager")(torch.zeros(2, 2))[0, 0]
            == constant
        )


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.sampled(2)
def test_an_exported_program_holds_the_function(tmp_path, strict):
    program = torch.export.export(Module(), (torch.eye(2), torch.ones(4, 2)), strict=strict)
    torch.export.save(program, tmp_path / "scaled.pt2")
    code = """
import sys, torch, xsolve
v = torch.ones(4, 2, requires_grad=True)
torch.export.load(sys.argv[1]).module()(torch.eye(2) / 2, v).sum().backward()
print(v.grad.sum().item())
"""
    assert run_python(code, tmp_path / "scaled.pt2") == "48.0\n"


def test_it_runs_under_jax(rng):
    operands = tracks(rng, 3, 2, 1)
    with jax_in_double_precision():
        gradient = jax.jit(jax.grad(lambda *x: (kalman(*x).P ** 2).sum(), 3))(*operands)
    tensors = [torch.tensor(x) for x in operands]
    close(gradient, torch.func.grad(lambda *x: kalman(*x).P.square().sum(), 3)(*tensors))


def test_it_pickles_and_runs_in_dasks_processes(rng):
    local = xs.fuse(lambda a: a + 1)
    assert cloudpickle.loads(cloudpickle.dumps(local))(np.eye(1)) == 2
    assert pickle.loads(pickle.dumps(scaled))(np.eye(1), np.ones(1))["v"] == 2
    operands = tracks(rng, 50)
    lazy = [da.from_array(x, (20, *x.shape[1:]) if k < 3 else -1) for k, x in enumerate(operands)]
    found = kalman(*lazy).P.compute(scheduler="processes", num_workers=2)
    close(found, one_by_one(*operands)[1])
