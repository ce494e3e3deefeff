"""Lowering for small programs: every entry of every array is a value of its own."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from ..tracing.graph import COSTS, REDUCTIONS, TRUTH, UNIFORM, Graph, Node, reachable
from ..tracing.trace import Program
from . import elementary
from .emitter import Emitter

_ONE = (1, 1)
_FOLDABLE = ("neg", "abs")
_FREE = ("input", "neg", *UNIFORM)


class Unrolled(NamedTuple):
    """A program of 1×1 nodes. An input's `attr` is (operand, position in memory)."""

    nodes: list[Node]
    results: list[list[Node]]
    """For each output, its numbers in the order of memory."""

    @property
    def operations(self) -> int:
        return sum(COSTS.get(node.op, 1) for node in self.nodes if node.op not in _FREE)

    def most_live(self, words: int) -> int:
        """The most 32-bit registers needed at once, if a number takes `words` and a truth one."""
        last = {arg: time for time, node in enumerate(self.nodes) for arg in node.args}
        last.update((entry, len(self.nodes)) for result in self.results for entry in result)
        changes = [0] * (len(self.nodes) + 1)
        for time, node in enumerate(self.nodes):
            if node.op not in UNIFORM:
                size = 1 if node.op in TRUTH else words
                changes[time] += size
                changes[last[node]] -= size
        return max(accumulate(changes))

    def in_program_order(self) -> "Unrolled":
        return self._replace(nodes=sorted(self.nodes, key=lambda node: node.order))


def estimate(program: Program) -> int:
    """An upper bound on the operations after unrolling, found without doing it."""
    count = 0
    for node in reachable(part for result in program.results for part in result):
        if node.op == "take":
            source, index = node.args
            known = (index.args[0] if index.op == "view" else index).op == "table"
            count += 0 if known else node.size * source.shape[node.attr]
        elif node.op == "product":
            count += node.size * node.args[0].shape[1]
        elif node.op in REDUCTIONS:
            count += node.args[0].size * (3 if node.op == "argmax" else 1)
        elif node.op not in ("view", "concat", "table", "copy", *_FREE):
            count += node.size * COSTS.get(node.op, 1)
    return count


class _Unroller:
    def __init__(self, program: Program) -> None:
        self.program, self.graph = program, Graph(program.bits)
        self.entries: dict[Node, list[list[Node]]] = {}

    def op(self, op: str, *args: Node) -> Node:
        return self.graph.apply(op, args, _ONE)

    def spread(self, node: Node, shape: tuple[int, int]) -> list[list[Node]]:
        rows = self.entries[node]
        if node.shape[1] != shape[1]:
            rows = [row * shape[1] for row in rows]
        return rows if node.shape[0] == shape[0] else rows * shape[0]

    def expand(self, node: Node) -> list[list[Node]]:
        graph, op, (m, n) = self.graph, node.op, node.shape
        if op in ("constant", "truth") or node.size == 0:
            return [[graph.constant(node.attr if node.size else 0.0)] * n] * m
        if op == "literal":
            return [[graph.literal(node.number)] * n] * m
        if op == "table":
            make = graph.literal if isinstance(node.attr[0], str) else graph.constant
            return [[make(float(value))] for value in node.attr]
        if op == "input":
            operand, component = node.attr
            step = self.program.inputs[operand].components
            places = [[(i * n + j) * step + component for j in range(n)] for i in range(m)]
            return [[graph.node(op, _ONE, (), (operand, k)) for k in row] for row in places]
        first = self.entries[node.args[0]]
        if op == "view":
            top, left, transposed = node.attr
            height, width = (n, m) if transposed else (m, n)
            block = [row[left : left + width] for row in first[top : top + height]]
            return _transposed(block) if transposed else block
        if op == "concat":
            pieces = [self.entries[arg] for arg in node.args]
            if node.attr == 0:
                return [row for piece in pieces for row in piece]
            return [[entry for piece in pieces for entry in piece[i]] for i in range(m)]
        if op in REDUCTIONS:
            if node.attr:
                return [[self.reduce(op, line)] for line in first]
            return [[self.reduce(op, line) for line in _transposed(first)]]
        if op == "product":
            columns, starts = (
                _transposed(self.entries[node.args[1]]),
                self.spread(node.args[2], (m, n)),
            )
            rows = [[self.op("neg", x) for x in row] for row in first] if node.attr else first
            return [
                [self.dot(rows[i], columns[j], starts[i][j]) for j in range(n)] for i in range(m)
            ]
        if op == "take":
            index, lines = self.spread(node.args[1], (m, n)), first
            if node.attr:
                return [[self.take(lines[i % len(lines)], k) for k in index[i]] for i in range(m)]
            lines = _transposed(first)
            return [[self.take(lines[j % len(lines)], k) for j, k in enumerate(r)] for r in index]
        args = [self.spread(arg, (m, n)) for arg in node.args]
        if op == "copy":
            return args[0]
        return [
            [graph.apply(op, entry, _ONE) for entry in zip(*rows, strict=True)]
            for rows in zip(*args, strict=True)
        ]

    def reduce(self, op: str, line: list[Node]) -> Node:
        best, where = line[0], self.graph.constant(0.0)
        if op == "max" and all(_is_flag(node) for node in line):
            best = where
            for node in sorted(line, key=lambda node: node.args[1].attr):
                best = self.op("select", *node.args[:2], best)
            return best
        for k, value in enumerate(line[1:], 1):
            if op == "sum":
                best = self.accumulate(best, value)
                continue
            if op == "argmax":
                where = self.op(
                    "select", self.op("lt", best, value), self.graph.constant(float(k)), where
                )
            best = self.op("larger", value, best)
        return where if op == "argmax" else best

    def dot(self, row: list[Node], column: list[Node], total: Node) -> Node:
        for x, y in zip(row, column, strict=True):
            total = self.op("fma", x, y, total)
        return total

    def accumulate(self, total: Node, term: Node) -> Node:
        """total + term, through fused multiply-adds where the term is made of products."""
        if term.op == "mul":
            return self.op("fma", *term.args, total)
        if term.op == "fma" and term.args[2].op == "mul":
            return self.op("fma", *term.args[:2], self.accumulate(total, term.args[2]))
        return self.op("add", total, term)

    def take(self, line: list[Node], index: Node) -> Node:
        if index.op == "constant":
            return line[int(index.attr)]
        value = line[0]
        for k, entry in enumerate(line[1:], 1):
            chosen = self.op("eq", self.graph.constant(float(k)), index)
            value = self.op("select", chosen, entry, value)
        return value


