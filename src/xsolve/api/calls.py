"""The one way from a public function to an engine, with a short path for repeated calls."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.engines import choice, computation, dispatch
from xsolve.engines.fused import HostCall, Report
from xsolve_backends import get_backend
from xsolve_backends.protocols import Client
from xsolve_backends.registry import capture, signatures

from .errors import failure
from .options import flag
from .requests import Request, read

_MOST_SHORTCUTS = 256

Shortcut = Callable[[Sequence[Array], bool], Results | None]
"""From operands and `check` to results; None sends the call the long way."""

shortcuts: dict[Hashable, Shortcut] = {}


class Explanation(NamedTuple):
    backend: str
    engine: str
    reason: str


class Inquiry(NamedTuple):
    """Passed in place of an engine's name, it ends the call with `Answer` before any work."""

    engine: str


class Answer(Exception):
    def __init__(self, explanation: Explanation) -> None:
        self.explanation = explanation


def perform(
    name: str, operands: tuple[Any, ...], options: tuple[Any, ...], engine: Any, check: Any = False
) -> Results:
    captured = capture(operands)
    if captured is not None:
        return captured(name, operands, options, engine, check)
    key: Any
    try:
        key = (name, options, engine, check, *[signatures[type(x)](x) for x in operands])
        shortcut = shortcuts.get(key)
    except (KeyError, TypeError):
        key = shortcut = None
    if shortcut is not None:
        results = shortcut(operands, check)
        if results is not None:
            return results
    if isinstance(engine, Inquiry):
        raise Answer(_explain(read(name, operands, options, engine.engine), engine.engine))
    request = read(name, operands, options, engine)
    results = _run(request, engine, flag("check", check))
    if shortcut is None and key is not None and None not in key[4:]:
        _remember(key, request, operands, engine, results)
    return results


Client.perform = perform


def _run(request: Request, engine: str, check: bool) -> Results:
    backend, task, operands = request[:3]
    if backend.intercepts(operands):
        if engine != "auto":
            _explain(request, engine)  # An engine that cannot serve is refused now, not later.
        results = computation.intercept(backend, task, operands, engine)
    else:
        report = Report.ON_FAILURE if check else Report.NEVER
        results = dispatch.run(backend, task, operands, engine, report)
    if check and results[-1] is not None and backend.any(results[-1]):
        raise failure(backend, task, results[-1][..., 0, 0])
    return request.present(results)


def _explain(request: Request, engine: str) -> Explanation:
    backend, task, operands = request[:3]
    if task.sourced:
        task, operands = task._replace(sourced=False), operands[:-1]
    if not backend.lazy:
        return Explanation(backend.name, *choice.choose(backend, task, operands, engine))
    chosen, reason = choice.choose(get_backend("numpy"), task, operands, engine)
    return Explanation(backend.name, chosen, f"on each chunk, if large enough: {reason}")


def _remember(
    key: Hashable, request: Request, operands: Sequence[Array], engine: str, results: Results
) -> None:
    """Keep what a call has settled, if others with the same key can go straight to the engine."""
    backend, task, prepared = request[:3]
    if backend.memory != "host" or request.dtype != task.dtype or task.sourced:
        return
    if any(x.dtype != y.dtype for x, y in zip(operands, prepared, strict=True)):
        return
    chosen = choice.choose(backend, task, prepared, engine).engine
    if chosen != "fused" or task.operation.finish or not dispatch.is_one_kernel(task, prepared):
        return
    if len(shortcuts) >= _MOST_SHORTCUTS:
        shortcuts.clear()
    shortcuts[key] = _to_kernel(HostCall(backend, task, prepared), results)


def _to_kernel(call: HostCall, example: Results) -> Shortcut:
    # Axes of length 1 take no memory, so results are allocated in their final shape.
    allocators = call.allocators([tuple(x.shape) for x in example])
    launch, pointer, no_status = call.launch, call.backend.pointer, [0] * call.status

    def shortcut(operands: Sequence[Array], check: bool) -> Results | None:
        results = [allocate() for allocate in allocators]
        arrays = [*operands, *results]
        pointers = list(map(pointer, arrays))
        if 0 in pointers or (launch(pointers + no_status, arrays) and check):
            return None
        return tuple(results)

    return shortcut
