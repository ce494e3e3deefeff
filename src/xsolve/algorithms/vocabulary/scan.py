"""A recurrence along the columns of some arrays. The compiler reads their number at run time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .arrays import Array, Namespace, Results, beside, counting, filled

Step = Callable[[Results, Results, Array], tuple[Results, Results]]
"""From the state, a column of each stream and the step's number, to the next state and columns."""


class Stream(NamedTuple):
    """Step j reads column j + `shift`; or `fill`, if that is outside the array or is skipped."""

    array: Array
    shift: int = 0
    skip_first: int = 0
    skip_last: int = 0
    fill: float = 0


def _aligned(xp: Namespace, stream: Stream, steps: range) -> Array:
    array, shift, skip_first, skip_last, fill = stream
    first = max(skip_first, steps.start + shift)
    last = min(array.shape[-1] - skip_last, steps.stop + shift)
    pieces = [array[..., :, first:last]] if first < last else []
    before = first - shift - steps.start if pieces else 0
    after = len(steps) - before - max(0, last - first)
    blanks = [filled(xp, array, array.shape[-2], count, fill) for count in (before, after)]
    return beside(xp, [blanks[0], *pieces, blanks[1]])


def _loop(
    xp: Namespace,
    step: Callable[..., tuple[Results, Results]],
    state: Results,
    inputs: Results,
    reverse: bool,
) -> tuple[Results, Results]:
    steps, outputs = range(inputs[0].shape[-1]), []
    for j in reversed(steps) if reverse else steps:
        state, columns = step(state, tuple(x[..., :, j : j + 1] for x in inputs))
        outputs.append(columns)
    return state, tuple(
        beside(xp, part[::-1] if reverse else part) for part in zip(*outputs, strict=True)
    )


def scan(
    xp: Namespace,
    step: Step,
    state: Results,
    streams: Sequence[Stream],
    n: int,
    *,
    lead: int = 0,
    reverse: bool = False,
) -> tuple[Results, Results]:
    """Take steps −`lead`, ..., n − 1. Returns the last state, and the columns from step 0 on."""
    if not isinstance(n, int):
        return xp.sweep(step, state, streams, lead, reverse)
    steps = range(-max(lead, not n), n)
    numbers = counting(xp, streams[0].array, steps.start, n).mT
    inputs = *(_aligned(xp, stream, steps) for stream in streams), numbers
    loop = xp.loop or _loop
    state, outputs = loop(xp, lambda state, x: step(state, x[:-1], x[-1]), state, inputs, reverse)
    return state, tuple(x[..., :, -steps.start :] if n else x[..., :, :0] for x in outputs)
