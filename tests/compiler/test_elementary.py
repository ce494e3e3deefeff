"""The compiler's elementary functions, beside mpmath."""

import mpmath
import numpy as np
import pytest
import torch

import stand_in
import xsolve as xs
from launching import compiled, launch
from xsolve.compiler import llvm
from xsolve.compiler.processor import Processor

NAMES = "exp expm1 log log1p log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
REFERENCES = {name: getattr(mpmath, name) for name in [*NAMES.split(), "atan2", "sqrt", "hypot"]}
REFERENCES |= {"pow": mpmath.power, "log2": lambda x: mpmath.log(x, 2)}
GROWING = ("exp", "expm1", "sinh", "cosh")


def everywhere(rng, dtype, count):
    """From subnormals to the largest, then more where the functions change the most."""
    info = np.finfo(dtype)
    bits = rng.integers(1, np.array(info.max, dtype).view(f"i{info.bits // 8}"), count)
    turns = np.float64(rng.integers(1, 2 ** rng.integers(1, 40, count))) * np.pi / 2
    parts = [bits.astype(f"i{info.bits // 8}").view(dtype), turns, 2 ** rng.uniform(-9, 10, count)]
    parts += [
        1 + rng.normal(size=count) * 2 ** rng.uniform(-30, -2, count),
        rng.uniform(0, 1, count),
    ]
    ends = [
        info.max,
        info.smallest_normal,
        info.smallest_subnormal,
        6381956970095103 * 2.0**797 % float(info.max),
    ]
    return np.concatenate([*parts, ends]).astype(dtype)


def arguments(rng, name, dtype, count):
    x = everywhere(rng, dtype, count)
    signs = rng.choice([-1, 1], (2, len(x))).astype(dtype)
    if name == "pow":  # Results over the whole range, from any base.
        reach = np.log(float(np.finfo(dtype).max))
        return x, (rng.uniform(-1.1, 1, len(x)) * reach / (np.log(np.float64(x)) + 1e-30)).astype(
            dtype
        )
    if name == "log1p":
        return (np.where(x < 1, x * signs[0], x),)
    if name in ("asin", "acos", "atanh"):
        return ((x * signs[0])[x < 1],)
    if name == "acosh":
        return (x[x >= 1],)
    if name in ("atan2", "hypot"):
        return x * signs[0], rng.permutation(x) * signs[1]
    return (x if name in ("log", "log2", "log10", "sqrt") else x * signs[0],)


def worst_ulps(name, operands, found):
    info, worst = np.finfo(found.dtype), 0
    with mpmath.workprec(120):
        for *given, value in zip(*(x.tolist() for x in operands), found.tolist(), strict=True):
            exact = REFERENCES[name](
                *(np.clip(given, -1e4, 1e4).tolist() if name in GROWING else given)
            )
            if abs(exact) > float(info.max):
                assert abs(value) >= float(info.max)
                continue
            ulp = max(
                2 ** (mpmath.frexp(exact)[1] - 1 - mpmath.mpf(info.nmant)),
                float(info.smallest_subnormal),
            )
            worst = max(worst, float(abs(value - exact) / ulp) if np.isfinite(value) else np.inf)
    return worst


@pytest.mark.parametrize("target", ["host", "without fma", "looped", "cuda"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.sampled(5)
def test_it_is_within_4_ulp_over_the_whole_range(rng, whole, name, dtype, target):
    operands = arguments(rng, name, dtype, 20_000 if whole else 800 if target == "host" else 200)
    if target == "cuda":
        function = xs.fuse(lambda *x: getattr(np, name)(*x), scalars="x", engine="fused")
        found = np.asarray(function(*map(stand_in.backend().asarray, operands)))
    else:
        host, matrices = llvm.host(), [x[:, None, None] for x in operands]
        plain = Processor(host.triple, "x86-64", "+sse2") if host.is_x86 else host
        choices = {
            "processor": plain if target == "without fma" else None,
            "unroll": target != "looped",
        }
        kernel = compiled(name, lambda xp, *x: [getattr(xp, name)(*x)], matrices, **choices)
        found = launch(kernel, matrices)[0][:, 0, 0]
    assert worst_ulps(name, operands, found) < 4


@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_one_row_gives_log1p_on_every_kind_of_number(engine):
    function = xs.fuse(lambda x: np.log1p(x), scalars="x", engine=engine)
    with np.errstate(all="ignore"):
        x = np.array([-np.inf, -2, -1, -0.0, 0, 1e-300, np.inf, np.nan])
        np.testing.assert_equal(function(x), np.log1p(x))
    assert function(np.array([3])) == pytest.approx(np.log(4))
    z = np.array([0.25 + 0.125j, -3 + 1j, 1e200j])
    assert function(z) == pytest.approx([complex(mpmath.log1p(one)) for one in z], rel=1e-15)


@pytest.mark.parametrize("engine", ["fused", "eager"])
def test_one_row_gives_log1p_derivatives_of_any_order(engine):
    x = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    y = xs.fuse(lambda x: x.log1p(), scalars="x", engine=engine)(x)
    for factor, order in zip((1, -1, 2, -6), (1, 2, 3, 4), strict=True):
        (y,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        assert y.item() == pytest.approx(factor / 1.5**order)
