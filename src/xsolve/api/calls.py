"""The one way from a public function to an engine, with a short path for repeated calls."""

from typing import Any, NamedTuple

from xsolve.algorithms.problems import Results
from xsolve.engines import choice, computation, dispatch
from xsolve.engines.fused import Report
from xsolve_backends import get_backend
from xsolve_backends.protocols import Client
from xsolve_backends.registry import capture, signatures

from . import shortcuts
from .errors import raise_on_failure
from .options import flag
from .requests import Request, read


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


def _signature(x: Any) -> Any:
    return signatures[type(x)](x)


def perform(
    name: str, operands: tuple[Any, ...], options: tuple[Any, ...], engine: Any, check: Any = False
) -> Results:
    captured = capture(operands)
    if captured is not None:
        return captured(name, operands, options, engine, check)
    key: Any
    try:
        key = (name, options, engine, check, *map(_signature, operands))
        shortcut = shortcuts.known.get(key)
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
        shortcuts.remember(key, request, operands, engine, results)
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
    if check:
        raise_on_failure(backend, task, results[-1])
    return request.present(results)


def _explain(request: Request, engine: str) -> Explanation:
    backend, task, operands = request[:3]
    if task.sourced:
        task, operands = task._replace(sourced=False), operands[:-1]
    if not backend.lazy:
        return Explanation(backend.name, *choice.choose(backend, task, operands, engine))
    chosen, reason = choice.choose(get_backend("numpy"), task, operands, engine)
    return Explanation(backend.name, chosen, f"on each chunk, if large enough: {reason}")
