"""Lowering for small programs: every entry of every array is a value of its own."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from .emitter import Emitter
from .graph import REDUCTIONS, TRUTH, Graph, Node, reachable
from .trace import Program

_ONE = (1, 1)
_CHEAP = TRUTH | {"select", "neg", "abs", "mul"}
_FREE = ("input", "constant", "truth", "neg")


class Unrolled(NamedTuple):
    """A program of 1×1 nodes. An input's `attr` is (operand, position in memory)."""

    nodes: list[Node]
    results: list[list[Node]]
    """For each output, its numbers in the order of memory."""

    @property
    def operations(self) -> int:
        return sum(node.op not in _FREE for node in self.nodes)


def estimate(program: Program) -> int:
    """An upper bound on the operations after unrolling, found without doing it."""
    count = 0
    for node in reachable(part for result in program.results for part in result):
        if node.op == "take":
            source, index = node.args
            known = (index.args[0] if index.op == "view" else index).op == "table"
            count += 0 if known else node.size * source.shape[node.attr]
        elif node.op in REDUCTIONS:
            count += node.args[0].size * (3 if node.op == "argmax" else 1)
        elif node.op not in ("view", "concat", "table", "copy", *_FREE):
            count += node.size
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
        if op == "table":
            return [[graph.constant(float(value))] for value in node.attr]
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
    return Unrolled(reachable(entry for result in results for entry in result), results)


def emit(
    out: Emitter,
    unrolled: Unrolled,
    load: Callable[[int, int], str],
    progress: Callable[[float], None] | None = None,
) -> list[list[str]]:
    """Write the operations, and return the values of each output.

    `load(operand, position)` fetches an input. `progress` is told the fraction written so far.
    """
    uses = Counter(arg for node in unrolled.nodes for arg in node.args)
    values: dict[Node, str] = {}
    depth: dict[Node, int] = {}

    def value(node: Node) -> str:
        if node not in values:
            if node.op == "input":
                values[node] = load(*node.attr)
            elif node.op in ("constant", "truth"):
                values[node] = out.constant(node.attr)
            else:
                values[node] = out.operation(node.op, *map(value, node.args))
        return values[node]

    for done, node in enumerate(unrolled.nodes):
        # A cheap value with one use waits for that use, which keeps fewer values in registers.
        depth[node] = 1 + max((depth[arg] for arg in node.args if arg not in values), default=0)
        if node.args and not (node.op in _CHEAP and uses[node] <= 1 and depth[node] < 16):
            value(node)
            if progress:
                progress(done / len(unrolled.nodes))
    return [[value(entry) for entry in result] for result in unrolled.results]
