"""Expands a program into a graph in which every node is one number."""

from xsolve.program.graph import NUMBERS, Graph
from xsolve.program.nodes import Input, Node, Primitive, Program
from xsolve.program.primitives.arithmetic import (
    ADD,
    COMPLEX,
    EQUAL,
    FMA,
    LESS,
    MULTIPLY,
    NEGATIVE,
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

_ONE = (1, 1)

Entries = list[list[Node]]


class Unroller:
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
