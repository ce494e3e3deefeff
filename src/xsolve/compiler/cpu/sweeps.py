"""A CPU kernel for scans. Each lane has its own pointers, so operands may have any strides.

    i32 kernel(i64 *arguments)

The arguments are those of `groups`, whose layouts it reads too; and then the length, the number of
right-hand sides, and the bytes between them in the last operand and in the result. Sweeps that do
not read that operand run once for all of them, and not again while the lanes keep their matrices.
"""

from ..lowering.emitter import Emitter, Index
from ..lowering.sweeps import Swept
from ..processor import Processor
from . import groups
from .groups import word
from .prefetch import Prefetcher, fetch

_POINTER_BYTES = 1024
"""At the arena's start: each operand's pointer for each lane."""


class _Memory:
    def __init__(self, out: Emitter, swept: Swept, layout: str, arena: str) -> None:
        self.out, self.swept, self.arena = out, swept, arena
        self.strides = [groups.matrix_strides(out, layout, k) for k in range(swept.operands + 1)]
        self.steps = [groups.run_stride(out, layout, k) for k in range(swept.operands + 1)]
        self.shifts: list[Index] = [0] * (swept.operands + 1)

    def pointer(self, operand: int, lane: Index) -> str:
        return self.out.offset(
            self.arena, self.out.times(self.out.add(lane, operand * self.out.lanes), 8)
        )

    def entry(self, place: Index) -> str:
        out = self.out
        return (
            f"ptr {out.offset(self.arena, out.add(out.times(place, out.nbytes), _POINTER_BYTES))}"
        )

    def _addresses(self, operand: int, row: int, column: Index, part: int) -> list[str]:
        out, (across, along) = self.out, self.strides[operand]
        at = out.add(
            out.add(out.times(row, across), out.times(column, along)), self.shifts[operand]
        )
        starts = [
            out.value(f"load ptr, ptr {self.pointer(operand, lane)}") for lane in range(out.lanes)
        ]
        if out.lanes > 1 and not part:
            # The processor cannot follow so many short streams. Fetch the next group's as one.
            step = self.steps[operand]
            apart = out.value(f"icmp sgt i64 {step}, {along}")
            ahead = out.value(f"select i1 {apart}, i64 {out.times(at, out.lanes)}, i64 {at}")
            fetch(out, starts[0], out.add(out.times(step, out.lanes), ahead), locality=2)
        at = out.add(at, part * out.bits // 8)
        return [out.offset(start, at) for start in starts]

    def read(self, operand: int, row: int, column: Index) -> list[str]:
        parts = range(self.swept.traced.stores[operand].components)
        return [
            self.out.collect(self.out.scalar, self._addresses(operand, row, column, k))
            for k in parts
        ]

    def write(self, row: int, column: Index, values: list[str]) -> None:
        out = self.out
        for k, value in enumerate(values):
            for lane, address in enumerate(self._addresses(self.swept.operands, row, column, k)):
                out.do(
                    f"store {out.scalar} {out.lane(value, lane, out.scalar)}, ptr {address}, "
                    "align 1"
                )


def lower(swept: Swept, processor: Processor, lanes: int) -> tuple[str, int, int]:
    """The module, and the bytes of arena that it needs: once, and for each step."""
    out, right = Emitter(swept.traced.bits, lanes), swept.operands - 1
    layout, arena, codes = (word(out, "%arguments", k, "ptr") for k in (0, 3, right + 6))
    first, last, n, count, *steps = (
        word(out, "%arguments", k) for k in (1, 2, *range(right + 7, right + 11))
    )
    memory = _Memory(out, swept, layout, arena)

    def right_side(k: Index) -> None:
        memory.shifts[right:] = (out.times(k, step) for step in steps)
        swept.emit_all(out, memory, n, of_right_side=True)

    def group(problem: str, failed: str) -> tuple[str, list[str]]:
        moved = out.value(f"icmp eq i64 {problem}, {first}")
        # Spare lanes repeat the last problem, and write its results once more.
        problems = [
            groups.least(out, out.add(problem, lane), out.add(last, -1)) for lane in range(lanes)
        ]
        for k in range(right + 2):
            for lane, own in enumerate(problems):
                at = out.value(f"call i64 @locate(ptr {layout}, i64 {k}, i64 {own})")
                pointer, place = (
                    out.offset(word(out, "%arguments", 4 + k, "ptr"), at),
                    memory.pointer(k, lane),
                )
                if k < right:
                    differs = out.value(
                        f"icmp ne ptr {pointer}, {out.value(f'load ptr, ptr {place}')}"
                    )
                    moved = out.value(f"or i1 {moved}, {differs}")
                out.do(f"store ptr {pointer}, ptr {place}")
        out.when(moved, lambda: swept.emit_all(out, memory, n, of_right_side=False))
        out.loop(count, right_side)
        status = out.value(f"fptosi {out.vector} {swept.status(out, memory)} to {out.wide('i32')}")
        for lane, own in enumerate(problems):
            code = out.lane(status, lane, "i32")
            out.do(f"store i32 {code}, ptr {out.offset(codes, out.times(own, 4))}")
            failed = out.value(f"or i32 {failed}, {code}")
        following = str(out.add(problem, lanes))
        return out.value(f"icmp slt i64 {following}, {last}"), [following, failed]

    _, failed = out.repeat(group, [first, "0"], ["i64", "i32"])
    if processor.has_avx:
        out.do("call void @llvm.x86.avx.vzeroupper()")
    kernel = out.function("i32 @kernel(ptr %arguments) nounwind", f"ret i32 {failed}")
    text = "\n".join(
        [
            kernel,
            groups.locator(right + 2),
            *groups.DECLARATIONS,
            Prefetcher.DECLARATION,
            *out.declarations(),
        ]
    )
    return text, _POINTER_BYTES + swept.fixed * out.nbytes, swept.each_step * out.nbytes
