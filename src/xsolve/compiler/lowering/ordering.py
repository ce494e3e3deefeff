"""Orders of straight code that keep few values in registers. None changes a result."""

from collections.abc import Sequence

from xsolve.program.nodes import Node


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
