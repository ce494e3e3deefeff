"""Makes a computation differentiable, batchable and compilable in PyTorch.

A custom operator gives it shapes under `torch.compile` and a rule under `vmap`. An
`autograd.Function` around that supplies the gradient rule. Forward mode never enters the Function,
through which nested tangents come out as zeros: it follows the computation's smooth form.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import torch_modes
from .protocols import Array, Arrays, Client, Computation


@torch.library.custom_op("xsolve::compute", mutates_args=())
def compute(token: str, operands: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    results = Client.resolve(token).primal(*operands)
    return [x.resolve_conj().contiguous() for x in results]


@compute.register_fake
def _shapes(token: str, operands: Sequence[Array]) -> list[Array]:
    batch = torch.broadcast_shapes(*(x.shape[:-2] for x in operands))
    return [
        operands[0].new_empty((*batch, rows, columns), dtype=getattr(torch, dtype))
        for dtype, rows, columns in Client.resolve(token).results(operands)
    ]


@compute.register_vmap
def _batched(info: Any, dims: Any, token: str, operands: Sequence[Array]) -> Any:
    pairs = zip(operands, dims[1], strict=True)
    results = compute(token, [x[None] if dim is None else x.movedim(dim, 0) for x, dim in pairs])
    return results, [0] * len(results)


def _evaluate(computation: Computation, operands: Sequence[Array]) -> Arrays:
    if torch_modes.is_traced() or not all(map(torch_modes.is_ordinary, operands)):
        return tuple(compute(computation.token, list(operands)))
    return computation.primal(*operands)


def _is_floating(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _replaced(values: Sequence[Array], places: Sequence[int], new: Sequence[Array]) -> list[Array]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(k, value) for k, value in enumerate(values)]


def _gradients(
    function: Callable[..., Arrays], values: Sequence[Array], places: list[int], cotangents: Arrays
) -> Arrays:
    """Pull cotangents back through `function(*values)`, to the values at `places`."""

    def of_places(*chosen: Array) -> Arrays:
        return function(*_replaced(values, places, chosen))

    with torch.autocast(values[0].device.type.replace("meta", "cpu"), enabled=False):
        return torch.func.vjp(of_places, *(values[k] for k in places))[1](cotangents)  # type: ignore[no-any-return]


def _smooth_pullback(computation: Computation, count: int, values: Sequence[Array]) -> Arrays:
    """Gradients through the smooth form. `values` are operands, results and cotangents."""
    operands = values[:count]
    split = count + len(computation.results(operands))
    results, cotangents = tuple(values[count:split]), tuple(values[split:])

    def smooth(*arguments: Array) -> Arrays:
        return computation.smooth(results, *arguments)

    return _gradients(smooth, operands, computation.varying(operands), cotangents)


class _Forward(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(token: str, *operands: Array) -> Arrays:
        return _evaluate(Client.resolve(token), operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Arrays) -> None:
        ctx.token, ctx.count = inputs[0], len(inputs) - 1
        ctx.save_for_backward(*inputs[1:], *output)
        ctx.mark_non_differentiable(*(x for x in output if not _is_floating(x)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        computation, saved = Client.resolve(ctx.token), ctx.saved_tensors
        operands, results = saved[: ctx.count], [x.detach() for x in saved[ctx.count :]]
        values = [*operands, *results, *cotangents[: sum(map(_is_floating, results))]]
        if computation.pullback(operands) is None or torch_modes.in_forward_mode():
            gradients = _smooth_pullback(computation, ctx.count, values)
        elif torch.is_grad_enabled():
            gradients = _Backward.apply(ctx.token, ctx.count, *values)
        else:
            gradients = _Backward.forward(ctx.token, ctx.count, *values)
        return None, *_replaced([None] * ctx.count, computation.varying(operands), gradients)


class _Backward(torch.autograd.Function):
    """The gradient rule. Its own derivatives are those of the smooth form."""

    generate_vmap_rule = True

    @staticmethod
    def forward(token: str, count: int, *values: Array) -> Arrays:
        computation, operands = Client.resolve(token), values[:count]
        rule = computation.pullback(operands)
        assert rule is not None
        pairs = zip(_evaluate(rule, values), computation.varying(operands), strict=True)
        return tuple(gradient.sum_to_size(operands[k].shape) for gradient, k in pairs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Arrays) -> None:
        ctx.token, ctx.count = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Arrays:
        computation, values, count = Client.resolve(ctx.token), ctx.saved_tensors, ctx.count
        first_cotangent = count + len(computation.results(values[:count]))
        places = [*computation.varying(values[:count]), *range(first_cotangent, len(values))]

        def pullback(*arguments: Array) -> Arrays:
            return _smooth_pullback(computation, count, arguments)

        gradients = _gradients(pullback, values, places, cotangents)
        return None, None, *_replaced([None] * len(values), places, gradients)


def apply(computation: Computation, operands: Sequence[Array]) -> Arrays:
    if not computation.varying(operands):
        return _evaluate(computation, [x.detach() for x in operands])
    if not torch_modes.in_forward_mode():
        if torch_modes.under_jit_trace():
            return _evaluate(computation, operands)
        return _Forward.apply(computation.token, *operands)  # type: ignore[no-any-return]
    results = _evaluate(computation, [x.detach() for x in operands])
    varied = [
        result + torch.where(torch.isfinite(smooth), smooth - smooth.detach(), 0)
        for result, smooth in zip(results, computation.smooth(results, *operands), strict=False)
    ]
    return *varied, *results[len(varied) :]
