"""Reverse mode: walks steps of a tape backwards, and notes their rules on the same tape."""

from collections.abc import Sequence
from typing import Any

from xsolve.operation import Gradients, Task, slots_of

from .primitives import PRIMITIVES
from .values import Entry, Value

Tape = Any


def _fitted(xp: Tape, gradient: Value, x: Value) -> Value:
    """Undo the broadcasting and the promotion that `x` went through."""
    for axis in (-2, -1):
        if x.shape[axis] == 1:
            gradient = xp.sum(gradient, axis=axis)
    gradient = xp.astype(gradient if x.slot.components == 2 else xp.real(gradient), x.dtype)
    return xp.broadcast_to(gradient, x.shape)  # type: ignore[no-any-return]


def apply_rule(
    xp: Tape,
    task: Task,
    operands: Sequence[Value],
    results: Sequence[Value],
    cotangents: Gradients,
    shielded: bool,
) -> list[Value | None]:
    """The gradients of all operands of an operation. A cotangent that is None is zero.

    A shield masks the gradients of failed problems, and guards all that the rule reads, so that
    no NaN passes in a derivative of any higher order either.
    """
    assert task.operation.rule is not None
    given = [xp.zeros_like(y) if g is None else g for y, g in zip(results, cotangents, strict=True)]
    groups = [tuple(operands), tuple(results), tuple(given)]
    failed = task.failed(xp, groups[1])
    if shielded:
        groups = [tuple(xp.guard(x, failed) for x in group) for group in groups]
    setting = xp.setting(task.options, task.size(slots_of(xp, operands)).steps)
    gradients = [*task.operation.rule(setting, *groups), *[None] * len(operands)]
    return [
        None if g is None else xp.mask(_fitted(xp, g, x), failed) if shielded else g
        for g, x in zip(gradients, operands, strict=False)
    ]


def _varying(xp: Tape, entry: Entry) -> Sequence[Value]:
    if isinstance(entry.what, Task):
        return [entry.arguments[k] for k in entry.what.varying(slots_of(xp, entry.arguments))]
    return entry.arguments if entry.arguments and PRIMITIVES[entry.what].rule else ()


def _varied(xp: Tape, entry: Entry) -> Sequence[Value]:
    if isinstance(entry.what, Task):
        return [entry.results[k] for k in entry.what.varied(slots_of(xp, entry.arguments))]
    return [y for y in entry.results if y.slot.is_floating]


def sweep(
    xp: Tape,
    entries: Sequence[Entry],
    marks: Sequence[Value],
    results: Sequence[Value],
    cotangents: Gradients,
) -> list[Value]:
    """The gradients of `marks`, from which `entries` lead to `results`."""
    active = {mark.number for mark in marks}
    for entry in entries[len(marks) :]:
        if any(x.number in active for x in _varying(xp, entry)):
            active.update(y.number for y in _varied(xp, entry))
    gradients: dict[int, Value] = {}

    def add(values: Sequence[Value], terms: Gradients) -> None:
        for x, term in zip(values, terms, strict=False):
            if term is not None and x.number in active and not term.is_zero:
                term = _fitted(xp, term, x)
                gradients[x.number] = gradients[x.number] + term if x.number in gradients else term

    add(results, cotangents)
    for entry in reversed(entries[len(marks) :]):
        given = [gradients.get(y.number) for y in entry.results]
        if all(g is None for g in given):
            continue
        what, arguments = entry.what, entry.arguments
        if isinstance(what, Task):
            add(arguments, apply_rule(xp, what, arguments, entry.results, given, *entry.attributes))
        elif rule := PRIMITIVES[what].rule:
            add(arguments, rule(xp, *given, *entry.results, *arguments, *entry.attributes))
    return [gradients.get(mark.number) or xp.zeros_like(mark) for mark in marks]