def _is_flag(node: Node) -> bool:
    """Whether it is a positive constant or zero, by a condition. Statuses are made of those."""
    values = [arg.attr for arg in node.args[1:] if arg.op == "constant"]
    return node.op == "select" and len(values) == 2 and values[0] > values[1] == 0


def _transposed(rows: list[list[Node]]) -> list[list[Node]]:
    return [list(column) for column in zip(*rows, strict=True)]


def unroll(program: Program) -> Unrolled:
    unroller = _Unroller(program)
    for node in reachable(part for result in program.results for part in result):
        unroller.entries[node] = unroller.expand(node)
    results = [
        [
            unroller.entries[part][i][j]
            for i in range(slot.shape[0])
            for j in range(slot.shape[1])
            for part in parts
        ]
        for slot, parts in zip(program.outputs, program.results, strict=True)
    ]
    return Unrolled(_in_order_of_need(results), results)


def _in_order_of_need(results: list[list[Node]]) -> list[Node]:
    """Each node just before its first use.

    That finishes one column of a matrix before it touches the next, and so keeps far fewer values
    in registers than the program's own order.
    """
    ordered: dict[Node, None] = {}
    pending = [entry for result in results for entry in result]
    while pending:
        missing = [arg for arg in pending[-1].args if arg not in ordered]
        if missing:
            pending += sorted(missing, key=lambda node: -node.order)
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def emit(
    out: Emitter,
    nodes: Sequence[Node],
    values: dict[Node, str],
    load: Callable[[int, int], str],
    progress: Callable[[float, str], str] | None = None,
) -> None:
    """Write the operations, and add their names to `values`.

    `load(operand, position)` fetches an input. Computed values pass through `progress`, which is
    also told the fraction written so far.
    """
    for done, node in enumerate(nodes, 1):
        if node.op == "input":
            values[node] = load(*node.attr)
        elif node.op in UNIFORM:
            values[node] = out.constant(node.number)
        else:
            values[node] = elementary.emit(out, node.op, *(values[arg] for arg in node.args))
            if progress and node.op not in TRUTH and node.op not in _FOLDABLE:
                values[node] = progress(done / len(nodes), values[node])


def inline(out: Emitter, flat: Unrolled, operands: Sequence[Sequence[str]]) -> list[list[str]]:
    """Write a whole program on numbers that are at hand, and return those of each result."""
    values: dict[Node, str] = {}
    emit(out, flat.nodes, values, lambda k, position: operands[k][position])
    return [[values[node] for node in result] for result in flat.results]
