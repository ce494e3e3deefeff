"""PyTorch's compilers, tracers and modes."""

import os
from functools import partial
from unittest import mock

import pytest
import torch
import torch._dynamo.testing
from torch.func import grad, vmap
from torch.testing import assert_close

import xsolve as xs
from cases import CASES, EVERY_CASE, operands, scalar, tracked
from launching import request_for
from matrices import METHODS, conditioned, normal, run_python
from xsolve.calls.computation import computation


def with_gradients(function, *inputs):
    inputs = tracked(*inputs)
    loss = function(*inputs)
    return loss, torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def compiled(function, backend="aot_eager", **options):
    torch._dynamo.reset()
    counter = torch._dynamo.testing.CompileCounterWithBackend(backend)
    return torch.compile(function, fullgraph=True, backend=counter, **options), counter


@EVERY_CASE
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.sampled(8)
def test_every_operation_passes_through_every_transform(rng, name):
    function = scalar(name)
    inputs = [operands(rng, name, batch=(count,), b_batch=(count,)) for count in (4, 5, 7)]
    inputs = [(a, b.repeat(1, 1, 3 + k)) for k, (a, b) in enumerate(inputs)]
    expected = [with_gradients(function, *pair) for pair in inputs]
    batch, width = torch.export.Dim("batch"), torch.export.Dim("width")
    shapes = (({0: batch}, {0: batch, 2: width}),)
    graph, counter = compiled(function, dynamic=True)
    for form in (
        graph,
        torch.export.export(
            Module(function), inputs[0], dynamic_shapes=shapes, strict=False
        ).module(),
        torch.jit.trace(function, inputs[0], check_trace=False),
        lambda a, b: vmap(function)(a, b).sum(),
    ):
        assert_close([with_gradients(form, *pair) for pair in inputs], expected)
    assert counter.frame_count == 1
    assert_close(with_gradients(compiled(function, "eager")[0], *inputs[0]), expected[0])
    with torch.autograd.graph.save_on_cpu():
        assert_close(with_gradients(function, *inputs[0]), expected[0])
    a, b = inputs[0]
    for strategy in ("reverse-mode", "forward-mode"):
        jacobian = torch.autograd.functional.jacobian(
            partial(function, b=b), a, vectorize=True, strategy=strategy
        )
        assert_close(jacobian, expected[0][1][0])


def test_vectorized_hessians_agree_with_pytorchs(rng):
    a = operands(rng, "inv")[0]
    ours, theirs = (
        torch.autograd.functional.hessian(lambda a, f=f: f(a).sin().sum(), a, vectorize=True)
        for f in (xs.inv, torch.linalg.inv)
    )
    assert_close(ours, theirs)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_one_matrix_takes_any_number_of_vectors_in_a_graph(rng):
    a, vectors = (
        operands(rng, "solve", batch=())[0],
        [torch.randn(k, 3).double() for k in (4, 5, 9)],
    )

    def function(a, b):
        return xs.solve(a, b, vector=True).sin().sum()

    shapes = (({}, {0: torch.export.Dim("count")}),)
    program = torch.export.export(
        Module(function), (a, vectors[0]), dynamic_shapes=shapes, strict=False
    )
    for form in (
        compiled(function)[0],
        program.module(),
        torch.jit.trace(function, (a, vectors[0])),
    ):
        for b in vectors:
            expected = with_gradients(lambda a, b: torch.linalg.solve(a, b.T).sin().sum(), a, b)
            assert_close(with_gradients(form, a, b), expected)
    assert_close(grad(program.module())(a, b), expected[1][0])


@pytest.mark.parametrize("name", ["lstsq", "pinv", "qr", "qr_factor"])
@pytest.mark.sampled(2)
def test_a_graph_takes_any_number_of_rows(rng, name):
    function = {
        "lstsq": lambda a: xs.lstsq(a, a[:, 0].sin(), rtol=1e-9).solution.sum(),
        "pinv": lambda a: xs.pinv(a, atol=a.detach().abs().min() * 1e-9).sum(),
        "qr": lambda a: xs.qr(a).Q.sum(),
        "qr_factor": lambda a: xs.qr_factor(a).solve(a[:, 0].sin()).sum(),
    }[name]
    graph, counter = compiled(function)
    for m in range(20, 29):
        a = torch.from_numpy(normal(rng, m, 3))
        assert_close(with_gradients(graph, a), with_gradients(function, a))
    assert counter.frame_count <= 2


