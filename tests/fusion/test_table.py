"""Every operation of `fuse`, in each spelling, beside NumPy and PyTorch on single problems."""

import operator
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import xsolve as xs
from matrices import DTYPES, conditioned, normal

# Functions of a namespace, a definite 3×3 matrix a, a 3×2 matrix b, a vector v and a scalar s.
SHARED = """
a @ b; v @ b; a @ v; v @ v; xp.matmul(b.mT, a); xp.linalg.vecdot(a, v); xp.linalg.cross(v, a[1])
xp.einsum("ij,jk->ki", a, b); xp.einsum("...i,...ij,...j", v, a, v); xp.einsum("ii->i", a)
xp.einsum("ji,jk,kl->il", b, a, b); xp.einsum("i,j", v, b[0]); xp.einsum("ij,i->j", b, v)
xp.einsum("ij,i,ik->jk", b, v, a); xp.einsum("...i->...", b); xp.outer(v, b[0]); xp.trace(a)
xp.linalg.norm(b); xp.linalg.norm(v); xp.linalg.vector_norm(b); xp.linalg.matrix_norm(b)
a + v; s - b; 2 * v / s; -a; +v; v**2; s**-1; v**5; (a * a.conj() + 1) ** 0.3; 2.0**v
(s * s + 1) ** v
abs(b); xp.square(v); xp.sqrt(a[0, 0]); xp.exp(v); xp.log(a[1, 1]); xp.sin(b); xp.cos(b); xp.tanh(b)
xp.conj(b); xp.real(b); (b + 1j).imag; xp.isnan(v); xp.isfinite(b); v == v[0]; a != a[0]
v.real < 0; a.real >= v.real; (v.real > 0) & (s.real <= 1); ~(v.real > 0) | (v == 1)
(v.real > 0) ^ (s.real > 0)
xp.logical_and(v.real > 0, v.real < 1); xp.logical_not(v.real > 0); xp.where(v.real > 0, a, s)
xp.where(v.real > 0, 1.5, v)
xp.clip(b.real, -0.5, 0.5); xp.minimum(a.real, v.real); xp.maximum(v.real, s.real)
xp.atan2(v.real, s.real)
xp.sum(b); xp.sum(b, axis=0); b.sum(-1); xp.mean(b, axis=-2); b.mean(); xp.prod(b)
xp.prod(b, axis=0); xp.sum(v.real > 0)
xp.max(b.real); xp.min(v.real); xp.any(b.real > 1); xp.all(b.real > -1, axis=0)
xp.sum(b, axis=(-2, -1), keepdims=True)
b.T; b.mT; b[1]; b[:, 0]; b[-1, 1]; a[1:, :2]; a[::2, 1]; v[None]; v[..., None]; s[None, None]
b[..., 0, :]; v[3:]
xp.stack([v, a[0]]); xp.stack([s, v[0], s]); xp.stack([v, v], axis=-1); xp.concat([a, b], axis=-1)
xp.concat([v, b[0]])
xp.reshape(b, (2, 3)); b.reshape(-1); v.reshape(3, 1); xp.squeeze(b[:1]); xp.diagonal(a)
xp.diagonal(b, -1); xp.diag(v); xp.diag(a)
xp.diag(v, 1); xp.tril(a); xp.triu(b, -1); xp.eye(3, dtype=a.dtype) * s; xp.zeros_like(b) + s
xp.ones_like(v); (lambda x, y, z: x * y - z)(*v)
xp.linalg.solve(a, b); xp.linalg.solve(a, v); xp.linalg.inv(a); xp.linalg.det(a)
xp.linalg.slogdet(a)[1]; xp.linalg.cholesky(a)
xs.solve(a, v, method="givens"); xs.lstsq(b, v).solution; xs.lstsq(b, v).rank; xs.pinv(b)
xs.qr(b).Q; xs.lu(b).L; xs.matrix_rank(b)
xs.solve_triangular(a, b); xs.cholesky_factor(a).solve(v); xs.qr_factor(b).apply_q(v)
xs.lu_factor(a).perm; xs.lu_factor(a).rcond()
"""
IN_NUMPY = """
xp.dot(a, v); xp.vdot(v, v); xp.cross(a, v); xp.linalg.norm(b, axis=0); xp.power(v, 3)
xp.arctan2(v.real, 2)
b.real.max(axis=0); b.real.min(1); xp.amax(b.real, axis=1, keepdims=True); v.real.argmax(); v[::-1]
a.transpose()
xp.concatenate([v, np.ones(2, v.dtype)]); xp.expand_dims(v, 0); xp.vstack([a, v]); xp.hstack([s, v])
xp.column_stack([v, b])
xp.swapaxes(b, -1, -2); b.ravel(); a.trace(); b.real.clip(min=0); xp.triu(a, k=1)
(v.real > 0).astype(a.dtype); v * b.size
np.float32(2) * v; np.arange(3, dtype="f") @ a; xs.solve(np.eye(3, dtype=a.dtype) * 2, v)
xp.linalg.cholesky(a, upper=True)
"""
IN_TORCH = """
torch.dot(v, v); a.mv(v); torch.mm(a, b); b.mH; a.H; b.t(); b.transpose(-1, -2); b.permute(1, 0)
v.unsqueeze(-1); v.view(1, 3)
b.sum(dim=0, keepdim=True); b.real.max(dim=1).values; b.real.min(0)[1]; torch.max(a.real, v.real)
b.real.amax(-1); b.norm(); torch.norm(b, dim=0)
v.real.clamp(min=0); v.pow(2); v.exp(); torch.diag_embed(v); a.diagonal(dim1=-2, dim2=-1)
torch.cat([b, b], dim=1); b.unbind(1)[0]
v.where(v.real > 0, s); torch.eye(3, dtype=a.dtype, device=a.device) @ b; torch.ones(3) - v
torch.cross(v, a[0], dim=-1); v * b.size(0)
torch.cholesky_solve(b, torch.linalg.cholesky(a))
torch.cholesky_solve(b, torch.linalg.cholesky(a).mH, upper=True); a.inverse(); torch.logdet(a)
torch.linalg.solve_triangular(a, b, upper=True)
torch.linalg.solve_triangular(a, b.T, upper=False, left=False, unitriangular=True)
torch.linalg.solve(a, b.T, left=False); v.new_zeros(2) + s; b[:1].squeeze(0); a.tril(-1)
v.abs().rsqrt()
"""


