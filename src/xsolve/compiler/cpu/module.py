"""The CPU target: the work of one group of matrices, each in a SIMD lane of its own."""

from collections.abc import Callable
from typing import NamedTuple

from ..lowering import turns, unrolled
from ..lowering.emitter import Emitter, Index
from ..lowering.looped import Looped
from ..processor import Processor
from ..tracing.trace import Program
from . import groups
from .prefetch import Prefetcher
from .tiles import Tiles

MOST_UNROLLED = 2000
"""Operations. LLVM's time grows with them: so many take it almost half a second."""
_MOST_IN_HALVES = 400
"""Operations. So few wait on each other's latency, and two AVX2 vectors beat one of AVX-512."""
_IN_HALVES = '"min-legal-vector-width"="256" "prefer-vector-width"="256"'


class Lowered(NamedTuple):
    text: str
    lanes: int
    arena_bytes: int
    work: int
    """About the vector instructions for one group of lanes."""


Body = Callable[[Emitter, list[Tiles], Prefetcher], str | None]
"""Writes the work of one group, and returns the lanes of the last output's first entry."""


def _unrolled_body(program: Program, flat: unrolled.Unrolled, status: bool) -> Body:
    def body(out: Emitter, operands: list[Tiles], prefetcher: Prefetcher) -> str | None:
        loaded: dict[tuple[int, int], str] = {}

        def load(operand: int, position: int) -> str:
            if (operand, position) not in loaded:
                tiles = operands[operand]
                start, width = tiles.spans()[position // tiles.width]
                for k, value in enumerate(tiles.load(start, width), start):
                    loaded.setdefault((operand, k), value)
            return loaded[operand, position]

        results = unrolled.emit(out, flat, load, prefetcher.alongside)
        prefetcher.up_to(1)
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

    def body(out: Emitter, operands: list[Tiles], prefetcher: Prefetcher) -> str | None:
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


def _groups_function(
    program: Program, processor: Processor, lanes: int, status: bool, body: Body, halves: bool
) -> str:
    out, slots = Emitter(program.bits, lanes), program.inputs + program.outputs
    steps: list[Index] = [f"%step{k}" for k in range(len(program.inputs))]
    steps += [lanes * slot.nbytes for slot in program.outputs]

    def group(g: Index, failed: str) -> list[str]:
        starts = [out.offset(f"%operand{k}", out.times(g, step)) for k, step in enumerate(steps)]
        operands = [Tiles(out, slot, start) for slot, start in zip(slots, starts, strict=True)]
        moved = len(slots) - status
        streams = [(starts[k], steps[k], lanes * slots[k].nbytes) for k in range(moved)]
        code = body(out, operands[:moved], Prefetcher(out, streams, processor, halves))
        if code is None:
            return [failed]
        operands[-1].store(0, [code])
        return [out.operation("larger", out.operation("abs", code), failed)]

    (failed,) = out.loop("%groups", group, [out.constant(0.0)])
    any_failed = out.any_lane(out.operation("ne", failed, out.constant(0.0)))
    flag = out.value(f"zext i1 {any_failed} to i32")
    header = f"{groups.header(program)} noinline nounwind {_IN_HALVES * halves}"
    return out.function(header, f"ret i32 {flag}")


def lower(
    program: Program, processor: Processor, status: bool, unroll: bool | None = None
) -> Lowered:
    """The LLVM module for a program. `unroll` forces a lowering; by default its size decides."""
    lanes = processor.vector_bytes * 8 // program.bits
    moves = sum(slot.numbers for slot in program.inputs + program.outputs)
    flat = None
    if unroll or (unroll is None and unrolled.estimate(program) + moves < 3 * MOST_UNROLLED):
        flat = unrolled.unroll(program)
    if flat and (unroll or flat.operations + 2 * moves <= MOST_UNROLLED):
        halves = processor.vector_bytes == 64 and flat.operations <= _MOST_IN_HALVES
        body = _unrolled_body(program, flat, status)
        parts = [_groups_function(program, processor, lanes, status, body, halves)]
        arena_bytes, work = 0, flat.operations
    else:
        looped = Looped(program, lanes, processor.registers)
        lanes, body = looped.lanes, _looped_body(program, looped, status)
        parts = [_groups_function(program, processor, lanes, status, body, halves=False)]
        parts += looped.definitions()
        arena_bytes, work = (looped.arena.size + 1) * looped.entry_bytes, 2 * looped.work
    entry, arena_bytes = groups.entry(program, lanes, arena_bytes, processor.has_avx)
    parts += [entry, Prefetcher.DECLARATION, *Emitter(program.bits, lanes).declarations()]
    parts += turns.definitions("\n".join(parts))
    return Lowered("\n".join(parts), lanes, arena_bytes, work + 3 * moves)
