"""Lets `torch.compile` record a whole call as one node, without reading the client's Python."""

from collections.abc import Callable
from typing import Any

import torch

from ..protocols import Arrays

Call = Callable[[str, tuple[Any, ...], str, bool, dict[str, Any]], Arrays]
"""From a name, operands, an engine, `check` and the other arguments."""


def as_one_node(call: Call) -> Call:
    """No value can be read in a graph, so nothing is checked there."""

    @torch.compiler.allow_in_graph
    def xsolve_call(name: str, engine: str, arguments: Any, *operands: Any) -> Arrays:
        return call(name, operands, engine, False, dict(arguments))

    outside_graph = torch.compiler.disable(call)

    def captured(name: str, operands: Any, engine: str, check: bool, arguments: Any) -> Arrays:
        if any(isinstance(x, torch.Tensor) for x in operands):
            return xsolve_call(name, engine, tuple(arguments.items()), *operands)  # type: ignore[no-any-return]
        return outside_graph(name, operands, engine, check, arguments)  # type: ignore[no-any-return]

    return captured
