"""The tracer: an Array API namespace whose functions record a graph.

It covers what the algorithms use, and refuses the rest.
"""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from .graph import Graph, Node, Shape
from .traced import Operand, Traced, Untraceable, promoted

ITEM_SIZES = {
    "int32": 4,
    "int64": 8,
    "float32": 4,
    "float64": 8,
    "complex64": 8,
    "complex128": 16,
}


class Slot(NamedTuple):
    """One operand or result of a kernel: a matrix for each member of the batch."""

    dtype: str
    shape: Shape

    @property
    def components(self) -> int:
        return 2 if self.dtype.startswith("complex") else 1

    @property
    def numbers(self) -> int:
        """The real numbers or integers in one matrix."""
        return self.shape[0] * self.shape[1] * self.components

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * ITEM_SIZES[self.dtype]


class Program(NamedTuple):
    bits: int
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    results: tuple[tuple[Node, ...], ...]
    """The components of each output."""


def _axis(axis: int) -> int:
    if axis not in (-1, -2):
        raise Untraceable("The tracer works along the last two axes only.")
    return axis + 2


class Tracer:
    nan = math.nan
    int32 = "int32"

    def __init__(self, bits: int) -> None:
        self.graph = Graph(bits)
        self._real = f"float{bits}"

    def __getattr__(self, name: str) -> Any:
        raise Untraceable(f"The tracer has no {name!r}.")

    def device(self, x: Traced) -> None:
        return None

    def isdtype(self, dtype: str, kind: str) -> bool:
        return dtype.startswith({"complex floating": "complex", "real floating": "float"}[kind])

    def finfo(self, dtype: str) -> SimpleNamespace:
        bits = self.graph.bits
        return SimpleNamespace(bits=bits, eps=2.0 ** (-23 if bits == 32 else -52))

    def full(self, shape: Shape, value: float, *, dtype: str, device: None = None) -> Traced:
        return Traced(self.graph, dtype, self.graph.constant(float(value), shape))

    def ones_like(self, x: Traced) -> Traced:
        return self.full(x.real.shape, 1, dtype=x.dtype)

    def zeros_like(self, x: Traced) -> Traced:
        return self.full(x.real.shape, 0, dtype=x.dtype)

    def asarray(self, values: Sequence[int], *, device: None = None) -> Traced:
        return Traced(self.graph, "int64", self.graph.table(values), ndim=1)

    def arange(self, start: int, stop: int, *, device: None = None) -> Traced:
        return self.asarray(range(start, stop))

    def astype(self, x: Traced, dtype: str) -> Traced:
        graph, real = self.graph, x.real
        if x.dtype == "bool":
            real = graph.elementwise("select", real, graph.constant(1.0), graph.constant(0.0))
        elif dtype == "bool" or (dtype.startswith("int") and not x.dtype.startswith("int")):
            raise Untraceable(f"The tracer does not cast {x.dtype} to {dtype}.")
        return Traced(graph, dtype, real, x.imag)

    def reshape(self, x: Traced, shape: Shape) -> Traced:
        if shape != x.real.shape:
            raise Untraceable("The tracer does not reshape.")
        return x.map(lambda node: node)

    def broadcast_to(self, x: Traced, shape: Shape) -> Traced:
        return x.map(lambda node: self.graph.spread(node, shape))

    def real(self, x: Traced) -> Traced:
        return Traced(self.graph, self._real, x.real)

    def imag(self, x: Traced) -> Traced:
        return Traced(self.graph, self._real, x.imag or self.graph.constant(0.0, x.real.shape))

    def conj(self, x: Traced) -> Traced:
        return Traced(self.graph, x.dtype, x.real, (-self.imag(x)).real)

    def _unary(self, op: str, x: Traced) -> Traced:
        if x.imag is not None:
            raise Untraceable(f"The tracer has no complex {op!r}.")
        return x.map(lambda node: self.graph.elementwise(op, node))

    def abs(self, x: Traced) -> Traced:
        return self._unary("abs", x)

    def sqrt(self, x: Traced) -> Traced:
        return self._unary("sqrt", x)

    def isfinite(self, x: Traced) -> Traced:
        return (self.abs(self.real(x)) < math.inf) & (self.abs(self.imag(x)) < math.inf)

    def where(self, condition: Traced, x: Operand, y: Operand) -> Traced:
        x, y = condition.lift(x), condition.lift(y)
        dtype = promoted(x.dtype, y.dtype)
        if dtype == "bool":
            return (condition & x) | (~condition & y)  # type: ignore[no-any-return]
        pairs = zip(self.astype(x, dtype).components, self.astype(y, dtype).components, strict=True)
        parts = [self.graph.elementwise("select", condition.real, *pair) for pair in pairs]
        return Traced(self.graph, dtype, parts[0], parts[-1])

    def concat(self, arrays: Sequence[Traced], *, axis: int) -> Traced:
        dtype = promoted(*(x.dtype for x in arrays))
        if dtype == "bool":
            return self.concat([self.astype(x, "int32") for x in arrays], axis=axis) != 0
        columns = zip(*(self.astype(x, dtype).components for x in arrays), strict=True)
        parts = [self.graph.concat(pieces, _axis(axis)) for pieces in columns]
        return Traced(self.graph, dtype, parts[0], parts[-1])

    def _reduce(self, op: str, x: Traced, axis: int, keepdims: bool) -> Traced:
        if not keepdims or x.dtype == "bool" or (op != "sum" and x.imag is not None):
            raise Untraceable(f"The tracer has no such {op!r}.")
        return x.map(lambda node: self.graph.reduce(op, node, _axis(axis)))

    def sum(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return self._reduce("sum", x, axis, keepdims)

    def max(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        """Unlike the standard's, this and `argmax` may pass over a NaN."""
        return self._reduce("max", x, axis, keepdims)

    def argmax(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return Traced(self.graph, "int64", self._reduce("argmax", x, axis, keepdims).real)

    def any(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return self.max(self.astype(x, "int32"), axis=axis, keepdims=keepdims) != 0

    def all(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return ~self.any(~x, axis=axis, keepdims=keepdims)

    def take_along_axis(self, x: Traced, indices: Traced, *, axis: int) -> Traced:
        if x.dtype == "bool":
            raise Untraceable("The tracer does not index truth values.")
        return x.map(lambda node: self.graph.take(node, indices.real, _axis(axis)))

    def take(self, x: Traced, indices: Traced, *, axis: int) -> Traced:
        column = indices[:, None]
        return self.take_along_axis(x, column.mT if _axis(axis) else column, axis=axis)

    def matmul(self, x: Traced, y: Traced) -> Traced:
        (m, inner), n = x.real.shape, y.shape[1]
        if inner == 1 or 0 in (m, n):
            return x * y if inner == 1 else self.full((m, n), 0, dtype=y.dtype)
        if n < m:
            return self.matmul(y.mT, x.mT).mT
        rows = [self.sum(x[i : i + 1, :].mT * y, axis=-2, keepdims=True) for i in range(m)]
        return self.concat(rows, axis=-2)


def trace(function: Callable[..., Sequence[Traced]], inputs: Sequence[Slot], bits: int) -> Program:
    """Record `function(xp, *operands)`, computing with reals of the given width."""
    xp = Tracer(bits)
    operands = []
    for k, (dtype, shape) in enumerate(inputs):
        real, imag = (xp.graph.node("input", shape, (), (k, component)) for component in (0, 1))
        operands.append(Traced(xp.graph, dtype, real, imag))
    results = function(xp, *operands)
    outputs = tuple(Slot(x.dtype, x.real.shape) for x in results)
    return Program(bits, tuple(inputs), outputs, tuple(x.components for x in results))
