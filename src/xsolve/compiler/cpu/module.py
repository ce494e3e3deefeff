"""The CPU target: the work of one group of matrices, each in a SIMD lane of its own."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from ..lowering import turns, unrolled
from ..lowering.emitter import Emitter, Index
from ..lowering.looped import Looped
from ..lowering.statements import viewed
from ..processor import Processor
from ..slots import ITEM_SIZES
from ..tracing.graph import Node, reachable, steady_nodes
from ..tracing.trace import Program
from . import groups
from .entries import Entries
from .placements import SHARED, Placement, packed
from .prefetch import Prefetcher
from .tiles import Tiles

MOST_UNROLLED = 2200
"""Operations. LLVM's time grows with them: so many take it almost half a second."""
_MOST_IN_HALVES = 400
"""Operations. So few wait on each other's latency, and two AVX2 vectors beat one of AVX-512."""
_MOST_SELECTED = 4
_IN_HALVES = '"min-legal-vector-width"="256" "prefer-vector-width"="256"'


class Lowered(NamedTuple):
    text: str
    lanes: int
    arena_bytes: int
    work: int
    """About the vector instructions for one group of lanes."""


Operands = dict[int, Tiles | Entries]
"""By their number among the inputs and outputs."""


class _UnrolledBody:
    def __init__(self, program: Program, flat: unrolled.Unrolled, shared: set[int]) -> None:
        self.inputs, self.flat = len(program.inputs), flat
        self.steady = steady_nodes(flat.nodes, shared)
        self.values: dict[Node, str] = {}

    def once(self, out: Emitter, operands: Operands) -> None:
        nodes = [node for node in self.flat.nodes if node in self.steady]
        unrolled.emit(out, nodes, self.values, lambda k, position: operands[k].number(position))

    def group(self, out: Emitter, operands: Operands, prefetcher: Prefetcher) -> Callable[[], str]:
        nodes, values = [node for node in self.flat.nodes if node not in self.steady], self.values
        unrolled.emit(
            out, nodes, values, lambda k, at: operands[k].number(at), prefetcher.alongside
        )
        prefetcher.up_to(1)
        for k, result in enumerate(self.flat.results, self.inputs):
            if k in operands:
                operands[k].store_numbers([values[node] for node in result])
        return lambda: values[self.flat.results[-1][0]]


class _LoopedBody:
    def __init__(self, program: Program, looped: Looped) -> None:
        self.program, self.looped, self.arena = program, looped, looped.arena

    def _move(self, out: Emitter, k: int, operand: Tiles | Entries) -> None:
        inputs, spare, places = self.program.inputs, self.arena.size, self.looped.places(k)
        table = self.looped.record(
            list(map(self.looped.offset, operand.in_memory_order(places, spare)))
        )

        def visit(
            start: Index,
            count: int,
            load: Callable[[], list[str]],
            store: Callable[[list[str]], None],
        ) -> None:
            words = out.offset("@words", out.times(out.add(start, table), 4))
            entries = [out.offset("%arena", out.word(words, i)) for i in range(count)]
            if k >= len(inputs):
                return store([out.value(f"load {out.vector}, ptr {at}") for at in entries])
            for entry, value in zip(entries, load(), strict=True):
                out.do(f"store {out.vector} {value}, ptr {entry}")

        operand.move(visit)

    def once(self, out: Emitter, operands: Operands) -> None:
        def prepare() -> None:
            out.use_lanes(1)
            for k, operand in operands.items():
                self._move(out, k, operand)
            out.use_lanes(self.looped.lanes)
            self.looped.emit(out, steady=True)

        out.when("%fresh", prepare)

    def group(self, out: Emitter, operands: Operands, prefetcher: Prefetcher) -> Callable[[], str]:
        inputs = len(self.program.inputs)
        for k in filter(lambda k: k < inputs, operands):
            self._move(out, k, operands[k])
        self.looped.emit(out, False, lambda step: prefetcher.share(step, self.looped.steps))
        for k in filter(lambda k: k >= inputs, operands):
            self._move(out, k, operands[k])
        status = self.looped.places(inputs + len(self.program.outputs) - 1)[:1]
        return lambda: out.value(
            f"load {out.vector}, ptr {out.offset('%arena', self.looped.offset(*status))}"
        )