def lines(text):
    return [part.strip() for line in text.split("\n") for part in line.split(";") if part.strip()]


def as_function(expressions, spelling):
    def function(a, b, v, s):
        xp = a.__array_namespace__() if spelling == "standard" else spelling
        scope = {"xp": xp, "xs": xs, "np": np, "torch": torch, "a": a, "b": b, "v": v, "s": s}
        return {text: eval(text, scope) for text in expressions}

    return function


def problems(rng, dtype, count=5):
    a = conditioned(rng, count, 3, 3, dtype=dtype, condition=3, definite=True)
    return a, *(normal(rng, count, *shape, dtype=dtype) for shape in ((3, 2), (3,), ()))


def assert_matches(function, operands, engine, library):
    operands = list(map(xs.get_backend(library).asarray, operands))
    found = xs.fuse(function, vectors="v", scalars="s", engine=engine)(*operands)
    for k in range(len(operands[0])):
        for name, wanted in function(*(x[k] for x in operands)).items():
            x, wanted = (xs.get_backend(y).to_numpy(y) for y in (found[name][k], wanted))
            assert (x.shape, x.dtype.kind) == (wanted.shape, wanted.dtype.kind), name
            tolerance = 300 * np.finfo(str(operands[0].dtype).removeprefix("torch.")).eps
            np.testing.assert_allclose(
                x * 1,
                wanted * 1,
                tolerance,
                tolerance * abs(wanted * 1).max(initial=1),
                err_msg=name,
            )


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    ("spelling", "library", "table"),
    [
        (np, "numpy", SHARED + IN_NUMPY),
        ("standard", "numpy", SHARED),
        (torch, "torch", SHARED + IN_TORCH),
    ],
    ids=["numpy", "standard", "torch"],
)
@pytest.mark.sampled(4)
def test_each_operation_means_what_the_library_means(rng, spelling, library, table, dtype, engine):
    assert_matches(as_function(lines(table), spelling), problems(rng, dtype), engine, library)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("part", range(4))
