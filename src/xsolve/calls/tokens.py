"""The text by which an exported program names a task and its engine.

Version 2 is JSON, in which each record bears its type and the names of its fields. Version 1 is
the `repr` of a tuple, and is only read. Reading makes nothing but the records listed here.
"""

import ast
import json
from typing import Any

from xsolve.algorithms.drivers.setting import Options
from xsolve.derivatives.modes import DERIVATIVE, Derivative
from xsolve.derivatives.recording import Recording, Step
from xsolve.operation import Operation, Slot, Task, named

VERSION = 2
_SPLIT_SINCE = {
    (".lower", "cholesky"): ".cholesky",
    (".packed", "householder"): ".packed_qr",
    (".packed", "givens"): ".packed_qr",
}
"""Operations of version 1 that served several methods."""
RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Options, Task, Slot, Derivative, Recording, Step)
}


def _encoded(thing: Any) -> Any:
    if isinstance(thing, Operation):
        return {"is": "Operation", "name": thing.name}
    if type(thing).__name__ in RECORDS:
        defaults = getattr(thing, "_field_defaults", {})
        fields = {name: getattr(thing, name) for name in thing._fields}
        given = {name: _encoded(x) for name, x in fields.items() if x != defaults.get(name, ...)}
        return {"is": type(thing).__name__, **given}
    return [_encoded(part) for part in thing] if isinstance(thing, tuple) else thing


def _decoded(thing: Any) -> Any:
    if isinstance(thing, list):
        return tuple(map(_decoded, thing))
    if not isinstance(thing, dict):
        return thing
    make = named if thing["is"] == "Operation" else RECORDS[thing["is"]]
    return make(**{name: _decoded(x) for name, x in thing.items() if name != "is"})


def write(task: Task, engine: str) -> str:
    fields = {"version": VERSION, "engine": engine, "task": _encoded(task)}
    return json.dumps(fields, separators=(",", ":"))


def read(token: str) -> tuple[Task, str]:
    if token.startswith("("):
        return _version_1(*ast.literal_eval(token))
    fields = json.loads(token)
    if fields["version"] > VERSION:
        raise ValueError("A newer xsolve exported this program. Upgrade xsolve to run it.")
    return _decoded(fields["task"]), fields["engine"]


def _version_1(
    engine: str, name: str, options: Any, size: Any, dtype: str, linked: bool, pullback: bool
) -> tuple[Task, str]:
    """Its operands and results are today's. Its sizes are the operands' own, and are dropped."""
    options = Options(*options)
    if options.method != "givens":
        options = options._replace(rows=0)
    task = Task(named(_SPLIT_SINCE.get((name, options.method), name)), options)
    if not pullback:
        return task, engine
    roles = task.operation.operands
    arity = len(roles(task.options) if callable(roles) else roles) or 1
    slots = [Slot(dtype, size[:2])] * arity
    results = tuple(k for k, slot in enumerate(task.results(slots)) if slot.is_floating)
    return Task(DERIVATIVE, Derivative(task, arity, tuple(task.varying(slots)), results)), engine
