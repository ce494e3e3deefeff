"""Derivatives of every order, in both modes. Finite differences are the reference."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import xsolve as xs
from cases import CASES, EVERY_CASE, central_difference, operands, scalar, tracked
from matrices import METHODS, conditioned, normal, of_rank


@EVERY_CASE
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.sampled(8)
def test_first_and_second_derivatives(rng, whole, name, dtype):
    function, inputs = partial(CASES[name][1], engine="fused"), tracked(*operands(rng, name, dtype))
    torch.manual_seed(0)
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=not whole)
    assert gradgradcheck(function, inputs, fast_mode=not whole)


@pytest.mark.parametrize("name", ["solve", "triangular", "lstsq", "LU", "det", "qr", "cholesky"])
@pytest.mark.parametrize("engine", ["auto", "eager", "native"])
@pytest.mark.sampled(2)
def test_derivatives_with_one_matrix_for_many_right_sides(rng, name, engine):
    inputs = tracked(*operands(rng, name, batch=(), b_batch=(3,)))
    assert gradcheck(partial(CASES[name][1], engine=engine), inputs, fast_mode=True)


@EVERY_CASE
@pytest.mark.sampled(5)
def test_transforms_agree_with_finite_differences(rng, whole, name):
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
@pytest.mark.sampled(2)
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


@pytest.mark.parametrize("name", ["solve", "det", "slogdet", "cholesky", "inv"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.sampled(3)
def test_large_matrices_agree_with_pytorch_to_second_order(rng, name, dtype):
    a = torch.from_numpy(
        conditioned(rng, 70, 70, dtype=dtype, condition=1.5, definite=name == "cholesky")
    )
    inputs = tracked(a * 1.2, torch.from_numpy(normal(rng, 70, 2, dtype=dtype)))[
        : 1 + (name == "solve")
    ]

    def derivatives(library):
        a = (inputs[0] + inputs[0].mH) / 2 if name == "cholesky" else inputs[0]
        result = getattr(library, name)(a, *inputs[1:])
        loss = (result[1] if name == "slogdet" else result).sin().real.sum()
        first = torch.autograd.grad(loss, inputs, create_graph=True)
        return first, torch.autograd.grad(first[0].abs().square().sum(), inputs)

    for _ in range(2):
        assert_close(derivatives(xs), derivatives(torch.linalg))


def test_a_large_matrix_is_not_factored_again_for_its_gradient(rng, monkeypatch):
    (a,), count = tracked(torch.from_numpy(conditioned(rng, 80, 80))), []
    monkeypatch.setattr(
        "xsolve_backends.torch.modes.linalg.lu_factor_ex",
        lambda a: count.append(1) or torch.linalg.lu_factor_ex(a),
    )
    (xs.solve(a, a[0].detach()).sum() + xs.det(a)).backward()
    assert len(count) == 2


@pytest.mark.parametrize("name", ["solve", "det", "cholesky", "Cholesky", "lstsq"])
@pytest.mark.sampled(2)
def test_forward_mode_and_second_order_run_as_kernels(rng, monkeypatch, name):
    a, b = operands(rng, name, batch=(300,))
    function = partial(scalar(name), b=b)
    monkeypatch.setattr("xsolve.engines.eager.run", None)
    slope, curvature = torch.func.jvp(grad(function), (a,), (a,))
    assert_close(torch.func.jvp(function, (a,), (a,))[1], (slope * a).sum())
    assert_close(grad(lambda x: (grad(function)(x) * a).sum())(a), curvature)


def test_the_gradient_of_det_survives_the_underflow_of_det():
    (a,) = tracked(torch.diag(torch.tensor([1e-200, 1e-200], dtype=torch.float64)))
    xs.det(a).backward()
    assert_close(a.grad, a.detach(), atol=0, rtol=1e-14)
