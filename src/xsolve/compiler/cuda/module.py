"""The CUDA target: the lowerings with one lane, which is one matrix for each thread.

A program that fits in a thread's registers is unrolled. A larger one is looped over scratch in
global memory, where the 32 threads of a warp keep each entry side by side, and so reach it in one
transaction. What depends only on shared inputs may be a kernel of its own, which leaves its results
as one more input for the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..lowering import unrolled
from ..lowering.emitter import Emitter, Index
from ..lowering.looped import Looped
from ..processor import WARP
from ..slots import Slot
from ..tracing.graph import Node, is_truth, steady_nodes
from ..tracing.trace import Program
from . import operands
from .operands import Matrix
from .threads import GLOBAL, for_each_problem, for_each_thread, module

_MOST_OPERATIONS = 30_000
_REGISTERS_FOR_VALUES = 180
"""Of a thread's 255. `ptxas` needs the others for addresses, division and its own reordering."""
_REGISTERS_FOR_TILES = 32
_WORTH_A_LAUNCH = 0.25
"""The part of the work that must be shared."""

Write = Callable[[int, Callable[[Matrix], None]], None]
"""Hands an output's matrix to a function, unless the caller does not want that output."""


class Lowered(NamedTuple):
    texts: list[str]
    """One module; or one for the shared inputs, and one for the rest."""
    kept: int
    """Numbers that the first leaves for the second."""
    thread_bytes: int
    """Of scratch memory."""


def fit(program: Program) -> unrolled.Unrolled | None:
    """The program unrolled, if it runs within a thread's registers."""
    if unrolled.estimate(program) > _MOST_OPERATIONS:
        return None
    flat, words = unrolled.unroll(program), program.bits // 32
    flat = min(flat, flat.in_program_order(), key=lambda order: order.most_live(words))
    # ptxas issues loads early, so all inputs count as live together.
    inputs = sum(node.op == "input" for node in flat.nodes) * words
    return flat if max(flat.most_live(words), inputs) <= _REGISTERS_FOR_VALUES else None


class _InRegisters:
    thread_bytes = 0

    def __init__(self, flat: unrolled.Unrolled, shared: set[int]) -> None:
        self.flat, steady = flat, steady_nodes(flat.nodes, shared)
        self.steady = [node for node in flat.nodes if node in steady]
        computed = {node for node in steady if node.args}
        if len(computed) < _WORTH_A_LAUNCH * flat.operations:
            computed = set()
        rest = [node for node in flat.nodes if node not in computed]
        needed = {arg for node in rest for arg in node.args}.union(*flat.results)
        self.rest = [node for node in rest if node in needed]
        self.kept = [node for node in self.steady if node in computed and node in needed]

    def run(self, out: Emitter, work: Callable[[str], None]) -> list[str]:
        for_each_thread(out, work)
        return []

    def once(self, out: Emitter, inputs: list[Matrix], write: Write) -> None:
        values: dict[Node, str] = {}
        unrolled.emit(out, self.steady, values, lambda k, position: inputs[k].number(position))
        one, zero = out.constant(1.0), out.constant(0.0)
        numbers = [
            out.operation("select", values[node], one, zero) if is_truth(node) else values[node]
            for node in self.kept
        ]
        write(0, partial(Matrix.store_numbers, values=numbers))

    def each(self, out: Emitter, inputs: list[Matrix], write: Write) -> None:
        values = {node: inputs[-1].number(k) for k, node in enumerate(self.kept)}
        for node in filter(is_truth, self.kept):
            values[node] = out.operation("ne", values[node], out.constant(0.0))
        unrolled.emit(out, self.rest, values, lambda k, position: inputs[k].number(position))
        for k, result in enumerate(self.flat.results):
            write(k, partial(Matrix.store_numbers, values=[values[node] for node in result]))


