"""The traced program: two-dimensional nodes of real numbers or truth values.

Integers are held as real numbers, and a complex array is two nodes. Equal nodes are shared, and
constants and known zeros are folded as the graph is built.
"""

import math
import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..slots import Shape as Shape
from ..slots import broadcast

TRUTH = frozenset({"lt", "le", "eq", "ne", "and", "or", "not", "truth"})
REDUCTIONS = frozenset({"sum", "max", "argmax"})
COSTS = {
    "exp": 24,
    "expm1": 22,
    "log": 30,
    "sin": 36,
    "cos": 36,
    "tanh": 30,
    "atan2": 45,
    "power": 150,
}
"""About how many instructions each elementary function takes. Other operations take one."""


class Node:
    """One array. `attr` depends on `op`:

    input       (operand, component)
    constant    the number, in every entry; `truth` likewise
    literal     the text of the number
    table       a column of integers, or of literals
    view        (first row, first column, transposed) within the argument
    concat      the axis
    take        the axis along which the second argument indexes the first
    reductions  the axis
    product     whether it is subtracted: of x, y and z, it is z ± x y, term by term
    """

    __slots__ = ("args", "attr", "op", "order", "shape")

    def __init__(self, op: str, shape: Shape, args: tuple["Node", ...], attr: Any, order: int):
        self.op, self.shape, self.args, self.attr, self.order = op, shape, args, attr, order

    @property
    def number(self) -> float:
        """The value of a uniform node."""
        return float(self.attr) if self.op == "literal" else self.attr

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]


_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "div": lambda x, y: x / y if y else x * math.copysign(math.inf, y),
    "sqrt": lambda x: math.sqrt(x) if x >= 0 else math.nan,
    "larger": lambda x, y: x if x > y else y,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.not_,
}
_KNOWN = ("constant", "truth")
UNIFORM = (*_KNOWN, "literal")


def rounded(value: float, bits: int) -> float:
    try:
        return struct.unpack("f", struct.pack("f", value))[0] if bits == 32 else float(value)
    except OverflowError:
        return math.copysign(math.inf, value)


def reachable(roots: Iterable[Node]) -> list[Node]:
    """The nodes that `roots` depend on, arguments first."""
    seen = set(roots)
    stack = list(seen)
    while stack:
        for arg in stack.pop().args:
            if arg not in seen:
                seen.add(arg)
                stack.append(arg)
    return sorted(seen, key=operator.attrgetter("order"))


def steady_nodes(nodes: Iterable[Node], shared: set[int]) -> set[Node]:
    """Those that depend on no inputs but the `shared` ones. Arguments must come first."""
    steady: set[Node] = set()
    for node in nodes if shared else ():
        if node.attr[0] in shared if node.op == "input" else steady.issuperset(node.args):
            steady.add(node)
    return steady


