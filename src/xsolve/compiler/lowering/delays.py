"""Lets one pass over a large block make two updates of it.

A step of elimination updates a whole block, of which the next step needs only a few rows and
columns before it updates it again. Computing those apart leaves the block with one reader, so it is
never stored. Each entry still meets the same operations, and so no bit changes.
"""

from collections import defaultdict

from ..tracing.graph import Graph, Node, Shape, is_truth, reachable
from ..tracing.trace import Program
from .statements import viewed

_SHORTEST_SIDE = 20
"""Smaller blocks lie in the first-level cache, where a pass costs little."""
_UPDATES_IN_A_PASS = 2
_UPDATES = ("fma", "add", "sub", "mul")


def _is_large(node: Node) -> bool:
    return node.op in (*_UPDATES, "select") and min(node.shape) >= _SHORTEST_SIDE


def _takes_a_row(node: Node) -> bool:
    return node.op == "take" and not node.attr and node.args[1].size == 1


def _delayed(nodes: list[Node], results: set[Node]) -> set[Node]:
    readers: dict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        for arg in node.args if node.op != "view" and not _takes_a_row(node) else ():
            if min(arg.shape) > 1:
                readers[viewed(arg)].append(node)
    updates: dict[Node, int] = {}
    for node in filter(_is_large, nodes):
        count = max(updates.get(viewed(arg), 0) for arg in node.args) + (node.op in _UPDATES)
        is_read_once = len(readers[node]) == 1 and _is_large(readers[node][0])
        if is_read_once and count < _UPDATES_IN_A_PASS and node not in results:
            updates[node] = count
    return set(updates)


class _Rewritten(Graph):
    def __init__(self, bits: int) -> None:
        super().__init__(bits)
        self.delayed: set[Node] = set()

    def _parts(self, x: Node) -> list[Node]:
        """The arguments of an entrywise node, cut to the view `x` of it."""
        row, column, transposed = x.attr if x.op == "view" else (0, 0, False)
        (m, n), parts = x.shape[::-1] if transposed else x.shape, []
        for arg in viewed(x).args:
            tall, wide = (size > 1 for size in arg.shape)
            part = self.view(arg, row * tall, column * wide, (m if tall else 1, n if wide else 1))
            parts.append(self.transpose(part) if transposed else part)
        return parts

    def view(self, x: Node, row: int, column: int, shape: Shape, transposed: bool = False) -> Node:
        found = super().view(x, row, column, shape, transposed)
        if min(shape) == 1 and viewed(found) in self.delayed:
            return self.node(viewed(found).op, shape, tuple(self._parts(found)))
        return found

    def row(self, x: Node, index: Node) -> Node:
        if x.shape[0] == 1:
            return x
        if viewed(x) not in self.delayed and not is_truth(x) and viewed(x).op != "neg":
            return self.take(x, index, 0)
        if not viewed(x).args:
            return self.view(x, 0, 0, (1, x.shape[1]))
        parts = tuple(self.row(part, index) for part in self._parts(x))
        return self.node(viewed(x).op, (1, x.shape[1]), parts)


def with_delays(program: Program) -> Program:
    results = [part for result in program.results for part in result]
    nodes = reachable(results)
    delayed = _delayed(nodes, set(map(viewed, results)))
    if not any(_takes_a_row(node) and viewed(node.args[0]) in delayed for node in nodes):
        return program
    graph, new = _Rewritten(program.bits), dict[Node, Node]()
    for node in nodes:
        args = tuple(new[arg] for arg in node.args)
        if node.op == "view":
            new[node] = graph.view(args[0], node.attr[0], node.attr[1], node.shape, node.attr[2])
        elif _takes_a_row(node) and viewed(node.args[0]) in delayed:
            new[node] = graph.row(*args)
        else:
            new[node] = graph.node(node.op, node.shape, args, node.attr)
        if node in delayed:
            graph.delayed.add(new[node])
    return program._replace(results=tuple(tuple(map(new.__getitem__, x)) for x in program.results))
