"""The lowering with one row of a matrix in each lane of a warp.

As in `lowering.unrolled`, every entry is followed on its own; but a whole column is one value, so
the lanes share each instruction. Slices and transposes only rename entries. A row that others need
comes by a shuffle, and a reduction over rows is a butterfly.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce

from xsolve.program.graph import NUMBERS
from xsolve.program.nodes import Input, Node, Primitive, Program
from xsolve.program.primitives.arithmetic import (
    ADD,
    COMPLEX,
    EQUAL,
    FMA,
    LARGER,
    LESS,
    MULTIPLY,
    NEGATIVE,
    WHERE,
)
from xsolve.program.primitives.structure import (
    ARGMAX,
    BROADCAST,
    CONCAT,
    INPUT,
    LITERAL,
    PRODUCT,
    REDUCTIONS,
    SUM,
    TABLE,
    TAKE,
    VIEW,
)
from xsolve.program.slots import ITEM_SIZES, Shape

from ..lowering.ordering import in_order_of_need
from ..processor import WARP
from ..simplify import components
from .lanes import AMONG, SHUFFLE, Entry, Lanes, Line, Unfit

Entries = list[list[Entry]]
_ONE = (1, 1)
_SHORTEST_SPREAD = 3
"""Entries. Fewer are computed one by one."""


def _flipped(rows: Sequence[Line], if_so: bool | None = True) -> Entries:
    return [list(line) for line in (zip(*rows, strict=True) if if_so else rows)]


def _spread(rows: Entries, shape: Shape) -> Entries:
    return [row * (shape[1] // len(row)) for row in rows] * (shape[0] // len(rows))


def _crosses_lanes(line: Line) -> bool:
    return len({x.lane for x in line} - {None}) > 1


def _lies_by_columns(rows: Entries) -> bool | None:
    """Whether its columns cross the lanes, or its rows. None if neither do."""
    if any(map(_crosses_lanes, zip(*rows, strict=True))):
        return True
    return False if any(map(_crosses_lanes, rows)) else None


class _Expander:
    def __init__(self, program: Program, width: int) -> None:
        self.program, self.lanes = program, Lanes(width)
        self.entries: dict[Node, Entries] = {}
        self.read = {x for node in program.nodes if node.op is not CONCAT for x in node.args}
        for node in program.nodes:
            self.entries[node] = [] if node.op is COMPLEX or not node.size else self.expand(node)

    def expand(self, node: Node) -> Entries:
        graph, op, dtype, (m, n) = self.lanes.graph, node.op, node.dtype, node.shape
        if op in NUMBERS:
            return [[Entry(graph.node(op, (), dtype, _ONE, node.params))] * n] * m
        if op is TABLE:
            known = [
                graph.node(LITERAL, (), dtype, _ONE, x)
                if isinstance(x, str)
                else graph.constant(x, dtype)
                for x in node.table
            ]
            return [list(map(Entry, known[i * n : (i + 1) * n])) for i in range(m)]
        if op is INPUT:
            (operand, part), step = node.input, self.program.inputs[node.input.operand].components
            row = [
                graph.node(op, (), dtype, _ONE, Input(operand, j * step + part)) for j in range(n)
            ]
            return [[Entry(x, i if m > 1 else None) for x in row] for i in range(m)]
        first, *others = args = [self.entries[x] for x in node.args]
        if op is VIEW:
            top, left, transposed = node.view
            height, width = (n, m) if transposed else (m, n)
            return _flipped(
                [row[left : left + width] for row in first[top : top + height]], transposed
            )
        if op is CONCAT:
            joined = [line for x in args for line in _flipped(x, bool(node.index))]
            joined = _flipped(joined, bool(node.index))
            return self.packed(joined) if node in self.read else joined
        if op in REDUCTIONS:
            return _flipped(
                [self.reduced(node, _flipped(first, bool(node.index)))], bool(node.index)
            )
        if op is TAKE:
            turned = [
                _flipped(x, bool(node.index)) for x in (first, _spread(others[0], node.shape))
            ]
            return _flipped(self.taken(*turned), bool(node.index))
        if op is PRODUCT:
            summed, x = others[1], self.each(NEGATIVE, dtype, first) if node.params else first
            for down, across in zip(_flipped(x), others[0], strict=True):
                summed = self.each(FMA, dtype, _flipped([down]), [across], summed)
            return summed
        return _spread(first if op is BROADCAST else self.each(op, dtype, *args), node.shape)

    def by_lines(
        self, work: Callable[[list[list[Entry]]], Line], args: Sequence[Entries]
    ) -> Entries:
        """The largest argument that crosses the lanes says which way they run, and comes first."""
        shape = max(map(len, args)), max(len(x[0]) for x in args)
        ways = map(_lies_by_columns, sorted(args, key=lambda x: -len(x) * len(x[0])))
        by_columns = next((way for way in ways if way is not None), True)
        lines = zip(*(_flipped(_spread(x, shape), by_columns) for x in args), strict=True)
        return _flipped([work(list(own)) for own in lines], by_columns)

    def packed(self, rows: Entries) -> Entries:
        """A join keeps each line in one register, so that its pieces can be let go."""

        def merged(lines: list[list[Entry]]) -> Line:
            (line,), lanes = lines, self.lanes
            if not _SHORTEST_SPREAD <= len(line) <= lanes.width:
                return line
            places = lanes.places_for(line)
            computed = [k for k, x in enumerate(line) if not x.is_known]
            if not computed:
                return line
            node = lanes.gathered([line[k] for k in computed], [places[k] for k in computed])
            return [x if x.is_known else Entry(node, places[k]) for k, x in enumerate(line)]

        return self.by_lines(merged, [rows])

    def each(self, op: Primitive, dtype: str, *args: Entries) -> Entries:
        """An elementwise primitive; or `SUM`, for an addition that may take in a product."""
        leaders = sorted(range(len(args)), key=lambda k: -len(args[k]) * len(args[k][0]))
        return self.by_lines(partial(self.along, op, dtype, leaders), args)

    def along(
        self, op: Primitive, dtype: str, leaders: list[int], lines: list[list[Entry]]
    ) -> Line:
        lanes, found = self.lanes, dict[int, Entry]()

        def made(args: Sequence[Node]) -> Node:
            if op is SUM and args[1].op is MULTIPLY and dtype[0] == "f":
                return lanes.op(FMA, *args[1].args, args[0])
            return lanes.graph.make(ADD if op is SUM else op, tuple(args), dtype, _ONE)

        for k, args in enumerate(zip(*lines, strict=True)):
            if op is WHERE and args[0].is_known:
                found[k] = args[1 if args[0].node.number else 2]
            elif all(x.is_known for x in args):
                found[k] = Entry(made([x.node for x in args]))
        left = [k for k in range(len(lines[0])) if k not in found]
        leader = next((lines[k] for k in leaders if _crosses_lanes(lines[k])), None)
        if left and leader and len(leader) <= lanes.width:
            places = lanes.places_for(leader)
            own = [places[k] for k in left]
            node = made([lanes.gathered([line[k] for k in left], own) for line in lines])
            found |= {k: Entry(node, places[k]) for k in left}
        for k in (k for k in left if k not in found):
            args = tuple(line[k] for line in lines)
            home = next((args[at].lane for at in leaders if args[at].lane is not None), None)
            nodes = [x.node if x.lane == home else lanes.everywhere(x) for x in args]
            found[k] = Entry(made(nodes), home)
        return [found[k] for k in range(len(found))]

    def reduced(self, node: Node, rows: Entries) -> Line:
        """Over the rows."""
        op, columns, given = node.op, _flipped(rows), node.args[0].dtype
        if _lies_by_columns(rows) and _SHORTEST_SPREAD <= len(rows) <= self.lanes.width:
            return [Entry(self.lanes.reduced(op, line, node.dtype)) for line in columns]
        best, place = [rows[0]], [[Entry(self.lanes.graph.constant(0, node.dtype))]]
        for k, row in enumerate(rows[1:], 1):
            if op is ARGMAX:
                here = [[Entry(self.lanes.graph.constant(k, node.dtype))]]
                place = self.each(
                    WHERE, node.dtype, self.each(LESS, "bool", best, [row]), here, place
                )
            if op is SUM:
                best = self.each(SUM, given, best, [row])
            else:
                best = self.each(LARGER if op is ARGMAX else REDUCTIONS[op], given, [row], best)
        return (place if op is ARGMAX else best)[0]

    def taken(self, rows: Entries, index: Entries) -> Entries:
        """Entry (i, j) comes from row index[i][j]."""
        lanes, shape = self.lanes, (len(index), len(index[0]))
        columns = _flipped(_spread(rows, (len(rows), shape[1])))
        if all(x.is_known for line in index for x in line):
            return [[columns[j][int(x.node.number)] for j, x in enumerate(line)] for line in index]
        if _lies_by_columns(rows) is False or len(rows) > lanes.width:

            def chosen(found: Entries, k: int) -> Entries:
                here = [[Entry(lanes.graph.constant(k, index[0][0].node.dtype))]]
                is_here = self.each(EQUAL, "bool", here, index)
                return self.each(WHERE, rows[0][0].node.dtype, is_here, [rows[k]], found)

            return reduce(chosen, range(1, len(rows)), _spread([rows[0]], shape))
        found = []
        for column, picks in zip(columns, _flipped(index), strict=True):
            nodes = {x: lanes.taken(column, x) for x in dict.fromkeys(x.node for x in picks)}
            found.append([Entry(nodes[x.node], x.lane) for x in picks])
        return _flipped(found)


def _scheduled(nodes: list[Node], results: set[Node]) -> list[Node]:
    """In their order; but what only moves a number waits until that is needed, and what ends the
    life of an argument comes as soon as it can.
    """
    users, done = defaultdict[Node, list[Node]](list), dict[Node, None]()
    for node in nodes:
        for arg in set(node.args):
            users[arg].append(node)
    waiting = Counter({node: len(own) + (node in results) for node, own in users.items()})

    def is_due(node: Node) -> bool:
        held = [x for x in node.args if x.args or x.op is INPUT]
        return all(x in done for x in held) and any(waiting[x] == 1 for x in held)

    for first in (x for x in nodes if x in results or x.op not in (SHUFFLE, WHERE, INPUT)):
        pending = [first]
        while pending:
            if missing := [x for x in pending[-1].args if x not in done]:
                pending += missing
            elif (node := pending.pop()) not in done:
                done[node] = None
                waiting.subtract(set(node.args))
                near = [node, *(x for x in node.args if waiting[x] == 1)]
                pending += [y for x in near for y in users[x] if y not in done and is_due(y)]
    return list(done)


def _most_live(nodes: list[Node], results: set[Node]) -> int:
    """In 32-bit registers."""
    last = {arg: node for node in nodes for arg in node.args if arg not in results}
    sizes = {x: -(-ITEM_SIZES[x.dtype] // 4) * (x.op not in (AMONG, *NUMBERS)) for x in nodes}
    live = most = 0
    for node in nodes:
        live += sizes[node] - sum(sizes[x] for x in set(node.args) if last.get(x) is node)
        most = max(most, live)
    return most


class Rows:
    """A program as steps that all lanes take. Lane i ends with row i of each result."""

    def __init__(self, program: Program) -> None:
        slots = *program.inputs, *(x.slot for x in program.outputs)
        tallest = max(slot.shape[0] for slot in slots)
        if program.loops or program.is_dynamic or tallest > WARP:
            raise Unfit
        self.program, self.width = program, 1 << (tallest - 1).bit_length()
        expander = _Expander(program, self.width)
        self.results = [
            [
                expander.lanes.gathered(column, range(len(column)))
                for columns in zip(
                    *(_flipped(expander.entries[x]) for x in components(output)), strict=True
                )
                for column in columns
            ]
            for output in program.outputs
        ]
        by_need, kept = in_order_of_need(self.results), set[Node]().union(*self.results)
        orders = [_scheduled(x, kept) for x in (by_need, sorted(by_need, key=lambda x: x.order))]
        self.registers, at = min((_most_live(x, kept), k) for k, x in enumerate(orders))
        self.nodes = orders[at]