class Graph:
    def __init__(self, bits: int) -> None:
        self.bits = bits
        self._nodes: dict[tuple[object, ...], Node] = {}

    def node(self, op: str, shape: Shape, args: tuple[Node, ...] = (), attr: Any = None) -> Node:
        key = op, shape, args, attr
        found = self._nodes.get(key)
        if found is None:
            found = self._nodes[key] = Node(op, shape, args, attr, len(self._nodes))
        return found

    def constant(self, value: float, shape: Shape = (1, 1)) -> Node:
        if isinstance(value, bool):
            return self.node("truth", shape, (), value)
        value = rounded(value, self.bits)
        return self.node("constant", shape, (), value + 0.0 if value == value else math.nan)

    def literal(self, value: float, shape: Shape = (1, 1)) -> Node:
        """A constant that is never folded, so that 0·NaN and −0 keep their meaning."""
        return self.node("literal", shape, (), repr(rounded(value, self.bits)))

    def table(self, values: Sequence[int] | Sequence[str]) -> Node:
        return self.node("table", (len(values), 1), (), tuple(values))

    def spread(self, x: Node, shape: Shape) -> Node:
        """`x`, broadcast."""
        if x.shape == shape:
            return x
        if x.op in UNIFORM:
            return self.node(x.op, shape, (), x.attr)
        if x.op in TRUTH:
            return self.node("and", shape, (x, x))
        return self.node("copy", shape, (x,))

    def elementwise(self, op: str, *args: Node) -> Node:
        return self.apply(op, args, broadcast([arg.shape for arg in args]))

    def apply(self, op: str, args: tuple[Node, ...], shape: Shape) -> Node:
        if 0 in shape:
            return self.constant(False if op in TRUTH else 0.0, shape)
        for arg in args:
            if arg.op in _KNOWN:
                simpler = self._fold(op, args)
                if simpler is not None:
                    return self.spread(simpler, shape)
                break
        if op == "neg" and args[0].op == "neg":
            return self.spread(args[0].args[0], shape)
        if op == "select" and args[1] is args[2]:
            return self.spread(args[1], shape)
        return self.node(op, shape, args)

    def _fold(self, op: str, args: tuple[Node, ...]) -> Node | None:
        """Simplify an operation with a constant argument. A known zero annihilates even NaN."""
        known = [arg.attr if arg.op in _KNOWN else None for arg in args]
        if op == "select":
            return None if known[0] is None else args[1 if known[0] else 2]
        if op == "fma":
            if known[0] in (0, 1, -1) or known[1] in (0, 1, -1) or known[2] == 0:
                return self.elementwise("add", self.elementwise("mul", *args[:2]), args[2])
            return None
        if op not in _FOLDS:
            return None
        if None not in known:
            return self.constant(_FOLDS[op](*known))
        if op in ("add", "mul", "and", "or"):
            value, other = (known[0], args[1]) if known[1] is None else (known[1], args[0])
            if value == (op in ("mul", "and")):
                return other
            if op != "add" and value == (op == "or"):
                return self.constant(value)
            if op == "mul" and value == -1:
                return self.elementwise("neg", other)
        elif (op, known[1]) in (("sub", 0), ("div", 1)) or (op, known[0]) == ("div", 0):
            return args[0]
        elif (op, known[0]) == ("sub", 0):
            return self.elementwise("neg", args[1])
        return None

    def view(self, x: Node, row: int, column: int, shape: Shape, transposed: bool = False) -> Node:
        """The block of `x` at (row, column). If `transposed`, `shape` is that of its transpose."""
        extent = shape[::-1] if transposed else shape
        if 0 in shape:
            return self.constant(False if is_truth(x) else 0.0, shape)
        while True:
            if x.op == "view":
                top, left, flipped = x.attr
                if flipped:
                    row, column, extent, transposed = column, row, extent[::-1], not transposed
                x, row, column = x.args[0], row + top, column + left
            elif x.op == "concat" and (found := _piece(x, (row, column), extent)):
                x, row, column = found
            else:
                break
        if x.op in UNIFORM:
            return self.node(x.op, shape, (), x.attr)
        transposed = transposed and shape != (1, 1)
        if not transposed and shape == x.shape:
            return x
        return self.node("view", shape, (x,), (row, column, transposed))

    def transpose(self, x: Node) -> Node:
        return self.view(x, 0, 0, x.shape[::-1], True)

    def concat(self, pieces: Sequence[Node], axis: int) -> Node:
        breadths = {piece.shape[1 - axis] for piece in pieces}
        if len(breadths) != 1:
            raise ValueError(f"Cannot join shapes {[piece.shape for piece in pieces]}.")
        length, breadth = sum(piece.shape[axis] for piece in pieces), breadths.pop()
        shape = (breadth, length) if axis else (length, breadth)
        pieces = [piece for piece in pieces if piece.size]
        if not pieces:
            return self.constant(0.0, shape)
        if all(piece.op == "constant" and piece.attr == pieces[0].attr for piece in pieces):
            return self.constant(pieces[0].attr, shape)
        return pieces[0] if len(pieces) == 1 else self.node("concat", shape, tuple(pieces), axis)

    def reduce(self, op: str, x: Node, axis: int) -> Node:
        shape = (x.shape[0], 1) if axis else (1, x.shape[1])
        if x.size == 0 or (x.op == "constant" and x.attr == 0):
            return self.constant(0.0, shape)
        if x.shape[axis] == 1:
            return self.constant(0.0, shape) if op == "argmax" else x
        return self.node(op, shape, (x,), axis)

    def product(self, x: Node, y: Node, start: Node) -> Node:
        """start + x y. The signs of the factors move into the node, so that they cost nothing."""
        negative, shape = False, (x.shape[0], y.shape[1])
        if x.op == "neg":
            x, negative = x.args[0], True
        if y.op == "neg":
            y, negative = y.args[0], not negative
        if any(factor.op == "constant" and factor.attr == 0 for factor in (x, y)):
            return self.spread(start, shape)
        return self.node("product", shape, (x, y, start), negative)

    def take(self, x: Node, index: Node, axis: int) -> Node:
        """As `take_along_axis`."""
        across = broadcast([(1, x.shape[1 - axis]), (1, index.shape[1 - axis])])[1]
        shape = (across, index.shape[1]) if axis else (index.shape[0], across)
        if 0 in shape or x.op == "constant":
            return self.constant(x.attr if x.op == "constant" else 0.0, shape)
        if x.shape[axis] == 1:
            return self.spread(x, shape)
        source = x.args[0] if x.op == "view" else x
        if axis and index.op == "table" and source.op == "concat" and index.size == x.shape[0]:
            # Reading single entries from the pieces may spare assembling the whole.
            entries = [self.view(x, i, int(j), (1, 1)) for i, j in enumerate(index.attr)]
            if not any(entry.op == "view" and entry.args[0] is source for entry in entries):
                return self.concat(entries, 0)
        return self.node("take", shape, (x, index), axis)


def is_truth(x: Node) -> bool:
    return (x.args[0] if x.op == "view" else x).op in TRUTH


def _piece(concat: Node, corner: Shape, extent: Shape) -> tuple[Node, int, int] | None:
    """The piece that holds a whole block, with the block's corner in it."""
    axis = concat.attr
    start = corner[axis]
    for piece in concat.args:
        if start < piece.shape[axis]:
            if start + extent[axis] > piece.shape[axis]:
                return None
            return (piece, corner[0], start) if axis else (piece, start, corner[1])
        start -= piece.shape[axis]
    return None
