"""Lets `torch.compile` record a whole call as one node, without reading xsolve's Python."""

from collections.abc import Callable
from typing import Any

import torch

from . import torch_autograd  # noqa: F401  The operator must exist before tracing begins.
from .protocols import Arrays, Client


@torch.compiler.allow_in_graph
def _in_graph(name: str, options: Any, engine: str, *operands: Any) -> Arrays:
    return Client.perform(name, operands, options, engine, False)


def _captured(name: str, operands: Any, options: Any, engine: str, check: bool) -> Arrays:
    return _in_graph(name, options, engine, *operands)  # type: ignore[no-any-return]


@torch.compiler.disable
def _outside_graph(*arguments: Any) -> Arrays:
    return Client.perform(*arguments)


def route(operands: tuple[Any, ...]) -> Callable[..., Arrays]:
    return _captured if any(isinstance(x, torch.Tensor) for x in operands) else _outside_graph
