"""Asks for a later group's memory a little at a time, while this group is computed."""

from collections.abc import Sequence

from xsolve.program.slots import ITEM_SIZES

from ..lowering.emitter import SCALARS, Emitter, Index
from ..processor import CACHE_LINE, Processor

_DISTANCE = 3072

Stream = tuple[str, int]
"""An operand's address in this group, and its bytes in one."""


def fetch(out: Emitter, pointer: str, nbytes: Index, locality: int) -> None:
    address = out.offset(pointer, nbytes)
    out.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 {locality}, i32 1)")


class Prefetcher:
    def __init__(
        self, out: Emitter, streams: Sequence[Stream], processor: Processor, halves: bool
    ) -> None:
        self.out, self.processor, self.halves = out, processor, halves
        self.streams = [
            (out.offset(start, nbytes * -(-_DISTANCE // nbytes)), nbytes)
            for start, nbytes in streams
            if nbytes >= CACHE_LINE
        ]
        self.done = [0] * len(self.streams)

    def up_to(self, fraction: float) -> bool:
        """For straight code: fetch into the first-level cache. Returns whether anything was due."""
        before = sum(self.done)
        for k, (pointer, nbytes) in enumerate(self.streams):
            while self.done[k] < fraction * nbytes:
                fetch(self.out, pointer, self.done[k], locality=3)
                self.done[k] += CACHE_LINE
        return sum(self.done) > before

    def alongside(self, fraction: float, value: str, dtype: str) -> str:
        """Fetch up to `fraction`, and return `value`, tied to this place in the code.

        Nothing depends on a prefetch, so LLVM would gather them all at the end, where they stall
        the processor. It cannot move them past the empty assembly that `value` goes through.
        """
        out = self.out
        is_vector = dtype[0] == "f" and out.lanes * ITEM_SIZES[dtype] == self.processor.vector_bytes
        if not is_vector or not self.up_to(fraction) or not self.processor.is_x86:
            return value
        width = out.lanes // (1 + self.halves)
        kind, starts = f"<{width} x {SCALARS[dtype]}>", range(0, out.lanes, width)
        parts = [out.shuffle(out.type(dtype), value, "poison", range(k, k + width)) for k in starts]
        tied = out.value(f'call {kind} asm sideeffect "", "=v,0"({kind} {parts[0]})')
        return out.shuffle(kind, tied, parts[-1], range(out.lanes))

    def share(self, step: Index, steps: int) -> None:
        """For a loop: fetch one step's share into the second level, leaving the arena the first."""
        for pointer, nbytes in self.streams:
            portion = -(-nbytes // steps)
            if portion >= CACHE_LINE // 4:
                start = self.out.offset(pointer, self.out.times(step, portion))
                for line in range(0, min(portion, 16 * CACHE_LINE), CACHE_LINE):
                    fetch(self.out, start, line, locality=2)
