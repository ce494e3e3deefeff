"""Traces a function whose arrays have a length that only the call will tell.

Such an array can be cut into rows, transposed, and scanned. Each scan's step is an ordinary graph.
All that it reads are further inputs of that graph, and `Sweeps.origins` says where each comes from.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..slots import Slot
from .trace import Program, Tracer
from .traced import Traced


class Length(NamedTuple):
    """The run-time length, plus a constant."""

    excess: int


class Long(NamedTuple):
    """Some rows of an operand, or of the columns that a sweep gave: a column for each step."""

    dtype: str
    store: int
    """The operand's number; or beyond the operands, that of a sweep's output."""
    rows: range
    length: Length
    transposed: bool = False

    @property
    def shape(self) -> tuple[Any, Any]:
        return (self.length, len(self.rows)) if self.transposed else (len(self.rows), self.length)

    @property
    def mT(self) -> "Long":
        return self._replace(transposed=not self.transposed)

    def __getitem__(self, key: Any) -> "Long":  # type: ignore[override]
        return self._replace(rows=self.rows[key[-2]])


class Sweep(NamedTuple):
    start: Program
    """Gives the first state."""
    step: Program
    """Gives the next state, and then a column of each output."""
    state: range
    """The inputs that stand for the state: in the step, and after the sweep for its last value."""
    outputs: range
    """Their stores."""
    lead: int
    reverse: bool
    reads: set[int]
    """The operands that it depends on."""


class Sweeps(NamedTuple):
    bits: int
    stores: list[Slot]
    """One column of each operand, and of each sweep's outputs."""
    origins: list[Any]
    """For each input of the graph: a stream, "state", or "step" for the step's number."""
    slots: list[Slot]
    sweeps: list[Sweep]
    result: int
    """The store that is the caller's."""
    status: Program


class _SweepTracer(Tracer):
    def __init__(self, bits: int, stores: list[Slot]) -> None:
        super().__init__(bits)
        self.stores, self.sweeps, self.slots, self.origins = (
            stores,
            list[Sweep](),
            list[Slot](),
            list[Any](),
        )
        self.sources = [{k} for k in range(len(stores))]

    def _input(self, slot: Slot, origin: Any) -> Traced:
        self.slots.append(slot)
        self.origins.append(origin)
        parts = (self.graph.node("input", slot.shape, (), (len(self.slots) - 1, k)) for k in (0, 1))
        return Traced(self.graph, slot.dtype, *parts)  # type: ignore[arg-type]

    def program(self, results: Sequence[Traced]) -> Program:
        outputs = tuple(Slot(x.dtype, x.real.shape) for x in results)
        return Program(
            self.graph.bits, tuple(self.slots), outputs, tuple(x.components for x in results)
        )

    def sweep(
        self,
        step: Callable[..., Any],
        start: Sequence[Traced],
        streams: Sequence[Any],
        lead: int,
        reverse: bool,
    ) -> tuple[tuple[Traced, ...], tuple[Long, ...]]:
        first, store = len(self.slots), len(self.stores)
        state = tuple(self._input(Slot(x.dtype, x.real.shape), "state") for x in start)
        columns = tuple(
            self._input(Slot(x.array.dtype, (len(x.array.rows), 1)), x) for x in streams
        )
        following, outputs = step(state, columns, self._input(Slot("int64", (1, 1)), "step"))
        reads = set().union(*(self.sources[stream.array.store] for stream in streams))
        self.stores += [Slot(x.dtype, x.real.shape) for x in outputs]
        self.sources += [reads] * len(outputs)
        programs = self.program(start), self.program([*following, *outputs])
        made = range(store, len(self.stores))
        self.sweeps.append(
            Sweep(*programs, range(first, first + len(start)), made, lead, reverse, reads)
        )
        return state, tuple(
            Long(x.dtype, k, range(x.shape[0]), Length(0))
            for k, x in zip(made, outputs, strict=True)
        )


def trace(function: Callable[..., Any], inputs: Sequence[Slot], bits: int) -> Sweeps:
    """Each input's shape is (rows, excess length). The results are a long array and a status."""
    xp = _SweepTracer(bits, [Slot(dtype, (rows, 1)) for dtype, (rows, _) in inputs])
    operands = [
        Long(dtype, k, range(rows), Length(excess))
        for k, (dtype, (rows, excess)) in enumerate(inputs)
    ]
    result, status = function(xp, *operands)
    return Sweeps(
        bits, xp.stores, xp.origins, xp.slots, xp.sweeps, result.store, xp.program([status])
    )
