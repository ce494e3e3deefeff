"""What a tape noted, cut down to what its results need. Replayed, it is a program."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from xsolve.algorithms.drivers.setting import Setting
from xsolve.algorithms.vocabulary.arrays import Array, Results, detached
from xsolve.engines.choice import ALWAYS_FUSED
from xsolve.operation import Size, Slot, Task

from .primitives import PRIMITIVES, SOURCES
from .tape import Tape
from .values import Value

_OPERATIONS_PER_COLUMN = 40


class Step(NamedTuple):
    """Values are numbered in the order in which the steps yield them."""

    what: str | Task
    arguments: tuple[int, ...]
    attributes: tuple[Any, ...]
    results: tuple[Slot, ...]


class Recording:
    """Equal to another if they recorded the same. Its `repr` tells it from all others."""

    _fields = "steps", "outputs"
    diagnosis: Any = None
    """For one that ends in `info`. It is no part of what was recorded, and is not stored."""

    def __init__(self, steps: tuple[Step, ...], outputs: tuple[int, ...]) -> None:
        self.steps, self.outputs = steps, outputs
        self._digest = hashlib.sha256(repr((steps, outputs)).encode()).hexdigest()

    @classmethod
    def of(cls, tape: Tape, results: Sequence[Value]) -> "Recording":
        needed, entries = {x.number for x in results}, []
        for entry in reversed(tape.entries):
            if any(y.number in needed for y in entry.results):
                needed.update(x.number for x in entry.arguments)
                entries.append(entry)
        numbers: dict[int, int] = {}
        steps: dict[Step, int] = {}
        count = 0
        for entry in reversed(entries):
            arguments = tuple(numbers[x.number] for x in entry.arguments)
            if entry.what == "mark":
                numbers[entry.results[0].number] = arguments[0]
                continue
            step = Step(
                entry.what, arguments, entry.attributes, tuple(y.slot for y in entry.results)
            )
            if step not in steps:
                steps[step], count = count, count + len(entry.results)
            numbers.update((y.number, k) for k, y in enumerate(entry.results, steps[step]))
        return cls(tuple(steps), tuple(numbers[x.number] for x in results))

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Recording, (self.steps, self.outputs)

    @cached_property
    def slots(self) -> list[Slot]:
        return [slot for step in self.steps for slot in step.results]

    @cached_property
    def reads(self) -> set[int]:
        """The inputs that it needs."""
        return {step.attributes[0] for step in self.steps if step.what == "input"}

    @cached_property
    def size(self) -> Size:
        """That of a matrix which could hold any of its values."""
        longer = max(1, *(max(slot.shape) for slot in self.slots))
        shorter = max(1, *(min(slot.shape) for slot in self.slots))
        length = 0
        for step in self.steps:
            if isinstance(step.what, Task) and not step.what.operation.light:
                slots = [self.slots[k] for k in step.arguments]
                size = step.what.size(slots)
                length += size.length or _OPERATIONS_PER_COLUMN * size.steps
            else:
                length += 1
        return Size(longer, longer if longer <= ALWAYS_FUSED else shorter, 0, length)

    @cached_property
    def _last_uses(self) -> list[list[int]]:
        last = {k: time for time, step in enumerate(self.steps) for k in step.arguments}
        uses: list[list[int]] = [[] for _ in self.steps]
        for k in last.keys() - self.outputs:
            uses[last[k]].append(k)
        return uses

    @cached_property
    def _borrowed(self) -> list[bool]:
        """For each output, whether it may share memory with an input or another output."""
        makers = [step for step in self.steps for _ in step.results]
        owners, borrowed = set(), []
        for k in self.outputs:
            while makers[k].what in ("mask", "guard", "transpose"):
                k = makers[k].arguments[0]
            what = makers[k].what
            is_view = what == "input" or (what in PRIMITIVES and PRIMITIVES[what].view)
            borrowed.append(is_view or k in owners)
            owners.add(k)
        return borrowed

    def replay(self, setting: Setting, inputs: Sequence[Array | None]) -> Results:
        """Inputs that are not read may be None."""
        xp, call = setting.xp, setting.routines.call
        like = next(x for x in inputs if x is not None)
        axes, values = (1,) * (like.ndim - 2), list[Array]()
        for step, spent in zip(self.steps, self._last_uses, strict=True):
            what, arguments = step.what, [values[k] for k in step.arguments]
            if what == "input":
                values.append(inputs[step.attributes[0]])
            elif isinstance(xp, Tape):
                values += xp.note(what, arguments, step.attributes, step.results)
            elif isinstance(what, Task):
                assert call is not None
                values += call(what, arguments)
            elif arguments:
                values.append(PRIMITIVES[what].apply(xp, *arguments, *step.attributes))
            else:
                made = SOURCES[what](xp, xp.device(like), *step.attributes)
                values.append(xp.reshape(made, (*axes, *made.shape)))
            for k in spent:
                values[k] = None
        pairs = zip(self.outputs, self._borrowed, strict=True)
        return tuple(detached(xp, values[k]) if borrowed else values[k] for k, borrowed in pairs)
