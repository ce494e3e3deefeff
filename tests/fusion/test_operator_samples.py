"""PyTorch's own samples of its operators' arguments. Each is right or is refused."""

import warnings

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import xsolve as xs

with warnings.catch_warnings(action="ignore"):
    from torch.testing._internal.common_methods_invocations import op_db

CLAIMED = """
abs acos acosh add addcdiv addcmul addmm addmv addr all amax amin angle any argmax argmin argsort
asin asinh atan atan2 atanh atleast_2d baddbmm bitwise_and bitwise_xor block_diag bmm broadcast_to
cat ceil cholesky_inverse cholesky_solve chunk clamp clamp_max clamp_min clone complex conj
constant_pad_nd copysign cos cosh cross cumprod cumsum deg2rad diag diag_embed diagonal diff div dot
einsum eq erf erfc exp exp2 expand expm1 flatten flip floor floor_divide fmax fmin fmod frac
full_like gather ge heaviside hypot imag index_put index_select inner isclose isfinite isinf isnan
kron lerp linalg.cholesky linalg.cross linalg.det linalg.inv linalg.matrix_power linalg.multi_dot
linalg.slogdet linalg.solve linalg.solve_triangular linalg.vecdot linalg.vector_norm log log10 log1p
log2 log_softmax logaddexp logdet logical_and logical_not logical_xor logsumexp lt masked_fill
matmul max maximum mean meshgrid min minimum mm movedim mul mv nan_to_num nansum narrow neg new_full
new_zeros nextafter outer permute polar pow prod real reciprocal remainder repeat reshape roll round
rsqrt rsub scatter scatter_add select sgn sigmoid sign signbit sin sinh softmax sort split sqrt
square squeeze stack std sub sum take take_along_dim tan tanh tensordot tile topk trace transpose
tril triu trunc unbind unfold unsqueeze var vdot view_as_complex view_as_real where xlogy zeros_like
__getitem__ __rpow__ __rsub__ __rdiv__ nn.functional.cosine_similarity nn.functional.elu
nn.functional.gelu nn.functional.hardtanh nn.functional.huber_loss nn.functional.l1_loss
nn.functional.layer_norm nn.functional.leaky_relu nn.functional.linear nn.functional.logsigmoid
nn.functional.mse_loss nn.functional.normalize nn.functional.pad nn.functional.pairwise_distance
nn.functional.relu nn.functional.silu nn.functional.smooth_l1_loss nn.functional.softplus
nn.functional.threshold
""".split()
LARGEST = 700


def compare(op, sample, engine="eager"):
    """The sample's tensors are one problem. Returns whether it was taken."""
    given = (sample.input, sample.args, sample.kwargs)
    tensors = list({id(x): x for x in tree_leaves(given) if torch.is_tensor(x)}.values())
    if not tensors or any(x.numel() > LARGEST or x.layout != torch.strided for x in tensors):
        return None
    places, plan = {id(x): k for k, x in enumerate(tensors)}, op.op

    def function(*own):
        x, args, kwargs = tree_map(lambda x: own[places[id(x)]] if torch.is_tensor(x) else x, given)
        return [y for y in tree_leaves(plan(x, *args, **kwargs)) if torch.is_tensor(y)]

    names = [f"x{k}" for k in range(len(tensors))]
    named = eval(f"lambda {', '.join(names)}: function({', '.join(names)})", {"function": function})
    fused = xs.fuse(
        named, ndim={name: x.ndim for name, x in zip(names, tensors, strict=True)}, engine=engine
    )
    operands = [x.detach().clone().requires_grad_(x.requires_grad) for x in tensors]
    expected = function(*operands)
    try:
        found = fused(*operands)
    except xs.Refusal:
        return False
    torch.testing.assert_close(found, expected, equal_nan=True, rtol=1e-6, atol=1e-7)
    pairs = [
        (x, y, torch.rand_like(y)) for x, y in zip(found, expected, strict=True) if y.requires_grad
    ]
    if pairs:
        ours, theirs, weights = zip(*pairs, strict=True)
        inputs = [x for x in operands if x.requires_grad]
        options = {"allow_unused": True, "materialize_grads": True}
        gradients = (torch.autograd.grad(y, inputs, weights, **options) for y in (ours, theirs))
        for x, y in zip(*gradients, strict=True):
            if (
                op.name == "linalg.cholesky"
            ):  # Only the Hermitian part of this gradient has meaning.
                x, y = x + x.mH, y + y.mH
            torch.testing.assert_close(x[y.isfinite()], y[y.isfinite()], rtol=1e-6, atol=1e-7)
    return True


def outcomes(op, dtype, most):
    torch.manual_seed(0)
    wants = (
        op.supports_autograd
        and dtype in op.supported_backward_dtypes("cpu")
        and dtype != torch.int64
    )
    samples = list(op.sample_inputs("cpu", dtype, requires_grad=wants))
    return [compare(op, x) for x in samples[:: max(1, len(samples) // most)]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CLAIMED)
@pytest.mark.sampled(6)
def test_an_operator_agrees_with_pytorch_on_its_samples(name, whole):
    ops, found = [op for op in op_db if op.name == name], []
    for op in ops:
        dtypes = [
            x for x in (torch.float64, torch.complex128, torch.int64) if op.supports_dtype(x, "cpu")
        ]
        dtypes = dtypes[:1] if name in ("topk", "logaddexp") else dtypes  # Ties; complex numbers.
        for dtype in dtypes if whole else dtypes[:1]:
            found += outcomes(op, dtype, 1000 if whole else 2)
    assert found.count(True) >= max(1, found.count(False))
