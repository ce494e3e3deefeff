"""A library's function that we serve where we are faster, and that is itself everywhere else."""

from collections import Counter
from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from itertools import count
from types import MethodType
from typing import Any

from xsolve.calls.errors import Troubled
from xsolve_backends.registry import is_compiling

SERVED = "served"
TOO_SMALL = "too little work"

everything = False
"""Whether to serve all that we can, however slowly. For tests against the originals."""


_counts: dict[tuple[str, str], "count[int]"] = {}
"""Advancing one is atomic even without the GIL, and cheaper than a lock."""


def tally() -> Counter[tuple[str, str]]:
    """The calls so far, by the function's name and what became of them."""
    # Only its text shows a count without advancing it.
    return Counter({key: int(repr(x)[len("count(") : -1]) for key, x in _counts.copy().items()})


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
        self.name, self.original, self.ours = name, original, ours
        # Because of `__getattr__`, each attribute is slow to read.
        self._quick = is_slight, _counts.setdefault((name, TOO_SMALL), count()), original

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        is_slight, calls, original = self._quick
        if is_compiling():
            return original(*args, **kwargs)
        result = None
        if everything or not is_slight(args):
            outcome, result = self._try(args, kwargs)
            calls = _counts.setdefault((self.name, outcome), count())
        next(calls)
        return original(*args, **kwargs) if result is None else result

    def _try(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[str, Any]:
        try:
            unless(kwargs.get("out") is not None, "out=")
            if self.name.startswith("torch.") and ".Tensor." not in self.name:
                kwargs = {name: x for name, x in kwargs.items() if name != "out"}
            return SERVED, self.ours(*args, **kwargs)
        except Declined as declined:
            return str(declined), None
        except Troubled:
            return "a matrix fails, is not finite, or is singular to working precision", None
        except (TypeError, ValueError):
            return "arguments that we do not take", None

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
