"""The one loop, on every target and with its derivatives; and the types that a program keeps."""

import jax
import numpy as np
import pytest
import torch

import xsolve as xs
from launching import compiled, launch
from matrices import close, normal
from platforms import Platform, jax_in_double_precision
from xsolve.algorithms.vocabulary.loops import scan, while_loop
from xsolve.calls import tokens
from xsolve.calls.operands import MATRIX, Given
from xsolve.calls.perform import perform
from xsolve.derivatives.calls import composite, run
from xsolve.operation import Task, slots_of
from xsolve.program.slots import Slot
from xsolve.program.tracer import trace


def recurrence(xp, a, x, inputs, reverse=False):
    def step(carry, columns, j):
        following = xp.tanh(xp.matmul(a, carry[0]) + columns[0])
        return (following,), (following * xp.astype(j, a.dtype),)

    (last,), (outputs,) = scan(xp, step, (x,), (inputs,), reverse=reverse)
    return last, outputs


def plain_recurrence(a, x, inputs, reverse=False):
    outputs = np.empty_like(inputs)
    for j in range(inputs.shape[-1])[:: -1 if reverse else 1]:
        x = np.tanh(a @ x + inputs[..., j : j + 1])
        outputs[..., j : j + 1] = x * j
    return x, outputs


def heron(xp, a):
    """The square root, and the steps that it took."""

    def body(x, steps):
        x = (x + a / x) * 0.5
        return (x, steps + 1), xp.abs(x * x - a) > a * 1e-14

    return while_loop(xp, body, (a, xp.zeros_like(a)), a != 1, 40)


def plain_heron(a):
    x, steps = a, 0
    while abs(x * x - a) > a * 1e-14 and steps < 40:
        x, steps = (x + a / x) * 0.5, steps + 1
    return x, steps


def _read(operands, function):
    given = Given.of(operands)
    program = trace(function, slots_of(given.backend, given.arrays))
    return given.request(TRACED, program, *[MATRIX] * len(program.outputs))


TRACED = composite(
    "traced",
    lambda setting, *operands: run(setting, setting.options, operands),
    lambda program, *_: program,
    results=lambda program, *_: [node.slot for node in program.outputs],
    read=_read,
)


def traced(function, engine):
    return lambda *operands: perform(TRACED, operands, engine, False, function=function)


def operands(rng, length, count=11):
    return normal(rng, 1, 2, 2) / 2, normal(rng, count, 2, 1), normal(rng, count, 2, length)


PLATFORMS = ["numpy-fused", "numpy-eager", "torch-eager", "threads-fused", "jax-eager"]


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("length", [1, 5, 70])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_gives_what_a_python_loop_does(rng, platform, length, reverse):
    on, given = Platform(*platform.split("-")), operands(rng, length)
    function = traced(lambda xp, *x: recurrence(xp, *x, reverse), on.engine)
    with jax_in_double_precision():
        found = function(*map(on.array, given))
        for x, expected in zip(found, plain_recurrence(*given, reverse), strict=True):
            close(on.numpy(x), expected)


@pytest.mark.parametrize("platform", PLATFORMS)
def test_each_problem_stops_by_itself(platform):
    on, a = Platform(*platform.split("-")), 10.0 ** np.arange(-9, 40, 3)
    with jax_in_double_precision():
        found = map(on.numpy, traced(heron, on.engine)(on.array(a[:, None, None])))
        for x, expected in zip(found, np.transpose([plain_heron(x) for x in a]), strict=True):
            np.testing.assert_allclose(x[:, 0, 0], expected, rtol=1e-15)


def test_a_carry_in_memory_may_keep_move_and_change_its_entries(rng):
    def advance(xp, x, column):
        first, kept, last = x[..., :, :1], x[..., :, 1:3], x[..., :, 4:]
        return xp.concat([last * column + kept[..., :, :1], kept, first, x[..., :, 3:4]], axis=-1)

    def function(xp, x, inputs):
        return scan(xp, lambda own, row, _: ((advance(xp, *own, *row),), ()), (x,), (inputs,))[0]

    x, inputs = given = normal(rng, 11, 3, 5), normal(rng, 11, 3, 7)
    (found,) = launch(compiled("moving carry", function, given, unroll=False), given)
    for j in range(7):
        x = advance(np, x, inputs[..., j : j + 1])
    close(found, x)


