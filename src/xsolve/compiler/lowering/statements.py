"""Splits a graph into loop nests over stored arrays.

Only reductions, joins and values that are read more than once are stored. Everything else is an
expression inside the nest that reads it.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from ..tracing.graph import (
    COSTS,
    REDUCTIONS,
    UNIFORM,
    Node,
    Shape,
    is_truth,
    reachable,
    steady_nodes,
)
from ..tracing.trace import Program
from .spares import spare_nodes

Expression = tuple[Any, ...]
"""(op, *arguments), ("constant", number), or ("load" | "table" | "pick" | "gather", *accesses)."""

_MOST_OPERATIONS = 24
_FEWEST_SPARED = 3
_LEAVES = (*UNIFORM, "table")


class Access(NamedTuple):
    """Iteration (i, j) of a nest touches the entry corner + i·outer + j·inner of `node`."""

    node: Node
    corner: Shape = (0, 0)
    outer: Shape = (1, 0)
    inner: Shape = (0, 1)

    def moved(self, node: Node, row: int, column: int, transposed: bool = False) -> "Access":
        """The same entries, seen in a `node` that holds this one at (row, column)."""
        corner, outer, inner = self.corner, self.outer, self.inner
        if transposed:
            corner, outer, inner = corner[::-1], outer[::-1], inner[::-1]
        return Access(node, (corner[0] + row, corner[1] + column), outer, inner)

    def into(self, node: Node, pinned: int | None = None) -> "Access":
        """The entries of `node` that broadcast to these, and index 0 along the `pinned` axis."""
        rows, columns = node.shape[0] > 1 and pinned != 0, node.shape[1] > 1 and pinned != 1
        if rows and columns:
            return Access(node, self.corner, self.outer, self.inner)
        corner, outer, inner = ((i * rows, j * columns) for i, j in self[1:])
        return Access(node, corner, outer, inner)


@dataclass
class Statement:
    """target[i, j] = expression(i, j), or for a reduction target[i] = op over j.

    A "product" or "negated product" adds x y to the expression. Its last four reads are x and its
    step along the sum, and the same of y.
    """

    op: str
    extent: Shape
    target: Access
    expression: Expression = ()
    reads: list[Access] = field(default_factory=list)
    indexed: set[int] = field(default_factory=set)
    """Reads that an index displaces, so that they may touch any entry."""
    plain: dict[Access, int] = field(default_factory=dict)
    """Reads of values, which may be shared. The same table read as an index is stored apart."""
    reach: dict[int, tuple[Access, Shape]] = field(default_factory=dict)
    """For an indexed read that stays inside a block of its node: that block."""
    steady: bool = False
    """Whether it depends on shared operands alone, and so runs once for many groups."""
    spares: int = 0
    """So many of the next statements are left out if this one's result is 1 in every lane."""


Home = tuple[Node, int, int, bool]
"""A join that holds a node at (row, column), perhaps transposed."""


def viewed(node: Node) -> Node:
    return node.args[0] if node.op == "view" else node


def _is_fixed_take(node: Node) -> bool:
    return node.op == "take" and viewed(node.args[1]).op == "table"


