"""Lowering for larger programs: loop nests over a scratch arena. And the choice of a lowering."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

from xsolve.program.graph import viewed
from xsolve.program.nodes import Node, Program, as_number, uniform_nodes
from xsolve.program.primitives.loop import LOOP
from xsolve.program.primitives.structure import INPUT, PRODUCT, TABLE, TAKE
from xsolve.program.slots import ITEM_SIZES, is_dynamic, precision_of

from .arena import UNIT, Arena
from .emitter import Index
from .loops import STEP_WORK, DynamicArrays, Frame, emit_loop
from .nests import Form, Operand
from .ports import Port, Strided, in_scratch
from .routines import Call, Routine, Routines
from .statements import Access, Read, Splitter, Statement, through_view
from .unrolled import Prefetcher, Unrolled, estimate
from .update_fusion import with_fused_updates

MOST_UNROLLED = 2200
"""Operations. LLVM's time grows with them: so many take it almost half a second."""
_MOST_CARRIED = 64
"""Numbers. A larger carry is better in the arena than spilled from registers."""
_MOST_SELECTED = 4
_FIRST_LEVEL_CACHE = 32 << 10
_ALIGNMENT = 128


class Target(NamedTuple):
    lanes: int
    registers: int
    threads: int = 1
    """So many interleave their arenas, entry by entry."""
    entry_bytes: int = UNIT
    """At least. Threads that interleave need the same for all dtypes."""


