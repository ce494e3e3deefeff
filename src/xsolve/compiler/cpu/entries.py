"""Moves numbers between lanes and an operand that is shared, or whose batch is its last axis."""

from functools import partial

from ..lowering.emitter import Emitter, Index
from ..slots import Slot
from .placements import packed
from .prefetch import fetch
from .tiles import Tiles, Visitor

_AHEAD = 256


class Entries:
    """Has the methods of `Tiles`. The strides of rows and columns are read at run time."""

    def __init__(
        self, out: Emitter, slot: Slot, first: str, strides: list[str], shared: bool
    ) -> None:
        self.out, self.slot, self.first = out, slot, first
        self.strides, self.shared = strides, shared
        self._loaded: dict[int, list[str]] = {}

    def _entry(self, i: Index, j: Index) -> Tiles:
        out, (row, column), one = self.out, self.strides, self.slot._replace(shape=(1, 1))
        address = out.offset(self.first, out.add(out.times(i, row), out.times(j, column)))
        if not self.shared:  # Each entry is a stream: more of them than the processor follows.
            fetch(out, address, _AHEAD, locality=2)
        return Tiles(out, one, address, packed(one))

    def _load(self, i: Index, j: Index) -> list[str]:
        out, entry = self.out, self._entry(i, j)
        if not self.shared:
            return entry.load(0, entry.width)
        kind, numbers = entry.integer or out.scalar, []
        for k in range(entry.count):
            number = out.value(
                f"load {kind}, ptr {out.offset(entry.first, k * entry.item)}, align 1"
            )
            numbers.append(entry.as_real(out.splat(number, kind)))
        return numbers

    def _store(self, i: Index, j: Index, values: list[str]) -> None:
        out, entry = self.out, self._entry(i, j)
        if not self.shared:
            return entry.store(0, values)
        kind = entry.integer or out.scalar
        for k, value in enumerate(values):
            number = out.value(f"extractelement {out.wide(kind)} {entry.as_stored(value)}, i32 0")
            out.do(f"store {kind} {number}, ptr {out.offset(entry.first, k * entry.item)}, align 1")

    def number(self, position: int) -> str:
        entry, component = divmod(position, self.slot.components)
        if entry not in self._loaded:
            self._loaded[entry] = self._load(*divmod(entry, self.slot.shape[1]))
        return self._loaded[entry][component]

    def store_numbers(self, values: list[str]) -> None:
        count = self.slot.components
        for start in range(0, len(values), count):
            self._store(*divmod(start // count, self.slot.shape[1]), values[start : start + count])

    def in_memory_order(self, places: list[int], spare: int) -> list[int]:
        return places

    def move(self, visit: Visitor) -> None:
        out, (m, n), count = self.out, self.slot.shape, self.slot.components

        def entry(i: Index, j: Index) -> None:
            start = out.times(out.add(out.times(i, n), j), count)
            visit(start, count, partial(self._load, i, j), partial(self._store, i, j))

        if m and n:
            out.loop(m, lambda i: out.loop(n, partial(entry, i)))
