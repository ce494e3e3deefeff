"""A library's function that we serve where we are faster, and that is itself everywhere else."""

import threading
from collections import Counter
from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from types import MethodType
from typing import Any

from xsolve.calls.errors import Troubled
from xsolve_backends.registry import is_compiling

SERVED = "served"
TOO_SMALL = "too little work"

tally: Counter[tuple[str, str]] = Counter()
"""Calls, by the function's name and what became of them."""
lock = threading.Lock()
everything = False
"""Whether to serve all that we can, however slowly. For tests against the originals."""


class Declined(Exception):
    """The call goes to the original. The message says why."""


def unless(condition: Any, reason: str) -> None:
    if condition:
        raise Declined(reason)


class Served:
    """It equals the original: overrides of array types look functions up in tables."""

    def __init__(
        self,
        name: str,
        original: Callable[..., Any],
        ours: Callable[..., Any],
        is_slight: Callable[[tuple[Any, ...]], bool],
    ) -> None:
        """`is_slight` is a quick look at the arguments, which turns most small calls away."""
        update_wrapper(self, original, updated=())
        self.takes_out = name.startswith("torch.") and ".Tensor." not in name
        self.name, self.original, self.ours, self.is_slight = name, original, ours, is_slight

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_compiling():
            return self.original(*args, **kwargs)
        outcome, result = TOO_SMALL, None
        if everything or not self.is_slight(args):
            try:
                unless(kwargs.get("out") is not None, "out=")
                named = {
                    name: x for name, x in kwargs.items() if name != "out" or not self.takes_out
                }
                outcome, result = SERVED, self.ours(*args, **named)
            except Declined as declined:
                outcome = str(declined)
            except Troubled:
                outcome = "a matrix fails, is not finite, or is singular to working precision"
            except (TypeError, ValueError):
                outcome = "arguments that we do not take"
        with lock:
            tally[self.name, outcome] += 1
        return self.original(*args, **kwargs) if result is None else result

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        is_method = instance is not None and ".Tensor." in self.name
        return MethodType(self, instance) if is_method else self

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.original

    def __hash__(self) -> int:
        return hash(self.original)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "original"), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)

    def __repr__(self) -> str:
        return f"<{self.name}, served by xsolve where that is faster>"


def _named(name: str) -> Served:
    served: dict[str, Served] = import_module(f"{__package__}.{name.split('.')[0]}").SERVED
    return served[name]
