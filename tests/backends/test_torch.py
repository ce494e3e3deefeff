"""Gradients, transforms and PyTorch's modes. Finite differences are the reference."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import xsolve as xs
from matrices import METHODS, conditioned, normal, of_rank, run_python
from xsolve.api.requests import read
from xsolve.engines.computation import Computation


def definite(a):
    return (a + a.mH) / 2 + 3 * torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)


def members(factors, b, *names):
    found = []
    for name in names:
        member = getattr(factors, name)
        if name in ("solve", "apply_q"):
            found += [member(b), member(b[..., : factors_width(factors, name), :], adjoint=True)]
        else:
            result = member() if callable(member) else member
            found += result if isinstance(result, tuple) else [result]
    return torch.cat([x.flatten() for x in found])


def factors_width(factors, name):
    return factors._state.shape[name == "solve"]


COMMON = "solve", "inv", "det", "slogdet", "rcond"
# Name: the matrix's shape, and a function of a, b and the engine.
CASES = {
    "solve": ((3, 3), xs.solve),
    "solve by givens in a band": ((3, 3), partial(xs.solve, method="givens", bandwidth=(1, 1))),
    "solve by cholesky": (
        (3, 3),
        lambda a, b, **e: xs.solve(definite(a), b, method="cholesky", **e),
    ),
    "triangular": ((3, 3), xs.solve_triangular),
    "triangular, other options": (
        (3, 3),
        partial(xs.solve_triangular, lower=True, unit_diagonal=True, adjoint=True),
    ),
    "inv": ((3, 3), lambda a, b, **e: xs.inv(a, **e)),
    "det": ((3, 3), lambda a, b, **e: xs.det(a, **e)),
    "slogdet": ((3, 3), lambda a, b, **e: tuple(xs.slogdet(a, **e))),
    "cholesky": ((3, 3), lambda a, b, **e: xs.cholesky(definite(a), **e)),
    "cholesky, upper": ((2, 2), lambda a, b, **e: xs.cholesky(definite(a), upper=True, **e)),
    "lu": ((3, 3), lambda a, b, **e: xs.lu(a, **e)[1:]),
    "crout": ((3, 3), lambda a, b, **e: xs.lu(a, method="crout", **e)[1:]),
    "qr": ((3, 2), lambda a, b, **e: tuple(xs.qr(a, **e))),
    "qr, pivoted": ((3, 3), lambda a, b, **e: xs.qr(a, method="gram-schmidt", pivot=True, **e)[:2]),
    "qr, wide": ((2, 3), lambda a, b, **e: tuple(xs.qr(a, **e))),
    "qr, complete": ((3, 2), lambda a, b, **e: tuple(xs.qr(a, mode="complete", **e))),
    "qr, complete by givens": (
        (3, 2),
        lambda a, b, **e: tuple(xs.qr(a, mode="complete", method="givens", **e)),
    ),
    "lstsq": ((3, 2), lambda a, b, **e: xs.lstsq(a, b, **e)[:2]),
    "lstsq, wide": ((2, 3), lambda a, b, **e: xs.lstsq(a, b, **e)[:2]),
    "lstsq by givens": ((3, 2), lambda a, b, **e: xs.lstsq(a, b, method="givens", **e)[:2]),
    "pinv": ((3, 2), lambda a, b, **e: xs.pinv(a, **e)),
    "pinv, wide": ((2, 3), lambda a, b, **e: xs.pinv(a, **e)),
    "LU": ((2, 2), lambda a, b, **e: members(xs.lu_factor(a, **e), b, *COMMON, "L", "U", "packed")),
    "Cholesky": (
        (2, 2),
        lambda a, b, **e: members(xs.cholesky_factor(definite(a), **e), b, *COMMON, "L"),
    ),
    "QR": ((2, 2), lambda a, b, **e: members(xs.qr_factor(a, **e), b, *COMMON, "abs_det")),
    "QR, tall": (
        (3, 2),
        lambda a, b, **e: members(
            xs.qr_factor(a, **e), b, "solve", "apply_q", "Q", "R", "packed", "tau"
        ),
    ),
    "QR by givens": (
        (2, 2),
        lambda a, b, **e: members(xs.qr_factor(a, method="givens", **e), b, "apply_q", "Q", "R"),
    ),
}
EVERY_CASE = pytest.mark.parametrize("name", CASES)


def operands(rng, name, dtype="float64", batch=(2,), b_batch=()):
    m, n = CASES[name][0]
    a = conditioned(rng, *batch, m, n, dtype=dtype, condition=2) + 0.3 * np.eye(m, n)
    return torch.from_numpy(a), torch.from_numpy(normal(rng, *b_batch, m, 2, dtype=dtype))


def tracked(*tensors):
    return tuple(x.detach().clone().requires_grad_() for x in tensors)


def scalar(name, **options):
    """A real number that depends on every result."""

    def function(a, b):
        results = CASES[name][1](a, b, **options)
        results = results if isinstance(results, tuple) else [results]
        return sum(torch.sin(x.real + 0.3).sum() for x in results)

    return function


def central_difference(function, a):
    steps = 1e-6 * torch.eye(a.numel(), dtype=a.dtype).reshape(-1, *a.shape)
    slopes = torch.stack([(function(a + step) - function(a - step)) / 2e-6 for step in steps], -1)
    return slopes.reshape(*slopes.shape[:-1], *a.shape)


@EVERY_CASE
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_first_and_second_derivatives(rng, whole, name, dtype):
    function, inputs = partial(CASES[name][1], engine="fused"), tracked(*operands(rng, name, dtype))
    torch.manual_seed(0)
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=not whole)
    assert gradgradcheck(function, inputs, fast_mode=not whole)


@pytest.mark.parametrize("name", ["solve", "triangular", "lstsq", "LU", "det", "qr", "cholesky"])
@pytest.mark.parametrize("engine", ["auto", "eager", "native"])
def test_derivatives_with_one_matrix_for_many_right_sides(rng, name, engine):
    inputs = tracked(*operands(rng, name, batch=(), b_batch=(3,)))
    assert gradcheck(partial(CASES[name][1], engine=engine), inputs, fast_mode=True)


@EVERY_CASE
def test_transforms_agree_with_finite_differences(rng, whole, name):
    if ("," in name or " by " in name) and not whole:
        pytest.skip("a variant of another case; --whole runs it")
    a, b = operands(rng, name)
    function = partial(scalar(name), b=b)
    slope = central_difference(function, a[0])
    for transform in (grad, jacrev, jacfwd):
        assert_close(transform(function)(a[0]), slope, atol=1e-6, rtol=1e-6)
    assert_close(vmap(function)(a), torch.stack([function(x) for x in a]))
    assert_close(vmap(grad(function))(a)[0], slope, atol=1e-6, rtol=1e-6)
    if whole or name in ("solve", "det", "cholesky", "qr", "lstsq", "lu"):
        curvature = central_difference(grad(function), a[0])
        for second in (hessian(function), jacfwd(jacfwd(function)), jacrev(jacrev(function))):
            assert_close(second(a[0]), curvature, atol=1e-5, rtol=1e-5)


def test_vmap_lines_up_operands_of_different_rank(rng):
    a, b = (torch.from_numpy(x) for x in (conditioned(rng, 5, 4, 3, 3), normal(rng, 3, 4)))
    x = vmap(xs.solve, in_dims=(1, 1))(a, b)
    assert_close(x, torch.stack([xs.solve(a[:, k], b[:, k]) for k in range(4)]))
    assert vmap(xs.inv)(torch.zeros(2, 3, 3)).isnan().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_derivatives_hold_where_a_method_has_nothing_to_do(method, engine):
    a, b = torch.eye(4).double(), torch.arange(1.0, 5).double()
    expected = -torch.ones(4, 1) * b
    expected = (expected + expected.T) / 2 if method == "cholesky" else expected
    for transform in (jacrev, jacfwd):
        assert_close(
            transform(lambda a: xs.solve(a, b, method=method, engine=engine).sum())(a), expected
        )


SINGULAR = [[[0.0, 1], [0, 1]], [[1.0, 2], [2, 4]], [[0.0]], np.eye(3, k=1), np.diag([1.0, 0, 0])]


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("a", [*SINGULAR, np.zeros((2, 2))])
def test_det_has_its_true_derivatives_at_singular_matrices(a, engine):
    a, function = torch.tensor(a, dtype=torch.float64), partial(xs.det, engine=engine)
    slope = central_difference(function, a)
    for transform in (jacrev, jacfwd):
        assert_close(transform(function)(a), slope, atol=1e-8, rtol=0)
    assert_close(hessian(function)(a), central_difference(grad(function), a), atol=1e-8, rtol=0)


@pytest.mark.parametrize("method", ["lu", "crout", "householder", "givens"])
def test_the_gradient_of_det_is_the_cofactor_matrix(method):
    (a,) = tracked(torch.tensor(SINGULAR[0], dtype=torch.float64))
    xs.det(a, method=method).backward()
    assert_close(a.grad, torch.tensor([[1.0, 0], [-1, 0]]).double())


@pytest.mark.parametrize("name", ["lstsq", "pinv"])
@pytest.mark.parametrize("zero_column", [False, True])
def test_derivatives_at_constant_low_rank(rng, name, zero_column):
    left, right, b = (torch.from_numpy(normal(rng, *shape)) for shape in ((4, 2), (2, 3), (4, 2)))
    right[:, 1] *= not zero_column

    def function(left, right, b):
        return CASES[name][1](left @ right, b)

    assert gradcheck(function, tracked(left, right, b), check_forward_ad=True)
    assert gradgradcheck(function, tracked(left, right, b), fast_mode=True)
    (a,) = tracked(torch.from_numpy(of_rank(rng, 9, 4, 3, 2)))
    scalar(name)(a, b).backward()
    assert a.grad.isfinite().all()


FAILING = {
    "solve": xs.solve,
    "givens": partial(xs.solve, method="givens"),
    "triangular": xs.solve_triangular,
    "lstsq": lambda a, b, **e: xs.lstsq(a, b, pivot=False, **e).solution,
    "inv": lambda a, b, **e: xs.inv(a, **e) * b.detach().sum(),
    "cholesky": lambda a, b, **e: xs.cholesky(a, **e) * b.detach().sum(),
    "factor": lambda a, b, check, **e: xs.lu_factor(a, check=check, **e).solve(b, check=check),
}


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("name", FAILING)
def test_a_failed_matrix_adds_nothing_to_any_gradient(rng, name, engine):
    a, b = torch.from_numpy(conditioned(rng, 3, 3, 3, definite=True)), torch.ones(3, 2).double()
    a[1], a[2, 1, 1] = 0, torch.nan

    def loss(a, b):
        return FAILING[name](a, b, check=False, engine=engine).square().sum()

    def penalty(a, b):
        return grad(loss)(a, b).square().sum()

    for function in (loss, penalty):
        (ga, gb), (alone_a, alone_b) = (grad(function, (0, 1))(x, b) for x in (a, a[:1]))
        assert (ga[1:] == 0).all()
        assert_close((ga[:1], gb), (alone_a, alone_b))


def test_b_alone_may_need_a_gradient(rng):
    a, b = operands(rng, "LU")
    factors = xs.lu_factor(a)
    assert gradcheck(factors.solve, tracked(b), check_forward_ad=True)


@pytest.mark.parametrize("name", ["solve", "lu_factor", "slogdet"])
def test_the_operator_passes_opcheck(rng, name):
    from xsolve_backends.torch_autograd import compute

    options = {"solve": ("lu", None, None, False), "lu_factor": ("lu", True), "slogdet": ("lu",)}
    _, task, tensors = read(
        name, operands(rng, "solve")[: 1 + (name == "solve")], options[name], "auto"
    )[:3]
    for engine in ("fused", "eager", "native"):
        report = torch.library.opcheck(compute, (Computation(task, engine).token, tensors))
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", ["solve", "det", "qr", "lstsq", "cholesky", "LU", "qr, wide"])
def test_calls_compile_into_one_graph(rng, name):
    torch._dynamo.reset()
    function = torch.compile(scalar(name), fullgraph=True, backend="aot_eager")
    for batch in [(2,), (5,), (7,)] if name == "solve" else [(2,)]:
        a, b = tracked(*operands(rng, name, batch=batch))
        assert_close(torch.autograd.grad(function(a, b), a)[0], grad(scalar(name))(a, b))


def test_inductor_compiles_the_very_first_call():
    code = """