@pytest.mark.sampled(8)
def test_each_operation_has_its_derivatives(rng, dtype, part):
    function = as_function(lines(SHARED + IN_TORCH)[part::4], torch)

    @xs.fuse(vectors="v", scalars="s")
    def floating(a, b, v, s):
        found = function((a + a.mH) / 2, b, v, s).values()
        return torch.cat(
            [x.reshape(-1) for x in found if x.dtype.is_floating_point or x.dtype.is_complex]
        )

    a, b, *others = problems(rng, dtype, 2)
    inputs = [torch.tensor(x, requires_grad=True) for x in (a, b[0], *others)]
    assert torch.autograd.gradcheck(floating, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(floating, inputs, fast_mode=True)


# Each takes two 3×3 matrices of moderate entries to another.
STEPS = lines("""
x @ y / 3; x * y; x - y.T; xp.sin(x) + y[0]; xp.tanh(x.real) * y; xp.exp(-abs(x)) + 0 * y
x / (1 + abs(y) ** 2)
xp.where(x.real > y.real + 0.1, x, y.conj()); xp.log(1 + abs(x)) - y; xp.sqrt(2 + abs(x)) * y / 2
xp.cos(x.real) * y
xp.linalg.solve(x @ x.conj().T + xp.eye(3, dtype=x.dtype), y)
xp.linalg.cholesky(y @ y.conj().T + xp.eye(3, dtype=y.dtype)) + 0 * x
xp.outer(x[0], y[:, 1]) / 2; x - xp.mean(y, axis=0); xp.triu(x) + xp.diag(xp.diagonal(y))
xp.stack([x[2], y[0], xp.linalg.cross(x[1], y[1])])
xp.concat([x[:, 1:], y[:, :1]], axis=1); x * xp.tanh(xp.trace(y).real); y / (1 + xp.linalg.norm(x))
xp.clip(x.real, -1, 1) + y
xp.einsum("ji,jk->ik", x, y) / 3; x.reshape(9)[1:7].reshape(3, 2) @ y[:2]; x - xp.max(y.real)
xp.atan2(x.real, 2 + abs(y)) + y
""")


def test_random_functions_agree_with_both_libraries(whole):
    @settings(max_examples=300 if whole else 6)
    @given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=7), st.sampled_from(DTYPES))
    def check(steps, dtype):
        def written_for(xp):
            def function(a, b, v, s):
                values = [a * s, xp.concat([b, v[:, None]], axis=1)]
                for step in steps:
                    values.append(eval(step, {"xp": xp, "x": values[-1] / 2, "y": values[-2] / 2}))
                return {"last": values[-1], "sum": values[-2].sum()}

            return function

        operands = problems(np.random.default_rng(len(steps)), dtype)
        for (xp, library), engine in product([(np, "numpy"), (torch, "torch")], ["fused", "eager"]):
            assert_matches(written_for(xp), operands, engine, library)

    check()


SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 2.0, 3.0, -3.0, np.inf, -np.inf, np.nan]
UNARY = [
    "abs",
    "square",
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "tanh",
    "isnan",
    "isfinite",
    "conj",
    "real",
    "negative",
]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.eq, operator.ne]
ORDERED = [operator.lt, operator.le, operator.gt, operator.ge, operator.pow]


def entrywise(xp, x, y, is_real):
    found = {name: getattr(xp, name)(x) for name in UNARY}
    for f, other in product(BINARY + ORDERED * is_real, (y, 0, -0.0, 1, 0.5, 2, -1)):
        key = f"{f.__name__} {'y' if other is y else repr(other)}"
        found[key], found[key + " reflected"] = f(x, other), f(other, x)
    found |= {"zeros": xp.zeros_like(x) * y, "where": xp.where(x == y, x, -0.0)}
    if is_real:
        found |= {name: getattr(xp, name)(x, y) for name in ("minimum", "maximum", "atan2")}
        found |= {"clip": xp.clip(x, y, y + 1), "clip to numbers": xp.clip(x, 0.0, 1.0)}
    return found


def same(x, y):
    """For each entry: equal within rounding, with the same NaN, infinities and signs of zero."""
    x, y = (np.stack([z.real, z.imag]) * 1.0 for z in (x, y))
    return (
        np.isclose(x, y, 1e-5, 1e-30, True) & ((x != 0) | (np.signbit(x) == np.signbit(y)))
    ).all(0)


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.sampled(2)
def test_special_values_match_wherever_the_libraries_agree(dtype, engine):
    is_real = "float" in dtype
    parts = [0.0, -0.0, 1.0, -2.5, np.inf, -np.inf, np.nan]
    values = SPECIAL if is_real else [complex(*pair) for pair in product(parts, repeat=2)]
    x, y = np.array(list(product(values, repeat=2)), dtype).T.copy()
    found = xs.fuse(lambda x, y: entrywise(np, x, y, is_real), scalars=("x", "y"), engine=engine)(
        x, y
    )
    with np.errstate(all="ignore"):
        by_numpy = entrywise(np, x, y, is_real)
        by_torch = entrywise(torch, torch.tensor(x), torch.tensor(y), is_real)
        wrong = {
            name: same(wanted, by_torch[name].numpy(force=True)) & ~same(found[name], wanted)
            for name, wanted in by_numpy.items()
        }
    report = {
        name: [(x[k], y[k], found[name][k], by_numpy[name][k]) for k in np.flatnonzero(bad)[:1]]
        for name, bad in wrong.items()
        if bad.any()
    }
    assert not report, "\n".join(map(str, report.items()))
