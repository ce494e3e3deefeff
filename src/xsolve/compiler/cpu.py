"""The CPU target: a kernel that takes a batch one group of SIMD lanes at a time.

    i32 kernel(i64 *arguments)

The arguments are the number of matrices, the arena, and a (pointer, bytes between matrices) pair
for each input and output. The last output may be a status: then its pointer may be null, and the
kernel returns whether any status was nonzero.

In a last, partial group the spare lanes repeat the last matrix. They write the same bits to the
same place, so no memory outside the arrays is touched and one code serves the whole batch.
"""

from collections.abc import Callable
from typing import NamedTuple

from . import unrolled
from .emitter import Emitter, Index
from .looped import Looped
from .processor import Processor
from .tiles import Tiles
from .trace import Program

MOST_UNROLLED = 1500
"""Operations. LLVM's time grows with them, and beyond this loops are about as fast."""
_CACHE_LINE = 64
_PREFETCH_DISTANCE = 3072


class Lowered(NamedTuple):
    text: str
    lanes: int
    arena_bytes: int
    work: int
    """About the vector instructions for one group of lanes."""


Body = Callable[[Emitter, list[Tiles], "_Prefetcher"], str | None]
"""Writes the work of one group, and returns the lanes of the last output's first entry."""


class _Prefetcher:
    """Asks for the next group's memory a little at a time, while this group is computed."""

    def __init__(self, out: Emitter, streams: list[tuple[str, int]]) -> None:
        self.out, self.streams = out, streams
        self.done = [0] * len(streams)

    def _fetch(self, pointer: str, nbytes: Index) -> None:
        address = self.out.offset(pointer, nbytes)
        self.out.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")

    def up_to(self, fraction: float) -> None:
        for k, (pointer, nbytes) in enumerate(self.streams):
            while self.done[k] < fraction * nbytes:
                self._fetch(pointer, self.done[k])
                self.done[k] += _CACHE_LINE

    def share(self, step: Index, steps: int) -> None:
        for pointer, nbytes in self.streams:
            portion = -(-nbytes // steps)
            if portion >= _CACHE_LINE // 4:
                start = self.out.offset(pointer, self.out.times(step, portion))
                for line in range(0, min(portion, 16 * _CACHE_LINE), _CACHE_LINE):
                    self._fetch(start, line)


def _unrolled_body(program: Program, flat: unrolled.Unrolled, status: bool) -> Body:
    def body(out: Emitter, operands: list[Tiles], prefetcher: _Prefetcher) -> str | None:
        loaded: dict[tuple[int, int], str] = {}

        def load(operand: int, position: int) -> str:
            if (operand, position) not in loaded:
                tiles = operands[operand]
                start, width = tiles.spans()[position // tiles.width]
                for k, value in enumerate(tiles.load(start, width), start):
                    loaded.setdefault((operand, k), value)
            return loaded[operand, position]

        results = unrolled.emit(out, flat, load, prefetcher.up_to)
        for tiles, values in zip(operands[len(program.inputs) :], results, strict=False):
            for start, width in tiles.spans():
                tiles.store(start, values[start : start + width])
        return results[-1][0] if status else None

    return body


def _looped_body(program: Program, looped: Looped, status: bool) -> Body:
    arena = looped.arena

    def move(out: Emitter, tiles: Tiles, places: list[int], inward: bool) -> None:
        table = looped.record([place * out.nbytes for place in places])

        def tile(start: Index, width: int) -> None:
            words = out.offset("@words", out.times(out.add(start, table), 4))
            entries = [out.offset("%arena", out.word(words, k)) for k in range(width)]
            if inward:
                for entry, value in zip(entries, tiles.load(start, width), strict=True):
                    out.do(f"store {out.vector} {value}, ptr {entry}")
            else:
                tiles.store(start, [out.value(f"load {out.vector}, ptr {at}") for at in entries])

        if tiles.full:
            out.loop(tiles.full, lambda k: tile(out.times(k, tiles.width), tiles.width))
        for start, width in tiles.remainder():
            tile(start, width)

    def body(out: Emitter, operands: list[Tiles], prefetcher: _Prefetcher) -> str | None:
        for k, slot in enumerate(program.inputs):
            nodes = [looped.inputs.get((k, component)) for component in range(slot.components)]
            if any(nodes):
                # A component that nothing reads lands on a spare entry past the end.
                unread = [arena.size] * (slot.shape[0] * slot.shape[1])
                places = [arena.places(node) if node else unread for node in nodes]
                move(out, operands[k], _interleaved(places), inward=True)
        looped.emit(out, lambda step: prefetcher.share(step, looped.steps))
        for tiles, parts in zip(operands[len(program.inputs) :], program.results, strict=False):
            move(out, tiles, _interleaved([arena.places(part) for part in parts]), inward=False)
        if not status:
            return None
        entry = out.offset("%arena", arena.places(program.results[-1][0])[0] * out.nbytes)
        return out.value(f"load {out.vector}, ptr {entry}")

    return body


def _interleaved(components: list[list[int]]) -> list[int]:
    return [place for entry in zip(*components, strict=True) for place in entry]


def _groups_function(program: Program, lanes: int, status: bool, body: Body) -> str:
    """Runs `groups` groups from matrix `first` on; lanes after `last` repeat that lane."""
    out, slots = Emitter(program.bits, lanes), program.inputs + program.outputs

    def argument(position: int, kind: str) -> str:
        return out.value(f"load {kind}, ptr {out.offset('%arguments', 8 * position)}, align 1")

    pointers = [argument(2 + 2 * k, "ptr") for k in range(len(slots))]
    strides = [argument(3 + 2 * k, "i64") for k in range(len(slots))]
    rows = [0] + [
        out.value(f"call i64 @llvm.umin.i64(i64 {lane}, i64 %last)") for lane in range(1, lanes)
    ]
    offsets = [[out.times(row, stride) for row in rows] for stride in strides]

    def group(g: Index, failed: str) -> list[str]:
        first = out.add("%first", out.times(g, lanes))

        def base(k: int) -> str:
            return out.offset(pointers[k], out.times(first, strides[k]))

        def tiles(k: int, start: str) -> Tiles:
            return Tiles(out, slots[k], [out.offset(start, offset) for offset in offsets[k]])

        bases = [base(k) for k in range(len(slots) - status)]
        streams = []
        for k, start in enumerate(bases):
            nbytes = lanes * slots[k].nbytes
            if nbytes >= _CACHE_LINE:
                ahead = lanes * -(-_PREFETCH_DISTANCE // nbytes)
                streams.append((out.offset(start, out.times(strides[k], ahead)), nbytes))
        operands = [tiles(k, start) for k, start in enumerate(bases)]
        code = body(out, operands, _Prefetcher(out, streams))
        if code is None:
            return [failed]
        wanted = out.value(f"icmp ne ptr {pointers[-1]}, null")
        out.when(wanted, lambda: tiles(len(bases), base(len(bases))).store(0, [code]))
        return [out.operation("larger", code, failed)]

    (failed,) = out.loop("%groups", group, [out.constant(0.0)])
    mask = out.operation("ne", failed, out.constant(0.0))
    bits = out.value(f"bitcast {out.mask} {mask} to i{lanes}")
    flag = out.value(f"zext i1 {out.value(f'icmp ne i{lanes} {bits}, 0')} to i32")
    return out.function(
        "internal i32 @groups(ptr noalias %arguments, ptr noalias %arena, i64 %first, "
        "i64 %groups, i64 %last) noinline nounwind",
        f"ret i32 {flag}",
    )


_KERNEL = """
define i32 @kernel(ptr %arguments) nounwind {{
entry:
  %count = load i64, ptr %arguments, align 1
  %second = getelementptr i8, ptr %arguments, i64 8
  %arena = load ptr, ptr %second, align 1
  %groups = udiv i64 %count, {lanes}
  %spare = urem i64 %count, {lanes}
  %any = icmp ne i64 %groups, 0
  br i1 %any, label %whole, label %middle
whole:
  %early = call i32 @groups(ptr %arguments, ptr %arena, i64 0, i64 %groups, i64 {lanes})
  br label %middle
middle:
  %failed = phi i32 [0, %entry], [%early, %whole]
  %more = icmp ne i64 %spare, 0
  br i1 %more, label %partial, label %done
partial:
  %first = sub i64 %count, %spare
  %last = sub i64 %spare, 1
  %late = call i32 @groups(ptr %arguments, ptr %arena, i64 %first, i64 1, i64 %last)
  %either = or i32 %failed, %late
  {leave}
  ret i32 %either
done:
  {leave}
  ret i32 %failed
}}
declare void @llvm.x86.avx.vzeroupper()
declare i64 @llvm.umin.i64(i64, i64)
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
"""


def _gains_by_unrolling(program: Program, operations: int, moves: int) -> bool:
    """A large result of little arithmetic is written the faster by a loop."""
    written = sum(slot.numbers for slot in program.outputs)
    return operations + 2 * moves <= MOST_UNROLLED and (written <= 32 or operations > 5 * written)


def lower(
    program: Program, processor: Processor, status: bool, unroll: bool | None = None
) -> Lowered:
    """The LLVM module for a program. `unroll` forces a lowering; by default its size decides."""
    lanes = processor.vector_bytes * 8 // program.bits
    moves = sum(slot.numbers for slot in program.inputs + program.outputs)
    flat = None
    if unroll or (unroll is None and unrolled.estimate(program) + moves < 4 * MOST_UNROLLED):
        flat = unrolled.unroll(program)
    if flat and (unroll or _gains_by_unrolling(program, flat.operations, moves)):
        parts = [_groups_function(program, lanes, status, _unrolled_body(program, flat, status))]
        arena_bytes, work = 0, flat.operations
    else:
        looped = Looped(program, lanes, processor.registers)
        lanes = looped.lanes
        parts = [_groups_function(program, lanes, status, _looped_body(program, looped, status))]
        parts += looped.definitions()
        arena_bytes, work = (looped.arena.size + 1) * looped.entry_bytes, 2 * looped.work
    # LLVM is told not to clear the upper halves of registers around each routine, so do it once.
    leave = "call void @llvm.x86.avx.vzeroupper()" * processor.has_avx
    parts += [
        _KERNEL.format(lanes=lanes, leave=leave),
        *Emitter(program.bits, lanes).declarations(),
    ]
    return Lowered("\n".join(parts), lanes, arena_bytes, work + 3 * moves)
