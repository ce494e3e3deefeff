"""Orders of straight code that keep few values in registers. None changes a result."""

from collections import defaultdict
from collections.abc import Sequence

from xsolve.program.graph import NUMBERS
from xsolve.program.nodes import Node
from xsolve.program.primitives.arithmetic import NEGATIVE


def in_order_of_need(results: Sequence[Sequence[Node]]) -> list[Node]:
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


def with_early_last_uses(nodes: Sequence[Node]) -> list[Node]:
    """The last use of each value moves up to where its other arguments are ready.

    It takes over that value's register. Loads, numbers and negations are ready at any time.
    """
    users, ordered = defaultdict[Node, set[Node]](set), dict[Node, None]()
    touched: list[Node] = []
    for node in nodes:
        for arg in node.args:
            users[arg].add(node)

    def is_ready(node: Node) -> bool:
        return node in ordered or not node.args or (node.op is NEGATIVE and is_ready(*node.args))

    def place(node: Node) -> None:
        if node not in ordered:
            for arg in node.args:
                place(arg)
                users[arg].discard(node)
            ordered[node] = None
            touched.extend((*node.args, node))

    for node in nodes:
        place(node)
        while touched:
            value = touched.pop()
            if len(users[value]) == 1 and value.op not in NUMBERS:
                (last,) = users[value]
                if all(map(is_ready, last.args)):
                    place(last)
    return list(ordered)
