"""Finds work that a group of lanes can do without.

A program cannot branch, so it computes both arguments of a selection. Where one condition decides
for a whole array, and it holds in every lane, nothing needs what only the other argument reads.
Leaving that out changes no bit of the results.
"""

from collections.abc import Iterator, Sequence

from ..tracing.graph import Node


def _needed(results: Sequence[Node], condition: Node) -> set[Node]:
    seen, stack = set(results), list(results)
    while stack:
        node = stack.pop()
        decided = node.op == "select" and node.args[0] is condition
        for arg in node.args[:2] if decided else node.args:
            if arg not in seen:
                seen.add(arg)
                stack.append(arg)
    return seen


def spare_nodes(results: Sequence[Node], nodes: Sequence[Node]) -> Iterator[tuple[Node, set[Node]]]:
    """Each such condition, with the nodes that are needless where it holds."""
    conditions = dict.fromkeys(
        node.args[0]
        for node in nodes
        if node.op == "select"
        and node.args[0].size == 1
        and node.args[2].size > 1
        and node.args[2].args
    )
    for condition in conditions:
        yield condition, set(nodes) - _needed(results, condition)