def _widened(target: Target, arena: Arena) -> Target:
    """More registers to an entry share the cost of loops, calls and splats, if the cache allows.

    On AVX2, sums that wait on each other cost more than outgrowing it a little.
    """
    capacity = _FIRST_LEVEL_CACHE * (2 if target.registers < 32 else 1)
    for _ in range(2 if 2 * arena.uniform_size > arena.size else 1):
        if 2 * (arena.size - arena.uniform_size) * target.lanes * UNIT <= capacity:
            target = target._replace(lanes=2 * target.lanes, registers=target.registers // 2)
    return target


class Looped:
    """See `loops.Block`. What depends on the `shared` inputs alone is emitted apart."""

    def __init__(
        self,
        program: Program,
        target: Target,
        shared: frozenset[int] = frozenset(),
        widen: bool = False,
        routines: Routines | None = None,
    ) -> None:
        """It may `widen` the target's lanes. The body of a loop shares its owner's `routines`."""
        self.program, self.shared = with_fused_updates(program), shared
        self._split = split = Splitter(self.program, shared)
        self._arena = Arena(split, target.entry_bytes)
        self.target = target = _widened(target, self._arena) if widen else target
        self._routines = routines or Routines(precision_of(program.inputs))
        self._inputs = {node.input: node for node in split.nodes if node.op is INPUT}
        self._tables: dict[tuple[Node, str], int] = {}
        self._calls: dict[int, tuple[Routine, Call]] = {}
        self._bodies: dict[Node, Unrolled | Looped] = {}
        work = {False: 0, True: 0}
        for k, statement in sorted(
            enumerate(split.statements), key=lambda pair: _bulk(pair[1]), reverse=True
        ):
            work[statement.uniform] += self._add(k, statement)
        self.work, self.uniform_work = 2 * work[False], 2 * work[True]
        self.kept = self._arena.kept() if shared else []
        """The places in which the uniform part leaves something for the rest."""
        # What nothing reads lands in an entry past the arena, and the arenas of bodies follow.
        self._spare = self._arena.size + self._arena.size % 2
        self._own_bytes = -(-self._offset(self._spare + 2) // _ALIGNMENT) * _ALIGNMENT
        self.arena_bytes: int = self._own_bytes + max(
            (x.arena_bytes for x in self._bodies.values()), default=0
        )

    def _add(self, k: int, statement: Statement) -> int:
        """Returns its work."""
        node, lanes = statement.target.node, 1 if statement.uniform else self.target.lanes
        if statement.op is LOOP:
            target = self.target._replace(lanes=lanes)
            # Each step moves its operands in and out of a looped body's arena.
            most = MOST_UNROLLED // 8 if node.loop.length == 1 else 7 * MOST_UNROLLED // 2
            body = unrolled_within(node.loop.body, most) or Looped(
                node.loop.body, target, routines=self._routines
            )
            if isinstance(body, Unrolled):
                body.for_carry_in_memory()
            self._bodies[node] = body
            return node.loop.expected_steps * (body.work + STEP_WORK) // 2
        (rows, columns), reads = statement.extent, statement.reads
        splat = frozenset(
            at for at, read in enumerate(reads) if read.access.node in self._split.uniform
        )
        form = Form(
            statement.op, node.dtype, statement.expression, statement.subtracts, lanes, splat
        )
        operands = [self._operand(read, rows, columns) for read in (Read(statement.target), *reads)]
        call = Call(rows, columns, operands, statement.work == 1 or statement.op is PRODUCT)
        self._calls[k] = self._routines.add(form, call), call
        return _work(statement)

    def _offset(self, place: int) -> int:
        """In bytes."""
        size, uniform = UNIT * self.target.threads, self._arena.uniform_size
        if place < uniform:
            return place * size
        first = -(-uniform * size // _ALIGNMENT) * _ALIGNMENT
        return first + (place - uniform + uniform % 2) * size * self.target.lanes

    def _in_bytes(self, access: Access) -> tuple[int, int, int]:
        place, outer, inner = self._arena.address(access)
        size = (
            UNIT
            * self.target.threads
            * (1 if access.node in self._split.uniform else self.target.lanes)
        )
        return self._offset(place), outer * size, inner * size

    def _in_table(self, access: Access, dtype: str) -> tuple[int, int, int]:
        node = access.node
        if (node, dtype) not in self._tables:
            self._tables[node, dtype] = self._routines.record(
                [as_number(x, dtype) for x in node.table], dtype
            )
        corner, outer, inner = ((i * node.shape[1] + j) * ITEM_SIZES[dtype] for i, j in access[1:])
        return self._tables[node, dtype] + corner, outer, inner

    def _operand(self, read: Read, rows: int, columns: int) -> Operand[int | None]:
        access = read.access
        if read.source == "arena":
            start, outer, inner = self._in_bytes(access)
        else:
            start, outer, inner = self._in_table(
                access, access.node.dtype if read.source == "table" else "int32"
            )
        step = self._in_bytes(access._replace(outer=read.step))[1] if read.depth else 0
        return Operand(
            start, outer if rows > 1 else None, inner if columns > 1 else None, step, read.depth
        )

    def definitions(self) -> list[str]:
        work = sum(_work(x) for x in self._split.statements if not x.uniform)
        return self._routines.definitions(self.target.registers, work)

    def _move(self, frame: Frame, places: list[int], port: Port, inward: bool) -> None:
        out, dtype = frame.out, port.slot.real_dtype
        table = self._routines.record(
            list(map(self._offset, port.in_memory_order(places, self._spare)))
        )

        def visit(
            start: Index,
            count: int,
            load: Callable[[], list[str]],
            store: Callable[[list[str]], None],
        ) -> None:
            words = out.offset("@table", out.add(out.times(start, 4), table))
            entries = [out.offset(frame.arena, out.word(words, i)) for i in range(count)]
            if not inward:
                return store([out.load(dtype, at) for at in entries])
            for entry, value in zip(entries, load(), strict=True):
                out.store(dtype, value, entry)

        port.move(visit)

    def _places(self, parts: Sequence[Node | None], size: int) -> list[int]:
        """Of each number of an input or output."""
        places = [self._arena.places(node) if node else [self._spare] * size for node in parts]
        return [place for entry in zip(*places, strict=True) for place in entry]

    def _port(self, frame: Frame, node: Node) -> Strided:
        out, is_uniform = frame.out, node in self._split.uniform
        start, outer, inner = self._in_bytes(through_view(Access(node))) if node.size else (0, 0, 0)

        def offset(i: Index, j: Index) -> Index:
            return out.add(out.add(out.times(i, outer), out.times(j, inner)), start)

        return in_scratch(out, node.slot, frame.arena, offset, is_uniform)

    def _emit_loop(self, frame: Frame, node: Node, dynamic: DynamicArrays) -> None:
        loop, results = node.loop, self._split.loop_results[node]
        constants, _, inputs = loop.split(node.args)
        arrays = *constants, *(results[k] for k in range(loop.carried)), *inputs
        arguments = [dynamic.port(x) if x.is_dynamic else self._port(frame, x) for x in arrays]
        outputs = [
            self._port(frame, results[k]) if k in results else port
            for k, port in enumerate(dynamic.outputs_of(node), loop.carried)
        ]
        inner = frame._replace(arena=frame.out.offset(frame.arena, self._own_bytes))
        emit_loop(inner, loop, self._bodies[node], arguments, outputs)

    def _emit(
        self,
        frame: Frame,
        uniform: bool,
        inputs: Sequence[Port],
        outputs: Sequence[Port | None],
        prefetcher: Prefetcher | None = None,
    ) -> None:
        out, statements = frame.out, self._split.statements
        for k in sorted({k for k, _ in self._inputs if (k in self.shared) == uniform}):
            slot = self.program.inputs[k]
            parts = [self._inputs.get((k, part)) for part in range(slot.components)]  # type: ignore[call-overload]
            self._move(
                frame, self._places(parts, slot.shape[0] * slot.shape[1]), inputs[k], inward=True
            )
        steps = [k for k, statement in enumerate(statements) if statement.uniform == uniform]

        def before(done: int, i: Index) -> None:
            if prefetcher:
                prefetcher.share(out.add(i, done), len(steps))

        for is_call, run in groupby(steps, self._calls.__contains__):
            numbers = list(run)
            if is_call:
                calls = [self._calls[k] for k in numbers]
                self._routines.emit(out, frame.arena, calls, partial(before, numbers[0] - steps[0]))
            for k in () if is_call else numbers:
                self._emit_loop(
                    frame,
                    statements[k].target.node,
                    DynamicArrays(frame, self.program, inputs, outputs),
                )
        for parts, port in zip(self._split.results, outputs, strict=False):
            if port and parts:
                self._move(frame, self._places(parts, 0), port, inward=False)

    def emit_uniform(self, frame: Frame, inputs: Sequence[Port]) -> None:
        self._emit(frame, True, inputs, ())

    def keep(self, frame: Frame, port_for: Callable[[str], Strided], restore: bool) -> None:
        self._move(frame, self.kept, port_for(f"int{8 * self.target.entry_bytes}"), restore)

    def emit(
        self,
        frame: Frame,
        inputs: Sequence[Port],
        outputs: Sequence[Port | None],
        prefetcher: Prefetcher | None = None,
    ) -> None:
        self._emit(frame, False, inputs, outputs, prefetcher)


def _work(statement: Statement) -> int:
    return statement.extent[0] * statement.extent[1] * statement.work + 8


def _bulk(statement: Statement) -> tuple[bool, int]:
    return min(statement.extent) > 1, statement.extent[0] * statement.extent[1]


def _permutes_alike(nodes: list[Node], shared: frozenset[int]) -> bool:
    """Whether all lanes follow one permutation. Registers cannot be indexed, but the arena can."""
    uniform = uniform_nodes(nodes, shared)
    return any(
        node.args[1] in uniform and viewed(node.args[1]).op is not TABLE
        for node in nodes
        if node.op is TAKE and node not in uniform and node.shape[node.index] > _MOST_SELECTED
    )


def unrolled_within(
    program: Program, most: int, shared: frozenset[int] = frozenset()
) -> Unrolled | None:
    """The program unrolled, if that suits it and takes no more than so many operations."""
    slots = *program.inputs, *(x.slot for x in program.outputs)
    moves = sum(slot.numbers for slot in slots if not slot.is_dynamic)
    if estimate(program) + moves >= 3 * most or _permutes_alike(program.nodes, shared):
        return None
    for loop in (node.loop for node in program.nodes if node.op is LOOP):
        carried = sum(slot.numbers for slot in loop.results[: loop.carried])
        if loop.length > 1 and not is_dynamic(loop.length) and carried > _MOST_CARRIED:
            return None
    unrolled = Unrolled(program, shared)
    return unrolled if unrolled.operations + 2 * moves <= most else None