class _InScratch:
    def __init__(self, program: Program, shared: set[int]) -> None:
        looped = Looped(program, 1, _REGISTERS_FOR_TILES, shared, WARP)
        if shared and looped.steady_work < _WORTH_A_LAUNCH * (looped.work + looped.steady_work):
            looped, shared = Looped(program, 1, _REGISTERS_FOR_TILES, set(), WARP), set()
        self.program, self.looped, self.shared = program, looped, shared
        self.kept = looped.arena.kept() if shared else []
        self.thread_bytes = (looped.arena.size + 1) * program.bits // 8

    def run(self, out: Emitter, work: Callable[[str], None]) -> list[str]:
        def with_arena(thread: str, problem: str) -> None:
            lane = out.value(f"and i64 {thread}, {WARP - 1}")
            warp = out.times(out.value(f"sub i64 {thread}, {lane}"), self.thread_bytes)
            own = out.offset("%scratch", out.add(warp, out.times(lane, out.nbytes)), GLOBAL)
            out.do(f"%arena = addrspacecast {GLOBAL} {own} to ptr")
            work(problem)

        for_each_problem(out, with_arena)
        return self.looped.definitions()

    def _move(self, out: Emitter, places: Sequence[int], inward: bool, matrix: Matrix) -> None:
        table = self.looped.record(list(map(self.looped.offset, places)))
        (m, n), parts = matrix.slot.shape, matrix.slot.components

        def entry(i: Index, j: Index) -> None:
            first = out.add(out.times(out.add(out.times(i, n), j), parts), table)
            for part in range(parts):
                address = out.offset("%arena", out.word("@words", out.add(first, part)))
                if inward:
                    out.do(f"store {out.scalar} {matrix.load(i, j, part)}, ptr {address}")
                else:
                    matrix.store(i, j, part, out.value(f"load {out.scalar}, ptr {address}"))

        if places:
            out.loop(m, lambda i: out.loop(n, partial(entry, i)))

    def _read(self, out: Emitter, inputs: list[Matrix], steady: bool) -> None:
        for k in sorted({k for k, _ in self.looped.inputs}):
            if (k in self.shared) == steady:
                self._move(out, self.looped.places(k), True, inputs[k])

    def once(self, out: Emitter, inputs: list[Matrix], write: Write) -> None:
        self._read(out, inputs, steady=True)
        self.looped.emit(out, steady=True)
        write(0, partial(self._move, out, self.kept, False))

    def each(self, out: Emitter, inputs: list[Matrix], write: Write) -> None:
        self._move(out, self.kept, True, inputs[-1])
        self._read(out, inputs, steady=False)
        self.looped.emit(out, steady=False)
        for k in range(len(self.program.outputs)):
            places = self.looped.places(len(self.program.inputs) + k)
            write(k, partial(self._move, out, places, False))


def lower(
    program: Program,
    status: bool,
    axes: int,
    shared: Sequence[int] = (),
    packed: Sequence[bool] = (),
) -> Lowered:
    """For a batch with so many axes. If `packed` says which inputs are, all outputs are too."""
    flat = fit(program)
    body = _InRegisters(flat, set(shared)) if flat else _InScratch(program, set(shared))
    kept = (Slot(f"float{program.bits}", (len(body.kept), 1)),) if body.kept else ()

    def kernel(inputs: Sequence[Slot], outputs: Sequence[Slot], is_last: bool) -> str:
        out = Emitter(program.bits, 1)

        def work(problem: str) -> None:
            def write(k: int, store: Callable[[Matrix], None]) -> None:
                name, is_status = f"%output{k}", status and is_last and k == len(outputs) - 1
                matrix = Matrix.contiguous(out, outputs[k], name, problem, bool(packed))
                if is_status:
                    out.when(out.value(f"icmp ne {GLOBAL} {name}, null"), partial(store, matrix))
                else:
                    store(matrix)

            matrices = operands.inputs_of(out, inputs, problem, axes, packed)
            (body.each if is_last else body.once)(out, matrices, write)

        definitions = body.run(out, work)
        return module(out, operands.parameters(axes, len(inputs), len(outputs)), definitions)

    texts = [kernel(program.inputs, kept, False)] if kept else []
    texts.append(kernel(program.inputs + kept, program.outputs, True))
    return Lowered(texts, len(body.kept), body.thread_bytes)