def _groups_function(
    program: Program,
    placements: Sequence[Placement | None],
    processor: Processor,
    lanes: int,
    status: bool,
    body: _UnrolledBody | _LoopedBody,
    halves: bool,
) -> str:
    out, slots = Emitter(program.bits, lanes), program.inputs + program.outputs
    used = {k: placement for k, placement in enumerate(placements) if placement}
    shared = [k for k in used if k < len(program.inputs) and used[k] == SHARED]

    def operand(k: int, g: Index) -> Tiles | Entries:
        kind, step, *_ = used[k]
        step = ITEM_SIZES[slots[k].dtype] if kind == "lanes" else step
        first = out.offset(f"%operand{k}", out.times(g, lanes * step))
        if kind == "tiles":
            return Tiles(out, slots[k], first, used[k])
        return Entries(out, slots[k], first, [f"%row{k}", f"%column{k}"], kind == "shared")

    def group(g: Index, failed: str) -> list[str]:
        operands = {k: operand(k, g) for k in used if k not in shared}
        streamed = [x for k, x in operands.items() if k < len(slots) - status]
        streams = [(x.first, lanes * x.step) for x in streamed if isinstance(x, Tiles)]
        code = body.group(out, operands, Prefetcher(out, streams, processor, halves))
        return [out.operation("larger", out.operation("abs", code()), failed) if status else failed]

    body.once(out, {k: operand(k, 0) for k in shared})
    (failed,) = out.loop("%groups", group, [out.constant(0.0)])
    any_failed = out.any_lane(out.operation("ne", failed, out.constant(0.0)))
    flag = out.value(f"zext i1 {any_failed} to i32")
    header = f"{groups.header(len(slots))} noinline nounwind {_IN_HALVES * halves}"
    return out.function(header, f"ret i32 {flag}")


def _permutes_alike(nodes: list[Node], shared: set[int]) -> bool:
    """Whether all lanes follow one permutation. Registers cannot be indexed, but the arena can."""
    steady = steady_nodes(nodes, shared)
    return any(
        node.args[1] in steady and viewed(node.args[1]).op != "table"
        for node in nodes
        if node.op == "take" and node not in steady and node.shape[node.attr] > _MOST_SELECTED
    )


def lower(
    program: Program,
    processor: Processor,
    status: bool,
    unroll: bool | None = None,
    placed: Sequence[Placement | None] = (),
) -> Lowered:
    """The LLVM module for a program. `unroll` forces a lowering; by default its size decides.

    Inputs and outputs are packed, unless `placed` says otherwise.
    """
    slots, inputs = program.inputs + program.outputs, len(program.inputs)
    nodes = reachable(part for result in program.results for part in result)
    read = {node.attr[0] for node in nodes if node.op == "input"}
    placements = [
        (placement or packed(slot)) if slot.numbers and (k >= inputs or k in read) else None
        for k, (slot, placement) in enumerate(zip_longest(slots, placed))
    ]
    shared = {k for k in range(inputs) if placements[k] == SHARED}
    lanes, moves = processor.vector_bytes * 8 // program.bits, sum(slot.numbers for slot in slots)
    flat, halves = None, False
    is_small = unrolled.estimate(program) + moves < 3 * MOST_UNROLLED
    if unroll or (unroll is None and is_small and not _permutes_alike(nodes, shared)):
        flat = unrolled.unroll(program)
    body: _UnrolledBody | _LoopedBody
    if flat and (unroll or flat.operations + 2 * moves <= MOST_UNROLLED):
        halves = processor.vector_bytes == 64 and flat.operations <= _MOST_IN_HALVES
        body, arena_bytes, work = _UnrolledBody(program, flat, shared), 0, flat.operations
    else:
        looped = Looped(program, lanes, processor.registers, shared)
        lanes, body = looped.lanes, _LoopedBody(program, looped)
        arena_bytes, work = looped.offset(looped.arena.size + 1), 2 * looped.work
    parts = [_groups_function(program, placements, processor, lanes, status, body, halves)]
    parts += body.looped.definitions() if isinstance(body, _LoopedBody) else []
    operands = list(zip(slots, placements, strict=True))
    entry, arena_bytes = groups.entry(operands, inputs, lanes, arena_bytes, processor.has_avx)
    parts += [entry, Prefetcher.DECLARATION]
    parts += [x for width in (1, lanes) for x in Emitter(program.bits, width).declarations()]
    parts += turns.definitions("\n".join(parts))
    return Lowered("\n".join(parts), lanes, arena_bytes, work + 3 * moves)
