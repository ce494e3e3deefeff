"""Code as people write it, beside the plain function on each problem."""

import math
import re

import numpy as np
import pytest
import scipy.linalg
import torch

import xsolve as xs
from fusion import expressions
from matrices import conditioned, normal

TABLE = np.array([10.0, 20, 30])
NAMES = {"np": np, "math": math, "scipy": scipy, "torch": torch, "F": torch.nn.functional}
AXES = {"v": 1, "s": 0, "t": 3, "k": 1}


def split(table):
    return [x.strip() for x in re.split("[;\n]", table) if x.strip()]


def written(texts):
    """A function that gives the value of each."""
    lines = ["def function(a, b, v, s, t, k):", "r, found = v.real, []"]
    for text in texts:
        steps = re.split(r", (?=[yz]\b[^,)]*(?:\[.*?\] ?)?[-+*@]?= |[yz][.\[]|np\.|torch\.)", text)
        lines += (
            [*steps, "found.append(y)"] if text.startswith("y = ") else [f"found.append({text})"]
        )
    namespace = {**NAMES, "TABLE": TABLE, "__name__": "written"}
    exec("\n    ".join([*lines, "return found"]), namespace)
    return namespace["function"]


def problems(dtype, count=6):
    rng = np.random.default_rng(1)
    a = conditioned(rng, count, 3, 3, dtype=dtype, condition=3, definite=True)
    others = (normal(rng, count, *shape, dtype=dtype) for shape in ((3, 2), (3,), (), (2, 3, 3)))
    return a, *others, rng.integers(-9, 9, (count, 3))


def assert_alike(texts, operands, engine, exact_dtypes):
    function = written(texts)
    found = xs.fuse(function, ndim=AXES, engine=engine)(*operands)
    for k in range(len(operands[0])):
        with np.errstate(all="ignore"):
            plain = function(*(x[k] for x in operands))
        for text, x, y in zip(texts, found, plain, strict=True):
            x, y = (xs.get_backend(z).to_numpy(z) for z in (x[k], y))
            assert (x.shape, x.dtype.kind) == (y.shape, y.dtype.kind), text
            assert x.dtype == y.dtype or not exact_dtypes, text
            tolerance = 1e-11 if exact_dtypes and x.dtype != "float32" else 2e-4
            np.testing.assert_allclose(x * 1, y * 1, tolerance, tolerance, err_msg=text)


def parts(table, size=24):
    texts = split(table)
    return [pytest.param(texts[k : k + size], id=str(k)) for k in range(0, len(texts), size)]


CASES = [("float64", "fused"), ("float32", "fused"), ("complex128", "eager")]


@pytest.mark.parametrize(("dtype", "engine"), CASES)
@pytest.mark.parametrize("texts", parts(expressions.NUMPY))
@pytest.mark.sampled(3)
def test_numpy_code_means_what_it_does_unfused(texts, dtype, engine):
    branching = [x for x in texts if re.search(r"\b(if|and|allclose)\b|^(max|min|sorted)", x)]
    for own in ([x for x in texts if x not in branching], *([x] for x in branching)):
        assert_alike(own, problems(dtype), engine, dtype != "float32")


@pytest.mark.parametrize(("dtype", "engine"), CASES)
@pytest.mark.parametrize("texts", parts(expressions.TORCH))
@pytest.mark.sampled(2)
def test_pytorch_code_means_what_it_does_unfused(texts, dtype, engine):
    assert_alike(texts, list(map(torch.tensor, problems(dtype))), engine, dtype != "float32")


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("texts", parts(expressions.TORCH))
@pytest.mark.sampled(2)
def test_pytorch_code_has_the_gradients_that_it_has_unfused(texts):
    *floats, k = map(torch.tensor, problems("float64", 3))
    floats, function = [x.requires_grad_() for x in floats], written(texts)

    def gradients(results):
        total = sum(x.sin().real.sum() for x in results if torch.is_tensor(x) and x.requires_grad)
        return torch.autograd.grad(total, floats, allow_unused=True, materialize_grads=True)

    plain = [y for at in range(3) for y in function(*(x[at] for x in (*floats, k)))]
    found = xs.fuse(function, ndim=AXES)(*floats, k)
    torch.testing.assert_close(gradients(found), gradients(plain))