import xsolve as xs, torch
a, b = (4 * torch.eye(3) + torch.rand(9, 3, 3)).requires_grad_(), torch.rand(9, 3)
loss = torch.compile(lambda a, b: xs.solve(a, b, vector=True).sin().sum(), fullgraph=True)
reference = torch.linalg.solve(a, b).sin().sum()
torch.testing.assert_close(*(torch.autograd.grad(x, a) for x in (loss(a, b), reference)))
assert loss((a * 0).detach().requires_grad_(), b).isnan()
"""
    run_python(code, timeout=600)


@EVERY_CASE
def test_every_function_runs_on_the_meta_device(rng, name):
    a, b = operands(rng, name)
    found, expected = (CASES[name][1](a.to(device), b.to(device)) for device in ("meta", "cpu"))
    for x, y in zip(*(r if isinstance(r, tuple) else [r] for r in (found, expected)), strict=True):
        assert (x.device.type, x.shape, x.dtype) == ("meta", y.shape, y.dtype)


@pytest.mark.parametrize("method", METHODS)
def test_large_matrices_and_integers_run_on_the_meta_device(method):
    a = torch.empty(2, 34, 34, device="meta")
    assert xs.solve(a, [1] * 34, method=method).is_meta
    if method == "lu":
        factors = xs.qr_factor(a[:, :4, :3], method="givens")
        results = xs.matrix_rank(a[:, :4, :3]), factors.packed, factors.info, factors.perm
        assert all(x.is_meta for x in results)


@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
def test_modes_do_not_lower_precision(rng, engine):
    a = torch.from_numpy(conditioned(rng, 2, 40, 40, dtype="float32"))
    expected = torch.linalg.inv(a.double()).float()
    with torch.inference_mode():
        assert_close(xs.inv(a, engine=engine), expected)
    (leaf,) = tracked(a)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            x = xs.inv(leaf, engine=engine)
            x.sum().backward()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(x, expected)
    assert_close(leaf.grad, -expected.mT @ torch.ones(40, 40) @ expected.mT, atol=1e-3, rtol=1e-4)


def test_tf32_is_kept_out_of_our_products():
    from xsolve_backends.torch_modes import lowers_precision

    assert not lowers_precision("cuda")
    torch.set_float32_matmul_precision("high")
    try:
        assert lowers_precision("cuda")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_half_precision_has_gradients():
    (a,) = tracked(2 * torch.eye(2, dtype=torch.bfloat16))
    xs.solve(a, torch.ones(2, dtype=torch.bfloat16)).sum().backward()
    assert_close(a.grad, torch.full((2, 2), -0.25, dtype=torch.bfloat16))


LOADER = """
import torch, xsolve as xs

class Solved(torch.utils.data.Dataset):
    def __len__(self):
        return 4
    def __getitem__(self, k):
        a = (k + 1.0) * torch.eye(2 + k % 2).repeat(100_000, 1, 1)
        return xs.solve(a, torch.ones(2 + k % 2))[-1, 0], xs.det(a.numpy())[-1]

if __name__ == "__main__":
    Solved()[0]
    for context in ("fork", "spawn"):
        options = {"num_workers": 2, "multiprocessing_context": context}
        loader = torch.utils.data.DataLoader(Solved(), **options)
        print(*(f"{x.item():.2f}/{det.item():.0f}" for x, det in loader))
"""


def test_data_loader_workers_solve_after_their_parent_has(tmp_path):
    (tmp_path / "loader.py").write_text(LOADER)
    assert run_python(tmp_path / "loader.py").splitlines() == ["1.00/1 0.50/8 0.33/9 0.25/64"] * 2
