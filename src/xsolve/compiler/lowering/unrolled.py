"""Lowering for small programs: every entry of every array is a value of its own."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Protocol

from xsolve.program.graph import NUMBERS, Graph, viewed
from xsolve.program.nodes import Input, Node, Primitive, Program, uniform_nodes
from xsolve.program.primitives.arithmetic import (
    ABS,
    ADD,
    COMPLEX,
    EQUAL,
    FMA,
    LESS,
    MULTIPLY,
    NEGATIVE,
    ROUNDED,
    WHERE,
)
from xsolve.program.primitives.loop import LOOP
from xsolve.program.primitives.structure import (
    ARGMAX,
    BROADCAST,
    CONCAT,
    CONSTANT,
    INPUT,
    LITERAL,
    MAX,
    PRODUCT,
    REDUCTIONS,
    RESULT,
    SUM,
    TABLE,
    TAKE,
    VIEW,
)
from xsolve.program.slots import ITEM_SIZES

from ..simplify import components
from . import elementwise
from .emitter import Emitter, Index
from .loops import STEP_WORK, DynamicArrays, Frame, Sequences, emit_loop
from .ordering import in_order_of_need, with_early_last_uses
from .ports import Port, Registers, Strided

IMPOSSIBLE = 1 << 30
_ONE = (1, 1)
_FREE = (INPUT, RESULT, NEGATIVE, ROUNDED, *NUMBERS)

Entries = list[list[Node]]


class Prefetcher(Protocol):
    """Asks for later memory a little at a time, while a program runs."""

    def up_to(self, fraction: float) -> bool:
        """In straight code, of which so much is done."""

    def alongside(self, fraction: float, value: str, dtype: str) -> str:
        """The same. Returns the value, tied to this place."""

    def share(self, step: Index, steps: int) -> None:
        """In a loop of so many steps."""


def estimate(program: Program) -> int:
    """An upper bound on the operations after unrolling, found without doing it.

    Registers cannot be indexed, so it is `IMPOSSIBLE` for a scan over arrays of fixed length.
    """
    count, fixed = 0, set[Node]()
    for node in program.nodes:
        if node.op in (TABLE, CONSTANT) or (
            node.args and fixed.issuperset(node.args) and node.dtype
        ):
            fixed.add(node)
        elif node.op is WHERE and node.args[0] in fixed:
            continue
        elif node.op is LOOP:
            loop = node.loop
            scans = (
                len(node.args) > loop.constants + loop.carried or len(loop.results) > loop.carried
            )
            count += IMPOSSIBLE if scans and loop.length < IMPOSSIBLE else estimate(loop.body)
        elif node.op is TAKE:
            is_fixed = viewed(node.args[1]).op is TABLE
            count += 0 if is_fixed else node.size * node.args[0].shape[node.index]
        elif node.op is PRODUCT:
            count += node.size * node.args[0].shape[1]
        elif node.op in REDUCTIONS:
            count += node.args[0].size * (3 if node.op is ARGMAX else 1)
        elif (
            node.op not in (VIEW, CONCAT, TABLE, BROADCAST, COMPLEX, *_FREE) and not node.is_dynamic
        ):
            count += node.size * elementwise.cost(node)
    return count


class _Unroller:
    """An input's component becomes its position in memory. A loop's results count through the
    numbers of its carry. An array of dynamic length has for its entries the inputs and loops that
    it depends on.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.graph = program, Graph()
        self.entries: dict[Node, Entries] = {}
        self.sources: dict[Node, Node] = {}
        """Of each loop: its node in the program."""
        for node in program.nodes:
            self.entries[node] = [] if node.op is COMPLEX else self.expand(node)

    def op(self, op: Primitive, *args: Node) -> Node:
        return self.graph.make(op, args, "bool" if op in (LESS, EQUAL) else args[-1].dtype, _ONE)

    def flat(self, node: Node) -> list[Node]:
        return [entry for row in self.entries[node] for entry in row]

    def spread(self, node: Node, shape: tuple[int, int]) -> Entries:
        rows = self.entries[node]
        if node.shape[1] != shape[1]:
            rows = [row * shape[1] for row in rows]
        return rows if node.shape[0] == shape[0] else rows * shape[0]

    def expand(self, node: Node) -> Entries:
        graph, op, dtype, (m, n) = self.graph, node.op, node.dtype, node.shape
        if op is LOOP:
            loop = graph.node(
                op, tuple(x for arg in node.args for x in self.flat(arg)), "", _ONE, node.order
            )
            self.sources[loop] = node
            return [[loop]]
        if node.is_dynamic:
            own = [graph.node(op, (), dtype, node.shape, node.params)] if op is INPUT else []
            return [own + [x for arg in node.args if arg.op not in NUMBERS for x in self.flat(arg)]]
        if op in NUMBERS:
            return [[graph.node(op, (), dtype, _ONE, node.params)] * n] * m
        if op is TABLE:
            entries = [
                graph.node(LITERAL, (), dtype, _ONE, x)
                if isinstance(x, str)
                else graph.constant(x, dtype)
                for x in node.table
            ]
        elif op is INPUT:
            operand, component = node.input
            step = self.program.inputs[operand].components
            entries = [
                graph.node(op, (), dtype, _ONE, Input(operand, k * step + component))
                for k in range(m * n)
            ]
        elif op is RESULT:
            (loop,) = self.flat(node.args[0])
            first = sum(slot.numbers for slot in node.args[0].loop.results[: node.index])
            entries = [graph.node(op, (loop,), dtype, _ONE, first + k) for k in range(m * n)]
        else:
            return self.compute(node, self.entries[node.args[0]])
        return [entries[i * n : (i + 1) * n] for i in range(m)]

    def compute(self, node: Node, first: Entries) -> Entries:
        op, (m, n) = node.op, node.shape
        if op is VIEW:
            top, left, transposed = node.view
            height, width = (n, m) if transposed else (m, n)
            block = [row[left : left + width] for row in first[top : top + height]]
            return _transposed(block) if transposed else block
        if op is CONCAT:
            pieces = [self.entries[arg] for arg in node.args]
            if node.index == 0:
                return [row for piece in pieces for row in piece]
            return [[entry for piece in pieces for entry in piece[i]] for i in range(m)]
        if op in REDUCTIONS:
            found = [
                self.reduce(node, line) for line in (first if node.index else _transposed(first))
            ]
            return [[entry] for entry in found] if node.index else [found]
        if op is PRODUCT:
            columns, starts = (
                _transposed(self.entries[node.args[1]]),
                self.spread(node.args[2], (m, n)),
            )
            rows = [[self.op(NEGATIVE, x) for x in row] for row in first] if node.params else first
            return [
                [self.dot(rows[i], columns[j], starts[i][j]) for j in range(n)] for i in range(m)
            ]
        if op is TAKE:
            index, lines = self.spread(node.args[1], (m, n)), first
            if node.index:
                return [[self.take(lines[i % len(lines)], k) for k in index[i]] for i in range(m)]
            lines = _transposed(first)
            return [[self.take(lines[j % len(lines)], k) for j, k in enumerate(r)] for r in index]
        args, make = [self.spread(arg, (m, n)) for arg in node.args], self.graph.make
        if op is BROADCAST:
            return args[0]
        return [
            [make(op, entry, node.dtype, _ONE) for entry in zip(*rows, strict=True)]
            for rows in zip(*args, strict=True)
        ]

    def reduce(self, node: Node, line: list[Node]) -> Node:
        op, best, place = node.op, line[0], self.graph.constant(0, node.dtype)
        if op is MAX and all(map(_is_flag, line)):
            for flag in sorted(line, key=lambda flag: flag.args[1].number):
                place = self.op(WHERE, *flag.args[:2], place)
            return place
        for k, value in enumerate(line[1:], 1):
            if op is ARGMAX:
                here = self.graph.constant(k, node.dtype)
                place = self.op(WHERE, self.op(LESS, best, value), here, place)
            best = (
                self.accumulate(best, value) if op is SUM else self.op(REDUCTIONS[op], value, best)
            )
        return place if op is ARGMAX else best

    def dot(self, row: list[Node], column: list[Node], total: Node) -> Node:
        for x, y in zip(row, column, strict=True):
            total = self.op(FMA, x, y, total)
        return total

    def accumulate(self, total: Node, term: Node) -> Node:
        """total + term, through fused multiply-adds where the term is made of real products."""
        if term.op is MULTIPLY and term.dtype[0] == "f":
            return self.op(FMA, *term.args, total)
        if term.op is FMA and term.args[2].op is MULTIPLY:
            return self.op(FMA, *term.args[:2], self.accumulate(total, term.args[2]))
        return self.op(ADD, total, term)

    def take(self, line: list[Node], index: Node) -> Node:
        if index.op in NUMBERS:
            return line[int(index.number)]
        value = line[0]
        for k, entry in enumerate(line[1:], 1):
            chosen = self.op(EQUAL, self.graph.constant(k, index.dtype), index)
            value = self.op(WHERE, chosen, entry, value)
        return value


