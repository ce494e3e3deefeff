"""While `torch.compile` reads the caller's code, a fused function is traced outside its sight."""

from typing import Any

from xsolve_backends import get_backend
from xsolve_backends.torch.compile import as_constant, pinned

from .fuse import Fused
from .operation import Traced
from .patterns import Pattern


class _InGraphs:
    """A compiled graph may run at any later time. The compiler can look an attribute up."""


def _traced(name: str, *flat: Any) -> str:
    pattern = tuple(tuple(flat[k + 1 : k + 1 + flat[k]]) for k in _starts(flat))
    traced = Fused.known[name]._traced(get_backend("torch", "cpu"), pattern)
    setattr(_InGraphs, attribute := f"traced_{id(traced)}", traced)
    return attribute


def _starts(flat: tuple[Any, ...]) -> list[int]:
    starts = [0]
    while starts[-1] < len(flat):
        starts.append(starts[-1] + 1 + flat[starts[-1]])
    return starts[:-1]


_constant = as_constant(_traced)


def traced_in_graph(name: str, pattern: Pattern) -> Traced:
    """The compiler passes an object that is no constant only as an argument of its own."""
    flat = [x for facts in pattern for x in (len(facts), *map(pinned, facts))]
    return getattr(_InGraphs, _constant(name, *flat))  # type: ignore[no-any-return]
