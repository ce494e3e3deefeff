"""The array type of the tracer: its operators record nodes instead of computing."""

from __future__ import annotations

from typing import Any

from ..slots import broadcast, promoted
from .graph import Graph, Node

Operand = Any
"""A traced array or a Python number."""


class Untraceable(NotImplementedError):
    """The function used a part of the Array API that the tracer does not cover."""


class Traced:
    """A matrix, or a one-dimensional array held as a column. It has no batch axes."""

    __slots__ = ("dtype", "graph", "imag", "is_matmul", "ndim", "real", "terms")
    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self, graph: Graph, dtype: str, real: Node, imag: Node | None = None, ndim: int = 2
    ) -> None:
        self.graph, self.dtype, self.real, self.ndim = graph, dtype, real, ndim
        is_complex = dtype.startswith("complex")
        self.imag = (imag or graph.constant(0.0, real.shape)) if is_complex else None
        self.terms: list[list[tuple[Node, Node]]] | None = None
        """For a product: the pairs whose products add up to each component."""
        self.is_matmul = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape[: self.ndim]

    @property
    def components(self) -> tuple[Node, ...]:
        return (self.real,) if self.imag is None else (self.real, self.imag)

    @property
    def mT(self) -> Traced:
        return self.map(self.graph.transpose)

    def map(self, function: Any) -> Traced:
        """Apply a function of nodes to each component."""
        real, *imag = map(function, self.components)
        return Traced(self.graph, self.dtype, real, imag[0] if imag else None)

    def lift(self, other: Operand) -> Traced:
        """`other` as a traced array that can meet this one."""
        graph = self.graph
        if isinstance(other, Traced):
            if other.ndim != self.ndim:
                raise Untraceable("The tracer does not broadcast one-dimensional arrays.")
            return other
        if isinstance(other, complex):
            parts = graph.constant(other.real), graph.constant(other.imag)
            return Traced(graph, f"complex{2 * graph.bits}", *parts)
        if not isinstance(other, int | float):
            raise Untraceable(f"The tracer cannot take a {type(other).__name__} as an operand.")
        dtypes = {bool: "bool", int: "int32", float: f"float{graph.bits}"}
        return Traced(graph, dtypes[type(other)], graph.constant(other))

    def __getitem__(self, key: Any) -> Traced:
        if self.ndim == 1 and key == (slice(None), None):
            return self.map(lambda node: node)
        key = [part for part in key if part is not ...] if isinstance(key, tuple) else []
        if len(key) != 2 or any(not isinstance(part, slice) or part.step for part in key):
            raise Untraceable("The tracer indexes with two plain slices only.")
        rows, columns = (range(n)[part] for n, part in zip(self.real.shape, key, strict=True))
        shape = len(rows), len(columns)
        return self.map(lambda node: self.graph.view(node, rows.start, columns.start, shape))

    def __bool__(self) -> bool:
        raise Untraceable("A traced function cannot branch on a value.")

    def __neg__(self) -> Traced:
        return self.map(lambda node: self.graph.elementwise("neg", node))

    def _combine(self, op: str, other: Traced) -> Traced:
        """Add or subtract. A product among the operands contracts into fused multiply-adds.

        Contracting here, not in LLVM, gives every lowering and target the same rounding.
        """
        graph = self.graph
        if op == "add" and self.terms and not other.terms:
            return other._combine(op, self)
        if self.real.op == "table" and other.real.op == "constant" and other.real.size == 1:
            shift = other.real.attr if op == "add" else -other.real.attr
            if promoted(self.dtype, other.dtype).startswith("int") and isinstance(
                self.real.attr[0], int | float
            ):
                shifted = graph.table([value + shift for value in self.real.attr])
                return Traced(graph, self.dtype, shifted, ndim=self.ndim)
        dtype, parts = promoted(self.dtype, other.dtype), []
        zero, shape = graph.constant(0.0), broadcast([self.real.shape, other.real.shape])
        for k in range(2 if dtype.startswith("complex") else 1):
            value = self.components[k] if k < len(self.components) else zero
            if k >= len(other.components):
                value = graph.elementwise(op, value, graph.constant(0.0, other.real.shape))
            elif other.terms and (not other.is_matmul or shape == other.real.shape):
                for x, y in other.terms[k]:
                    if op == "sub":
                        x, y = _negated(graph, x, y)
                    value = (
                        graph.product(x, y, value)
                        if other.is_matmul
                        else graph.elementwise("fma", x, y, value)
                    )
            else:
                value = graph.elementwise(op, value, other.components[k])
            parts.append(graph.spread(value, shape))
        return Traced(graph, dtype, parts[0], parts[-1], self.ndim)

    def __add__(self, other: Operand) -> Traced:
        return self._combine("add", self.lift(other))

    def __sub__(self, other: Operand) -> Traced:
        return self._combine("sub", self.lift(other))

    def __rsub__(self, other: Operand) -> Traced:
        return self.lift(other)._combine("sub", self)

    def _multiply(self, other: Traced, is_matmul: bool) -> Traced:
        graph, parts = self.graph, []
        terms = [[(x, y)] for x in self.components for y in other.components]
        if len(terms) == 4:
            terms = [[*terms[0], _negated(graph, *terms[3][0])], [*terms[1], *terms[2]]]
        for pairs in terms:
            value = graph.constant(0.0)
            for x, y in pairs:
                value = (
                    graph.product(x, y, value)
                    if is_matmul
                    else graph.elementwise("fma", x, y, value)
                )
            parts.append(value)
        result = Traced(graph, promoted(self.dtype, other.dtype), parts[0], parts[-1], self.ndim)
        result.terms, result.is_matmul = terms, is_matmul
        return result

    def __mul__(self, other: Operand) -> Traced:
        return self._multiply(self.lift(other), False)

    def __matmul__(self, other: Traced) -> Traced:
        return self._multiply(other, True)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> Traced:
        other = self.lift(other)
        if self.imag is not None and other.imag is None:
            return self.map(lambda node: self.graph.elementwise("div", node, other.real))
        return self._real_op("div", other, f"float{self.graph.bits}")

    def __rtruediv__(self, other: Operand) -> Traced:
        return self.lift(other) / self

    def _real_op(self, op: str, other: Traced, dtype: str = "bool") -> Traced:
        if self.imag is not None or other.imag is not None:
            raise Untraceable(f"The tracer has no complex {op!r}.")
        return Traced(self.graph, dtype, self.graph.elementwise(op, self.real, other.real))

    def _compare(self, op: str, join: str, other: Traced) -> Traced:
        graph, zero = self.graph, self.graph.constant(0.0)
        value = graph.elementwise(op, self.real, other.real)
        if self.imag is not None or other.imag is not None:
            imag = graph.elementwise(op, self.imag or zero, other.imag or zero)
            value = graph.elementwise(join, value, imag)
        return Traced(graph, "bool", value)

    def __eq__(self, other: Operand) -> Traced:  # type: ignore[override]
        return self._compare("eq", "and", self.lift(other))

    def __ne__(self, other: Operand) -> Traced:  # type: ignore[override]
        return self._compare("ne", "or", self.lift(other))

    def __lt__(self, other: Operand) -> Traced:
        return self._real_op("lt", self.lift(other))

    def __le__(self, other: Operand) -> Traced:
        return self._real_op("le", self.lift(other))

    def __gt__(self, other: Operand) -> Traced:
        return self.lift(other) < self

    def __ge__(self, other: Operand) -> Traced:
        return self.lift(other) <= self

    def __and__(self, other: Operand) -> Traced:
        return self._real_op("and", self.lift(other))

    def __or__(self, other: Operand) -> Traced:
        return self._real_op("or", self.lift(other))

    def __invert__(self) -> Traced:
        return self.map(lambda node: self.graph.elementwise("not", node))


def _negated(graph: Graph, x: Node, y: Node) -> tuple[Node, Node]:
    """Factors of −x·y."""
    if y.op == "neg":
        return x, y.args[0]
    return graph.elementwise("neg", x), y
