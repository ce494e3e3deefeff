"""How a thread reaches the matrices of its problem.

After the number of threads, a kernel's parameters are the number of problems; scratch memory; the
sizes of the batch's axes but the first; for each input its pointer and its strides in bytes (one
for each axis of the batch, then rows and columns); and for each output its pointer. Outputs are
contiguous. The pointer of a status output may be null.
"""

from collections.abc import Sequence

from ..lowering.emitter import Emitter, Index
from ..slots import ITEM_SIZES, Slot
from .threads import GLOBAL

WIDE = 16
"""Bytes, which one instruction can move if they are aligned."""


def parameters(axes: int, inputs: int, outputs: int) -> list[str]:
    found = ["i64 %problems", f"{GLOBAL} noalias %scratch"]
    found += [f"i64 %size{axis}" for axis in range(1, axes)]
    for k in range(inputs):
        found.append(f"{GLOBAL} noalias readonly %input{k}")
        found += [f"i64 %stride{k}.{axis}" for axis in range(axes + 2)]
    return found + [f"{GLOBAL} noalias %output{k}" for k in range(outputs)]


def starts(out: Emitter, problem: str, axes: int, inputs: int) -> list[Index]:
    """The bytes from each input's pointer to its matrix."""
    offsets: list[Index] = [0] * inputs
    for axis in reversed(range(axes)):
        coordinate = out.value(f"urem i64 {problem}, %size{axis}") if axis else problem
        problem = out.value(f"udiv i64 {problem}, %size{axis}") if axis else problem
        steps = (out.times(coordinate, f"%stride{k}.{axis}") for k in range(inputs))
        offsets = list(map(out.add, offsets, steps))
    return offsets


class Matrix:
    """One problem's matrix. If `packed`, the batch is contiguous and aligned to `WIDE` bytes."""

    def __init__(
        self, out: Emitter, slot: Slot, start: str, strides: Sequence[Index], packed: bool
    ) -> None:
        self.out, self.slot, self.start, self.strides = out, slot, start, strides
        self.item = ITEM_SIZES[slot.dtype] // slot.components
        self.element = out.scalar if slot.is_floating else f"i{8 * self.item}"
        is_wide = packed and slot.is_floating and slot.nbytes % WIDE == 0
        self.width = WIDE // self.item if is_wide else 1
        self._kind = f"<{self.width} x {self.element}>"
        self._loaded: dict[int, str] = {}

    @classmethod
    def contiguous(cls, out: Emitter, slot: Slot, name: str, index: str, packed: bool) -> "Matrix":
        item, start = (
            ITEM_SIZES[slot.dtype],
            out.offset(name, out.times(index, slot.nbytes), GLOBAL),
        )
        return cls(out, slot, start, (item * slot.shape[1], item), packed)

    def _address(self, i: Index, j: Index, part: int) -> str:
        out = self.out
        offset = out.add(out.times(i, self.strides[0]), out.times(j, self.strides[1]))
        return f"{GLOBAL} {out.offset(self.start, out.add(offset, part * self.item), GLOBAL)}"

    def _entry(self, position: int) -> tuple[int, int, int]:
        entry, part = divmod(position, self.slot.components)
        return *divmod(entry, self.slot.shape[1]), part

    def load(self, i: Index, j: Index, part: int) -> str:
        out, element = self.out, self.element
        value = out.value(f"load {element}, {self._address(i, j, part)}")
        is_number = element == out.scalar
        return value if is_number else out.value(f"sitofp {element} {value} to {out.scalar}")

    def store(self, i: Index, j: Index, part: int, value: str) -> None:
        out, element = self.out, self.element
        if element != out.scalar:
            value = out.value(f"fptosi {out.scalar} {value} to {element}")
        out.do(f"store {element} {value}, {self._address(i, j, part)}")

    def number(self, position: int) -> str:
        """Counted row by row, and a complex entry as two."""
        if self.width == 1:
            return self.load(*self._entry(position))
        first = position - position % self.width
        if first not in self._loaded:
            address = self._address(*self._entry(first))
            self._loaded[first] = self.out.value(f"load {self._kind}, {address}, align {WIDE}")
        vector = f"{self._kind} {self._loaded[first]}"
        return self.out.value(f"extractelement {vector}, i32 {position - first}")

    def store_numbers(self, values: Sequence[str]) -> None:
        out, kind = self.out, self._kind
        for first in range(0, len(values), self.width):
            if self.width == 1:
                self.store(*self._entry(first), values[first])
                continue
            vector = "poison"
            for k, value in enumerate(values[first : first + self.width]):
                vector = out.value(f"insertelement {kind} {vector}, {out.scalar} {value}, i32 {k}")
            out.do(f"store {kind} {vector}, {self._address(*self._entry(first))}, align {WIDE}")


def inputs_of(
    out: Emitter, slots: Sequence[Slot], problem: str, axes: int, packed: Sequence[bool] = ()
) -> list[Matrix]:
    matrices = []
    for k, (slot, start) in enumerate(
        zip(slots, starts(out, problem, axes, len(slots)), strict=True)
    ):
        if k < len(packed) and packed[k]:
            matrices.append(Matrix.contiguous(out, slot, f"%input{k}", problem, True))
        else:
            strides = [f"%stride{k}.{axis}" for axis in (axes, axes + 1)]
            matrices.append(
                Matrix(out, slot, out.offset(f"%input{k}", start, GLOBAL), strides, False)
            )
    return matrices