@pytest.mark.parametrize("unroll", [True, False])
def test_both_lowerings_stop_each_lane(unroll):
    a = 10.0 ** np.arange(-9, 40, 3)[:, None, None]
    roots, steps = launch(compiled("heron", heron, [a], unroll=unroll), [a])
    assert steps.ravel().tolist() == [plain_heron(x)[1] for x in a.ravel()]
    assert roots[:9] == pytest.approx(np.sqrt(a[:9]), rel=1e-14)


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("length", [3, 66])
@pytest.mark.sampled(2)
def test_a_scan_has_derivatives_in_both_modes(rng, engine, length):
    given = [torch.tensor(x, requires_grad=True) for x in operands(rng, length, 2)]
    function = traced(recurrence, engine)
    assert torch.autograd.gradcheck(function, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True)


@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_a_loop_that_stops_has_derivatives_in_both_modes(engine):
    a = torch.tensor([0.25, 9, 1e6], dtype=torch.float64)[:, None, None]

    def root(a):
        return traced(heron, engine)(a)[0]

    torch.testing.assert_close(torch.func.grad(lambda a: root(a).sum())(a), 0.5 / a.sqrt())
    torch.testing.assert_close(torch.func.jvp(root, (a,), (a,))[1], 0.5 * a.sqrt())


def test_jax_differentiates_a_loop():
    def root(a):
        return traced(heron, "auto")(a)[0].sum()

    with jax_in_double_precision():
        for mode in (jax.grad, jax.jacfwd):
            close(jax.jit(mode(root))(np.full((2, 1, 1), 16.0)), np.full((2, 1, 1), 0.125))


def test_a_carry_must_keep_its_type():
    def growing(xp, x):
        return scan(xp, lambda own, _, j: ((xp.concat(own * 2, axis=-2),), ()), (x,), (x,))[0]

    with pytest.raises(ValueError, match=r"float64.1, 1. became float64.2, 1."):
        trace(growing, [Slot("float64", (1, 1))])


def test_a_program_with_a_loop_survives_its_token():
    slots = [Slot("complex128", shape) for shape in ((2, 2), (2, 1), (2, 9))]
    task = Task(TRACED, trace(recurrence, slots))
    assert str(tokens.read(tokens.write(task, "auto"))[0].options) == str(task.options)


@pytest.mark.parametrize("unroll", [True, False])
def test_one_kernel_has_both_precisions_exact_integers_and_booleans(unroll):
    def function(xp, x, k):
        return xp.astype(xp.astype(x, xp.float64) + 1e8 - 1e8, xp.float32), k * 3 + 1, k > k - 1

    x, k = np.full((9, 1, 1), 1.5, "float32"), np.full((9, 1, 1), 2**60 + 1)
    found = launch(compiled("types", function, [x, k], unroll=unroll), [x, k])
    assert [y[8].item() for y in found] == [1.5, 3 * 2**60 + 4, True]
    assert [y.dtype.name for y in found] == ["float32", "int64", "bool"]


def test_a_compile_is_dumped_stage_by_stage(monkeypatch, tmp_path):
    monkeypatch.setenv("XSOLVE_DUMP", str(tmp_path))
    xs.fuse(lambda a: a @ a + 0.8125, engine="fused")(np.ones((9, 2, 2)))
    stages = {path.name.split(".", 1)[1]: path.read_text() for path in tmp_path.iterdir()}
    assert stages.keys() == {"traced.txt", "simplified.txt", "ll", "s"}
    assert ("matmul" in stages["traced.txt"], "llvm.fmuladd" in stages["ll"]) == (True, True)