def _choose_stored(results: list[Node], nodes: list[Node], steady: set[Node]) -> set[Node]:
    stored = set(map(viewed, results))
    demand: dict[Node, int] = defaultdict(int)
    uses: dict[Node, int] = defaultdict(int)
    by_rows: set[Node] = set()
    for node in reversed(nodes):
        op = node.op
        if op in ("input", "concat") or op in REDUCTIONS:
            stored.add(node)
        elif op in COSTS:  # Alone in its nest, the function's code is shared by all its uses.
            stored.update((node, *(viewed(arg) for arg in node.args if arg.op not in UNIFORM)))
        elif op == "product":
            stored.update((node, *map(viewed, node.args[:2])))
        elif op == "take":
            if not _is_fixed_take(node):
                stored.update((node, viewed(node.args[1])))
            stored.add(viewed(node.args[0]))
        elif op not in ("view", "neg", "copy", *_LEAVES) and not is_truth(node):
            # Separate slices of one selection, as after an exchange, each select for themselves.
            shared = uses[node] > 1 and op != "select"
            # A column that one sweep reads is computed there, once for each row.
            once = node.shape[1] == 1 and node in by_rows and uses[node] == 1
            if once:
                demand[node] = node.size
            if shared or demand[node] > node.size:
                stored.add(node)
        if node not in steady:  # What is ready beforehand is kept, not computed in each group.
            ready = (viewed(arg) for arg in node.args if arg in steady)
            stored.update(
                x for x in ready if x.args and x.op not in ("neg", "copy") and not is_truth(x)
            )
        sweeps = min(node.shape) > 1 if node in stored else node in by_rows
        if sweeps and op not in ("view", "take", "concat", "product", *REDUCTIONS):
            by_rows.update(node.args)
        count, times = (node.size, 1) if node in stored else (demand[node], uses[node])
        for arg in dict.fromkeys(node.args):
            whole = op == "concat" or op in REDUCTIONS
            demand[arg] += arg.size if whole else count
            uses[arg] += times
    weight: dict[Node, int] = {}
    for node in nodes:
        weight[node] = (node.op != "view") + sum(weight[arg] for arg in node.args)
        if weight[node] > _MOST_OPERATIONS and node.op != "view" and not is_truth(node):
            stored.add(node)
        if node in stored or not node.args:
            weight[node] = 0
    return stored


