"""While `torch.compile` reads the caller's code, a call is recorded whole, without reading ours."""

from typing import Any

from xsolve.algorithms.vocabulary.arrays import Results
from xsolve.operation import named
from xsolve_backends.torch.compile import as_one_node

from .perform import perform


def _perform(name: str, operands: Any, engine: str, check: bool, arguments: Any) -> Results:
    return perform(named(name), operands, engine, check, **arguments)


captured = as_one_node(_perform)
