"""Random programs with views, writes, branches, integers, mixed precision and special values."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import xsolve as xs

# x is float64 and y float32, both 3×3; k is three integers; v views whatever it was taken from.
STEPS = """
v = x[1]; v = x.T[2]; v = x.reshape(-1)[2:5]; v = y[:, 0]; v = x[k[0] % 3] * 1; v += 1; v *= s
v[0] = s; v[1:] = 2 * v[:2]; x[0, 1] = y[2, 2]; y[1] = x[2] / 2; x[x > 0.5] = 0.25; x -= y; y *= 0.5
x[k[1] % 3, 0] = v[2]; y[2] += v * 1; x = x @ xp.asarray(y * 1, dtype=x.dtype) / 3; x = x + y.T
y = xp.asarray(x * 1, dtype=y.dtype); y = xp.sin(y) * 2; x = xp.tanh(x) + k; x = x * 1 + v
x = x / 2 if s > 0 else x + 1; y = y * 1 if k[0] > k[1] or x[0, 0] < 0 else -y
s = max(s, x[1, 1] * 1); k = k * 3 + 1; k = k // 2 - k[0]; k = k + (v > 0)
k = xp.where(v > s, k, 2**40); k = k % 7; x = xp.where(x > 0, xp.sqrt(abs(x) + 1), x * x)
x = xp.maximum(x, x.T); x = xp.clip(x, -1, 1) * s; s = x.sum() / 9; s = x[0] @ x[1] / 3
x = xp.stack([x[2], x[0], v + x[1]]); x = xp.tril(x) + xp.cumsum(x, 0)
"""
SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e-310, 1e30]


def written(steps, xp):
    lines = ["def function(a, b, k, s):", "x, y = a * 1, b * 1", "v = x[0]", *steps]
    namespace = {"xp": xp, "__name__": "written"}
    exec("\n    ".join([*lines, "return x, y, k, v, s"]), namespace)
    return namespace["function"]


def check(steps, seed, xp, engine):
    rng, function = np.random.default_rng(seed), written(steps, xp)
    a, b, s = rng.normal(size=(8, 3, 3)), rng.normal(size=(8, 3, 3)), rng.normal(size=8)
    for x in (a[5:], b[6:]):
        x.flat[rng.integers(x.size, size=4)] = rng.choice(SPECIAL, 4)
    operands = [xp.asarray(x) for x in (a, b.astype("float32"), rng.integers(-9, 9, (8, 3)), s)]
    fused = xs.fuse(function, vectors="k", scalars="s", engine=engine)
    with np.errstate(all="ignore"):
        plain = [function(*(x[at] for x in operands)) for at in range(8)]
    for found, parts in zip(fused(*operands), zip(*plain, strict=True), strict=True):
        found, expected = np.asarray(found), np.asarray(xp.stack(parts))
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        tame = ~(np.isfinite(expected) & (abs(expected) > 1e20))
        np.testing.assert_allclose(found[tame], expected[tame], 1e-3, 1e-3)
    if xp is torch:
        floats = [x[:5].requires_grad_() if x.is_floating_point() else x[:5] for x in operands]

        def gradients(results):
            total = sum(x.sum() for x in results if x.requires_grad)
            inputs = [x for x in floats if x.requires_grad]
            return torch.autograd.grad(total, inputs, allow_unused=True, materialize_grads=True)

        try:
            expected = gradients([y for at in range(5) for y in function(*(x[at] for x in floats))])
        except RuntimeError:  # Autograd refuses a write into what it has saved.
            return
        torch.testing.assert_close(gradients(fused(*floats)), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore:torch.asarray")
@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("xp", [np, torch], ids=["numpy", "torch"])
@pytest.mark.sampled(2)
def test_a_random_program_gives_what_it_gives_unfused(whole, xp, engine):
    choices = [x.strip() for line in STEPS.splitlines() for x in line.split(";") if x.strip()]

    @settings(max_examples=500 if whole else 10)
    @given(st.lists(st.sampled_from(choices), min_size=3, max_size=9), st.integers(0, 99))
    def run(steps, seed):
        if sum("if" in x or "max(" in x for x in steps) <= 3:
            check(steps, seed, xp, engine)

    run()
