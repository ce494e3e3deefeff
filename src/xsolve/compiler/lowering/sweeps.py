"""Lowering for scans: a loop for each, with its state in registers and its step unrolled.

Scratch memory holds the last state of every sweep, and then, step by step, the columns that one
sweep leaves for another. The target says how to reach it, and the operands.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, Protocol

from ..tracing.sweeps import Sweep, Sweeps
from ..tracing.trace import Program
from . import unrolled
from .emitter import Emitter, Index


class Memory(Protocol):
    def entry(self, place: Index) -> str:
        """The address of a place in scratch memory, with its type."""

    def read(self, operand: int, row: int, column: Index) -> list[str]:
        """The components of an entry."""

    def write(self, row: int, column: Index, values: list[str]) -> None:
        """An entry of the result."""


class Swept:
    def __init__(self, traced: Sweeps, operands: int) -> None:
        self.traced, self.operands = traced, operands
        states = [k for k, origin in enumerate(traced.origins) if origin == "state"]
        *places, self.fixed = accumulate((traced.slots[k].numbers for k in states), initial=0)
        self._states = dict(zip(states, places, strict=True))
        kept = [k for k in range(operands, len(traced.stores)) if k != traced.result]
        *places, self.each_step = accumulate((traced.stores[k].numbers for k in kept), initial=0)
        self._columns = dict(zip(kept, places, strict=True))
        self.work = sum(unrolled.estimate(sweep.step) + 20 for sweep in traced.sweeps)

    def _kept(self, out: Emitter, memory: Memory, store: int, j: Index, position: int) -> str:
        return memory.entry(
            out.add(out.times(j, self.each_step), self.fixed + self._columns[store] + position)
        )

    def _run(
        self, out: Emitter, memory: Memory, program: Program, own: Callable[[int, int], str | None]
    ) -> list[list[str]]:
        def load(k: int, position: int) -> str:
            return own(k, position) or out.value(
                f"load {out.vector}, {memory.entry(self._states[k] + position)}"
            )

        flat, values = unrolled.unroll(program), dict[Any, str]()
        unrolled.emit(out, flat.nodes, values, load)
        return [[values[node] for node in result] for result in flat.results]

    def _column(self, out: Emitter, memory: Memory, stream: Any, j: Index, n: str) -> list[str]:
        array, at = stream.array, out.add(j, stream.shift)
        count = self.traced.stores[array.store].components

        def present() -> list[str]:
            if array.store < self.operands:
                return [x for row in array.rows for x in memory.read(array.store, row, at)]
            places = range(array.rows.start * count, array.rows.stop * count)
            return [
                out.value(f"load {out.vector}, {self._kept(out, memory, array.store, at, k)}")
                for k in places
            ]

        end = out.add(n, array.length.excess - stream.skip_last)
        bounds = (
            out.value(f"icmp sge i64 {at}, {stream.skip_first}"),
            out.value(f"icmp slt i64 {at}, {end}"),
        )
        fill = [out.constant(float(stream.fill)), out.constant(0.0)][:count] * len(array.rows)
        return out.when(out.value(f"and i1 {bounds[0]}, {bounds[1]}"), present, fill)

    def emit_all(self, out: Emitter, memory: Memory, n: str, of_right_side: bool) -> None:
        """The sweeps that read the last operand, or the others."""
        for sweep in self.traced.sweeps:
            if (self.operands - 1 in sweep.reads) == of_right_side:
                self._emit(out, memory, sweep, n)

    def _emit(self, out: Emitter, memory: Memory, sweep: Sweep, n: str) -> None:
        traced = self.traced
        starts = dict(
            zip(
                sweep.state,
                accumulate((traced.slots[k].numbers for k in sweep.state), initial=0),
                strict=False,
            )
        )

        def step(i: Index, *state: str) -> list[str]:
            j = (
                out.value(f"sub i64 {out.add(n, -1)}, {i}")
                if sweep.reverse
                else out.add(i, -sweep.lead)
            )
            columns: dict[int, list[str]] = {}

            def own(k: int, position: int) -> str | None:
                origin = traced.origins[k]
                if origin == "state":
                    return state[starts[k] + position] if k in starts else None
                if origin == "step":
                    return out.splat(out.value(f"sitofp i64 {j} to {out.scalar}"), out.scalar)
                if k not in columns:
                    columns[k] = self._column(out, memory, origin, j, n)
                return columns[k][position]

            def keep() -> None:
                for store, values in zip(sweep.outputs, results[len(sweep.state) :], strict=True):
                    count = traced.stores[store].components
                    for k, value in enumerate(values):
                        if store != traced.result:
                            out.do(
                                f"store {out.vector} {value}, "
                                f"{self._kept(out, memory, store, j, k)}"
                            )
                        elif k % count == 0:
                            memory.write(k // count, j, values[k : k + count])

            results = self._run(out, memory, sweep.step, own)
            out.when(out.value(f"icmp sge i64 {j}, 0"), keep)
            return [x for part in results[: len(sweep.state)] for x in part]

        first = [x for part in self._run(out, memory, sweep.start, lambda *_: None) for x in part]
        for k, value in enumerate(
            out.loop(out.add(n, sweep.lead), step, first), self._states[sweep.state[0]]
        ):
            out.do(f"store {out.vector} {value}, {memory.entry(k)}")

    def status(self, out: Emitter, memory: Memory) -> str:
        return self._run(out, memory, self.traced.status, lambda *_: None)[0][0]