class Splitter:
    def __init__(self, program: Program, shared: set[int]) -> None:
        nodes = reachable(part for result in program.results for part in result)
        self.steady = steady_nodes(nodes, shared)
        # Every problem has its own copy of a result that they share.
        self.results = [
            [Node("copy", x.shape, (x,), None, x.order) if x in self.steady else x for x in parts]
            for parts in program.results
        ]
        results = [part for result in self.results for part in result]
        self.nodes = list(dict.fromkeys(nodes + results))
        self.stored = _choose_stored(results, self.nodes, self.steady)
        self.homes: dict[Node, Home] = {}
        self.statements: list[Statement] = []
        self._placed: set[tuple[Node, int]] = set()
        for node in reversed(self.nodes):
            if node.op == "concat":
                self._place_pieces(node)
        for node in self.nodes:
            if node in self.stored and node.op != "input" and node.size:
                self._compute(node)
        self.statements.sort(key=lambda statement: not statement.steady)
        for condition, spare in spare_nodes(results, self.nodes):
            self._guard(condition, spare)

    def _guard(self, condition: Node, spare: set[Node]) -> None:
        """Test the condition before the longest run of statements that it makes needless."""
        places = range(len(self.statements))
        runs = groupby(places, lambda k: self._can_spare(self.statements[k], spare))
        run = max((list(run) for is_spare, run in runs if is_spare), key=len, default=[])
        guarded = {
            k
            for at, s in enumerate(self.statements)
            if s.spares
            for k in range(at, at + s.spares + 1)
        }
        if len(run) < _FEWEST_SPARED or guarded.intersection(run):
            return
        flag = Node("select", (1, 1), (), None, -1)
        guard = Statement("copy", (1, 1), Access(flag), spares=len(run))
        outcomes = (("constant", number, repr(number)) for number in (1.0, 0.0))
        guard.expression = "select", self._express(guard, Access(condition)), *outcomes
        if all(read.node.order < self.statements[run[0]].target.node.order for read in guard.reads):
            self.statements.insert(run[0], guard)

    @staticmethod
    def _can_spare(statement: Statement, spare: set[Node]) -> bool:
        return statement.target.node in spare and not statement.steady

    def _place_pieces(self, concat: Node) -> None:
        """Have the pieces of a join computed where they belong, so that joining copies nothing."""
        for k, (piece, row, column) in enumerate(_pieces(concat)):
            node = viewed(piece)
            alike = (node in self.steady) == (concat in self.steady)
            if alike and node in self.stored and node not in self.homes and node.size == piece.size:
                self.homes[node] = concat, row, column, node is not piece and piece.attr[2]
                self._placed.add((concat, k))

    def _compute(self, node: Node) -> None:
        if node.op == "concat":
            for k, (piece, row, column) in enumerate(_pieces(node)):
                if (node, k) not in self._placed:
                    extent, access = _traversal(piece)
                    self._add("copy", extent, access.moved(node, row, column), access)
        elif node.op == "product":
            self._multiply(node)
        elif node.op in REDUCTIONS:
            source = node.args[0]
            across, along = ((1, 0), (0, 1)) if node.attr else ((0, 1), (1, 0))
            extent = source.shape if node.attr else source.shape[::-1]
            target = Access(node, (0, 0), across, (0, 0))
            self._add(node.op, extent, target, Access(source, (0, 0), across, along))
        else:
            extent, access = _traversal(node)
            self._add("copy", extent, access, access, defining=True)

    def _multiply(self, node: Node) -> None:
        x, y, start = node.args
        self._add(
            "negated product" if node.attr else "product",
            node.shape,
            Access(node),
            Access(node).into(start),
        )
        statement = self.statements[-1]
        for factor, across, along in ((x, ((1, 0), (0, 0)), (0, 1)), (y, ((0, 0), (0, 1)), (1, 0))):
            first = through_view(Access(factor, (0, 0), *across))
            step = through_view(Access(factor, (0, 0), along)).outer
            for read in (first, Access(first.node, (x.shape[1], 0), step, (0, 0))):
                statement.indexed.add(len(statement.reads))
                statement.reach[len(statement.reads)] = through_view(Access(factor)), factor.shape
                statement.reads.append(read)

    def _add(
        self, op: str, extent: Shape, target: Access, source: Access, defining: bool = False
    ) -> None:
        statement = Statement(op, extent, target, steady=target.node in self.steady)
        statement.expression = self._express(statement, source, defining)
        self.statements.append(statement)

    def _express(self, statement: Statement, access: Access, defining: bool = False) -> Expression:
        access = through_view(access)
        node = access.node
        if node in self.stored and not defining:
            return "load", _read(statement, access)
        if node.op in UNIFORM:
            # The text tells 0 from −0 and from False, which compare equal.
            return "constant", node.number, repr(node.number)
        if node.op == "table":
            return "table", _read(statement, access)
        if node.op == "copy":
            return self._express(statement, access.into(node.args[0]))
        if node.op != "take":
            return node.op, *(self._express(statement, access.into(arg)) for arg in node.args)
        source, index = node.args
        start = through_view(access.into(source, pinned=node.attr))
        step = (0, 1) if node.attr else (1, 0)
        step = through_view(Access(source, (0, 0), step)).outer
        # The third access only carries the step between candidates, and the last one's index.
        last = Access(start.node, (source.shape[node.attr] - 1, 0), step, (0, 0))
        reads = [start, through_view(access.into(index)), last]
        first = len(statement.reads)
        statement.reads += reads
        statement.indexed.update((first, first + 2))
        return "pick" if _is_fixed_take(node) else "gather", first


def through_view(access: Access) -> Access:
    node = access.node
    return access.moved(node.args[0], *node.attr) if node.op == "view" else access


def _read(statement: Statement, access: Access) -> int:
    if access not in statement.plain:
        statement.plain[access] = len(statement.reads)
        statement.reads.append(access)
    return statement.plain[access]


def _traversal(node: Node) -> tuple[Shape, Access]:
    """Row by row; but a column is one long inner loop, and so is a gather of whole columns."""
    rows, columns = node.shape
    if node.op == "take" and node.args[1].shape[1] == 1 and not node.attr:
        by_columns = False
    else:
        by_columns = (columns == 1 and rows > 1) or (node.op == "take" and node.attr == 1)
    if by_columns:
        return (columns, rows), Access(node, (0, 0), (0, 1), (1, 0))
    return (rows, columns), Access(node)


def _pieces(concat: Node) -> list[tuple[Node, int, int]]:
    pieces, start = [], 0
    for piece in concat.args:
        pieces.append((piece, 0, start) if concat.attr else (piece, start, 0))
        start += piece.shape[concat.attr]
    return pieces
