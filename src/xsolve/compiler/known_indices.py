"""Evaluates indices that a program computes from tables alone."""

from xsolve.program.graph import viewed
from xsolve.program.nodes import Node
from xsolve.program.primitives.arithmetic import CAST, WHERE
from xsolve.program.primitives.structure import CONSTANT, TABLE, VIEW


def _entries_of(x: Node, count: int) -> list[int] | None:
    """Of a row or column of integers that follow from tables alone."""
    if x.op is TABLE or x.op is CONSTANT:
        return list(map(int, x.table if x.op is TABLE else [x.number] * count))
    is_same = x.op is CAST or (x.op is VIEW and x.size == x.args[0].size)
    function = (lambda c, a, b: a if c else b) if x.op is WHERE else int if is_same else x.op.python
    found = []
    for arg in x.args if function else ():
        if (own := _entries_of(arg, count)) is None or len(own) != count:
            return None
        found.append(own)
    return list(map(function, *found)) if function and found else None


def tabulated(index: Node) -> tuple[int, ...] | None:
    """An index that is computed, but known: taking by it then costs no search."""
    is_computed = viewed(index).args and 1 in index.shape and index.dtype[0] == "i"
    found = _entries_of(index, index.size) if is_computed and index.size > 1 else None
    return tuple(found) if found else None