def _is_flag(node: Node) -> bool:
    """Whether it is a positive constant or zero, by a condition. Statuses are made of those."""
    values = [arg.number for arg in node.args[1:] if arg.op is CONSTANT]
    return node.op is WHERE and len(values) == 2 and values[0] > values[1] == 0


def _transposed(rows: Entries) -> Entries:
    return [list(column) for column in zip(*rows, strict=True)]


class Unrolled:
    """See `loops.Block`. What depends on the `shared` inputs alone is emitted apart."""

    arena_bytes = 0

    def __init__(self, program: Program, shared: frozenset[int] = frozenset()) -> None:
        self.program, unroller = program, _Unroller(program)
        self.results = [
            [
                x
                for entry in zip(*map(unroller.flat, components(output)), strict=False)
                for x in entry
            ]
            if not output.is_dynamic
            else [x for part in components(output) for x in unroller.flat(part)]
            for output in program.outputs
        ]
        self.nodes, self._entries = in_order_of_need(self.results), unroller.flat
        self._loops: dict[Node, tuple[Node, Unrolled]] = {
            node: (unroller.sources[node], Unrolled(unroller.sources[node].loop.body))
            for node in self.nodes
            if node.op is LOOP
        }
        own = sum(elementwise.cost(node) for node in self.nodes if node.op not in _FREE)
        self.operations: int = own + sum(body.operations for _, body in self._loops.values())
        """In its code."""
        self.work: int = own + sum(
            x.loop.expected_steps * (body.work + STEP_WORK) for x, body in self._loops.values()
        )
        self.share(shared)

    def in_fewest_registers(self) -> int:
        """Take the program's own order if that needs fewer. Returns how many it then needs."""
        by_need, first = self.nodes, self.most_live()
        self.nodes = sorted(by_need, key=lambda node: node.order)
        second = self.most_live()
        self.nodes = self.nodes if second < first else by_need
        return min(first, second)

    def for_carry_in_memory(self) -> None:
        """Finish the results from the first on, so that each is stored as soon as it can be."""
        by_need = in_order_of_need([result[::-1] for result in reversed(self.results)])
        self.nodes = with_early_last_uses(by_need)
        self.share(frozenset())

    def share(self, shared: frozenset[int]) -> None:
        uniform = uniform_nodes(self.nodes, shared)
        self.uniform = [node for node in self.nodes if node in uniform]
        computed = {node for node in uniform if node.args}
        needed = {arg for node in self.nodes if node not in computed for arg in node.args}.union(
            *self.results
        )
        self.rest = [node for node in self.nodes if node in needed and node not in computed]
        self.kept = [
            node for node in self.uniform if node in computed and node in needed and node.dtype
        ]
        """What the uniform part computes for the rest."""
        self.uniform_work = len(computed) + sum(
            source.loop.expected_steps * body.work
            for node, (source, body) in self._loops.items()
            if node in uniform
        )
        self._values: dict[Node, str] = {}

    def most_live(self, inputs: bool = True) -> int:
        """The most 32-bit registers needed at once."""
        last = {arg: time for time, node in enumerate(self.nodes) for arg in node.args}
        last.update((entry, len(self.nodes)) for result in self.results for entry in result)
        changes = [0] * (len(self.nodes) + 2)
        for time, node in enumerate(self.nodes):
            if node.op is LOOP:
                size, end = self._loops[node][1].most_live(inputs=False), time + 1
            else:
                is_free = node.op in NUMBERS or (node.op is INPUT and not inputs)
                size, end = 0 if is_free else -(-ITEM_SIZES[node.dtype] // 4), last[node]
                end += end < len(self.nodes) and self.nodes[end].op is LOOP
            changes[time] += size
            changes[end] -= size
        return max(accumulate(changes))

    def definitions(self) -> list[str]:
        return []

    def _emit(
        self,
        frame: Frame,
        nodes: list[Node],
        values: dict[Node, str],
        ports: tuple[Sequence[Port], Sequence[Port | None]],
        prefetcher: Prefetcher | None = None,
        stores: dict[Node, list[Callable[[], None]]] | None = None,
    ) -> None:
        """It takes from `stores` those that it has made."""
        out, carries = frame.out, dict[Node, list[str]]()
        for done, node in enumerate(nodes, 1):
            op = node.op
            if node in values or (op is INPUT and node.is_dynamic):
                continue
            if op is INPUT:
                values[node] = ports[0][node.input.operand].number(node.input.component)
            elif op is LOOP:
                carries[node] = self._emit_loop(
                    frame, node, values, DynamicArrays(frame, self.program, *ports)
                )
            elif op is RESULT:
                values[node] = carries[node.args[0]][node.index]
            else:
                values[node] = elementwise.emit_node(out, node, values)
                if prefetcher and node.args and op is not NEGATIVE and op is not ABS:
                    values[node] = prefetcher.alongside(done / len(nodes), values[node], node.dtype)
            for store in stores.pop(node, ()) if stores else ():
                store()

    def _emit_loop(
        self, frame: Frame, node: Node, values: dict[Node, str], dynamic: DynamicArrays
    ) -> list[str]:
        source, body = self._loops[node]
        loop, outputs = source.loop, dynamic.outputs_of(source)
        arguments = [
            dynamic.port(x)
            if x.is_dynamic
            else Registers(frame.out, x.slot, [values[y] for y in self._entries(x)])
            for x in source.args
        ]
        emit_loop(frame, loop, body, arguments, outputs)
        return [value for port in loop.split(arguments)[1] for value in port.values]

    def emit_uniform(self, frame: Frame, inputs: Sequence[Port]) -> None:
        self._values = {}
        self._emit(frame, self.uniform, self._values, (inputs, ()))

    def keep(self, frame: Frame, port_for: Callable[[str], Strided], restore: bool) -> None:
        """Store what is kept in a column, or take it from there. The port is given for a dtype."""
        if restore:
            self._values = {x: port_for(x.dtype).load(k, 0, 0) for k, x in enumerate(self.kept)}
        for k, node in enumerate(self.kept if not restore else ()):
            port_for(node.dtype).store(k, 0, 0, self._values[node])

    def emit(
        self,
        frame: Frame,
        inputs: Sequence[Port],
        outputs: Sequence[Port | None],
        prefetcher: Prefetcher | None = None,
    ) -> None:
        values, stores = dict(self._values), defaultdict[Node, list[Callable[[], None]]](list)
        loads = {x.input: x for x in self.rest if x.op is INPUT}

        def overwrite(port: Port | None, place: Input, node: Node) -> None:
            assert isinstance(port, Strided)
            if (old := loads.get(place)) is node:
                return
            if old and old not in values:
                values[old] = port.number(place.component)
            port.store(*divmod(place.component, port.slot.shape[1]), 0, values[node])

        # A carry in memory gets each number as soon as it is ready, which spares spilling it.
        in_memory = {id(x): k for k, x in enumerate(inputs) if type(x) is Strided}
        for result, port in zip(self.results, outputs, strict=True):
            for at, node in enumerate(result if id(port) in in_memory else ()):
                stores[node].append(partial(overwrite, port, Input(in_memory[id(port)], at), node))
        self._emit(frame, self.rest, values, (inputs, outputs), prefetcher, stores)
        if prefetcher:
            prefetcher.up_to(1)
        for store in chain.from_iterable(stores.values()):
            store()
        for output, result, port in zip(self.program.outputs, self.results, outputs, strict=True):
            if port and not output.is_dynamic and id(port) not in in_memory:
                port.store_numbers([values[node] for node in result])

    def inline(self, out: Emitter, operands: Sequence[Sequence[str]]) -> list[list[str]]:
        """On numbers that are at hand. Returns those of each result."""
        inputs = [Registers(out, *pair) for pair in zip(self.program.inputs, operands, strict=True)]
        outputs = [Registers(out, node.slot) for node in self.program.outputs]
        self.emit(Frame(out, "null", Sequences(0, 0)), inputs, outputs)
        return [port.values for port in outputs]
