"""The one operator that graphs record, and exported programs store: `xsolve::compute`."""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.utils import _pytree

from ..protocols import Array, Computation, Container
from . import autograd, modes

_LIBRARY = torch.library.Library("xsolve", "FRAGMENT")
_SCHEMA = "compute(str token, Tensor[] operands) -> Tensor[]"


def define(resolve: Callable[[str], Computation], containers: Sequence[type[Container]]) -> None:
    def run(token: str, operands: Sequence[Array]) -> list[Array]:
        return [x.resolve_conj().contiguous() for x in resolve(token).run(operands)]

    def shapes(token: str, operands: Sequence[Array]) -> list[Array]:
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in operands))
        return [
            operands[0].new_empty((*batch, *shape), dtype=getattr(torch, dtype))
            for dtype, shape in resolve(token).results(operands)
        ]

    def differentiably(token: str, operands: Sequence[Array]) -> list[Array]:
        return list(autograd.differentiably(resolve(token), operands))

    def batched(token: str, operands: Sequence[Array]) -> list[Array]:
        return modes.through_old_vmap(lambda x: autograd.apply(resolve(token), x), operands)

    _LIBRARY.define(_SCHEMA, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl("compute", run, "CompositeExplicitAutograd")
    _LIBRARY.impl("compute", differentiably, "Autograd")
    _LIBRARY.impl("compute", differentiably, "FuncTorchDynamicLayerFrontMode")
    _LIBRARY.impl("compute", batched, "Batched")
    torch.library.register_fake("xsolve::compute", shapes, lib=_LIBRARY)
    for kind in containers:
        _pytree.register_pytree_node(
            kind,
            _flatten,
            kind._unflatten,
            serialized_type_name=f"xsolve.{kind.__name__}",
            to_dumpable_context=repr,
            from_dumpable_context=ast.literal_eval,
            flatten_with_keys_fn=_flatten_with_keys,
        )


def _flatten(container: Container) -> tuple[list[Array], Any]:
    arrays, rest = container._flatten()
    return list(arrays), rest


def _flatten_with_keys(container: Container) -> tuple[list[Any], Any]:
    arrays, rest = container._flatten()
    return [(_pytree.SequenceKey(k), x) for k, x in enumerate(arrays)], rest
