"""Lowering for small programs: every entry of every array is a value of its own."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Protocol

from xsolve.program.graph import NUMBERS, viewed
from xsolve.program.nodes import Input, Node, Program, uniform_nodes
from xsolve.program.primitives.arithmetic import (
    ABS,
    COMPLEX,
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
    PRODUCT,
    REDUCTIONS,
    RESULT,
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
from .unroller import Unroller

IMPOSSIBLE = 1 << 30
_FREE = (INPUT, RESULT, NEGATIVE, ROUNDED, *NUMBERS)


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


class Unrolled:
    """See `loops.Block`. What depends on the `shared` inputs alone is emitted apart."""

    arena_bytes = 0

    def __init__(self, program: Program, shared: frozenset[int] = frozenset()) -> None:
        self.program, unroller = program, Unroller(program)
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
