"""Moves numbers between batch-first memory and lanes.

A tile is 16 bytes from each lane's matrix, transposed in registers. Shuffles within 16 bytes are
the cheap ones on every processor, and a last tile that overlaps the one before it needs no mask.
"""

from collections.abc import Sequence

from .emitter import Emitter, Index
from .trace import ITEM_SIZES, Slot


class Tiles:
    """One operand's matrices for a group of lanes."""

    def __init__(self, out: Emitter, slot: Slot, matrices: Sequence[str]) -> None:
        self.out, self.matrices, self.count = out, matrices, slot.numbers
        self.item = ITEM_SIZES[slot.dtype] // slot.components
        self.integer = f"i{8 * self.item}" if slot.dtype.startswith("int") else None
        width = 16 // self.item
        self.width = 1 if self.integer or self.count < width else width
        self.full = self.count // self.width

    def remainder(self) -> list[tuple[int, int]]:
        """The (start, width) of the tile that covers what the full ones leave."""
        left = self.count % self.width
        return [(self.count - 1, 1) if left == 1 else (self.count - self.width, self.width)][:left]

    def spans(self) -> list[tuple[int, int]]:
        return [(k * self.width, self.width) for k in range(self.full)] + self.remainder()

    def _addresses(self, start: Index) -> list[str]:
        nbytes = self.out.times(start, self.item)
        return [self.out.offset(matrix, nbytes) for matrix in self.matrices]

    def _transposed(self, rows: list[str]) -> list[str]:
        """Transpose the square that the rows form in each 16 bytes."""
        out, width = self.out, len(rows)

        def mix(x: str, y: str, pattern: Sequence[int]) -> str:
            picks = [
                base + k % width + out.lanes * (k // width)
                for base in range(0, out.lanes, width)
                for k in pattern
            ]
            return out.shuffle(out.vector, x, y, picks)

        if width == 2:
            return [mix(rows[0], rows[1], (0, 2)), mix(rows[0], rows[1], (1, 3))]
        halves = [
            (mix(rows[0], rows[1], pattern), mix(rows[2], rows[3], pattern))
            for pattern in ((0, 4, 1, 5), (2, 6, 3, 7))
        ]
        return [mix(x, y, pattern) for x, y in halves for pattern in ((0, 1, 4, 5), (2, 3, 6, 7))]

    def load(self, start: Index, width: int) -> list[str]:
        """The lanes of `width` consecutive numbers."""
        out, addresses = self.out, self._addresses(start)
        if width == 1:
            value = out.collect(self.integer or out.scalar, addresses)
            if self.integer:
                value = out.value(f"sitofp {out.wide(self.integer)} {value} to {out.vector}")
            return [value]
        rows = []
        for k in range(width):
            size = width
            parts = [
                out.value(f"load <{size} x {out.scalar}>, ptr {address}, align 1")
                for address in addresses[k::width]
            ]
            while len(parts) > 1:
                kind, size = f"<{size} x {out.scalar}>", 2 * size
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [out.shuffle(kind, x, y, range(size)) for x, y in pairs]
            rows += parts
        return self._transposed(rows)

    def store(self, start: Index, values: list[str]) -> None:
        out, addresses, width = self.out, self._addresses(start), len(values)
        if width == 1:
            scalar, value = self.integer or out.scalar, values[0]
            if self.integer:
                value = out.value(f"fptosi {out.vector} {value} to {out.wide('i32')}")
                if self.integer != "i32":
                    value = out.value(f"sext {out.wide('i32')} {value} to {out.wide(scalar)}")
            for lane, address in enumerate(addresses):
                item = out.value(f"extractelement {out.wide(scalar)} {value}, i32 {lane}")
                out.do(f"store {scalar} {item}, ptr {address}, align 1")
            return
        rows = self._transposed(values)
        for lane, address in enumerate(addresses):
            first = lane - lane % width
            part = out.shuffle(
                out.vector, rows[lane % width], "poison", range(first, first + width)
            )
            out.do(f"store <{width} x {out.scalar}> {part}, ptr {address}, align 1")