def test_a_graph_takes_a_batch_that_a_mask_chose(rng):
    a, b = operands(rng, "solve", batch=(9,), b_batch=(9,))
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True):
        graph = compiled(lambda a, b, mask: xs.solve(a[mask], b[mask]))[0]
        for mask in (b[:, 0, 0] > 0, torch.arange(9) == 3, torch.arange(9) < 0):
            assert_close(graph(a, b, mask), torch.linalg.solve(a[mask], b[mask]))


@pytest.mark.parametrize("imports", ["torch, xsolve", "xsolve, torch"])
@pytest.mark.sampled(2)
def test_an_exported_program_loads_in_a_new_process(tmp_path, imports):
    program = torch.export.export(Module(xs.inv), (torch.eye(2),), strict=False)
    torch.export.save(program, tmp_path / "inv.pt2")
    code = f"import sys, {imports}\n"
    code += "print(torch.export.load(sys.argv[1]).module()(2 * torch.eye(2)).sum())"
    assert run_python(code, tmp_path / "inv.pt2").strip() == "tensor(1.)"


def test_a_token_from_a_later_release_says_so():
    with pytest.raises(ValueError, match="newer xsolve"):
        torch.ops.xsolve.compute('{"version": 99}', [torch.eye(2)])


@pytest.mark.parametrize("n", [3, 70])
def test_only_what_a_rule_reads_must_be_left_alone(rng, n):
    (a,), b = tracked(torch.from_numpy(conditioned(rng, n, n))), torch.ones(n).double()
    x, logabsdet = xs.solve(a, b), xs.slogdet(a).logabsdet
    b.zero_()
    logabsdet *= 0.5
    reference = torch.linalg.solve(a, b + 1).sum() + torch.linalg.slogdet(a).logabsdet / 2
    assert_close(*(torch.autograd.grad(loss, a) for loss in (x.sum() + logabsdet, reference)))
    for edited in (0, 1):
        read = a * 1
        x = xs.solve(read, b)
        (read, x)[edited].mul_(2)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            x.sum().backward()
    assert not xs.lu(a).P.requires_grad


@pytest.mark.parametrize("maker", [xs.lu_factor, xs.cholesky_factor, xs.qr_factor])
def test_factor_objects_go_in_and_out_of_vmap(rng, maker):
    a, b = torch.from_numpy(conditioned(rng, 5, 3, 3, definite=True)), torch.randn(5, 3, 2).double()
    factors = vmap(maker)(a)
    assert_close(factors.solve(b), torch.linalg.solve(a, b))
    assert_close(vmap(lambda f, b: f.solve(b))(maker(a), b), torch.linalg.solve(a, b))
    assert_close(compiled(lambda f, b: f.solve(b))[0](factors, b), torch.linalg.solve(a, b))


def test_a_distributed_tensor_is_refused_with_the_way_out(tmp_path):
    from torch.distributed.tensor import DeviceMesh, DTensor

    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo"):
        torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        a = DTensor.from_local(torch.eye(2), DeviceMesh("cpu", [0]))
        with pytest.raises(TypeError, match=r"DTensor.*to_local.*full_tensor"):
            xs.inv(a)
    finally:
        torch.distributed.destroy_process_group()


def test_a_wrapper_that_lacks_our_operator_is_refused_by_name():
    class Sealed(torch.Tensor):
        @classmethod
        def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
            return NotImplemented

    with pytest.raises(TypeError, match=r"Sealed.*plain tensors"):
        xs.inv(torch.Tensor._make_wrapper_subclass(Sealed, (2, 2)))


@pytest.mark.parametrize("name", ["solve", "lu_factor", "slogdet"])
def test_the_operator_passes_opcheck(rng, name):
    tensors = operands(rng, "solve")[: 1 + (name == "solve")]
    _, task, tensors = request_for(getattr(xs, name), *tensors)[:3]
    for engine in ("fused", "eager", "native"):
        arguments = computation(task, engine).token, list(tracked(*tensors))
        report = torch.library.opcheck(torch.ops.xsolve.compute.default, arguments)
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.whole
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
@pytest.mark.sampled(5)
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
    from xsolve_backends.torch.modes import lowers_precision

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
