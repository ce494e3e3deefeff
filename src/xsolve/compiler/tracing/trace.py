"""The tracer: an Array API namespace whose functions record a graph.

It covers what the algorithms use, and refuses the rest.
"""

import math
from collections.abc import Callable, Sequence
from functools import partialmethod
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..slots import Slot, broadcast, promoted
from . import complex_functions
from .graph import Graph, Node, Shape
from .traced import Operand, Traced, Untraceable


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
    loop = None

    def __init__(self, bits: int) -> None:
        self.graph = Graph(bits)
        self._real = f"float{bits}"

    def __getattr__(self, name: str) -> Any:
        raise Untraceable(f"The tracer has no {name!r}.")

    def device(self, x: Traced) -> None:
        return None

    def dtype_name(self, x: Traced) -> str:
        return x.dtype

    def dtype_named(self, name: str) -> str:
        return name

    def holds(self, condition: Traced) -> bool:
        return False

    def isdtype(self, dtype: str, kind: str) -> bool:
        return dtype.startswith({"complex floating": "complex", "real floating": "float"}[kind])

    def finfo(self, dtype: str) -> SimpleNamespace:
        bits = self.graph.bits
        eps, least = (2.0**-23, 2.0**-126) if bits == 32 else (2.0**-52, 2.0**-1022)
        return SimpleNamespace(bits=bits, eps=eps, smallest_normal=least)

    def full(self, shape: Shape, value: Any, *, dtype: str, device: None = None) -> Traced:
        graph = self.graph
        if dtype == "bool":
            return Traced(graph, dtype, graph.constant(bool(value), shape))
        parts = (graph.constant(float(part), shape) for part in (value.real, value.imag))
        return Traced(graph, dtype, *parts)  # type: ignore[arg-type]

    def literal(self, rows: Sequence[Sequence[Any]], *, dtype: str, device: None) -> Traced:
        """A matrix of the user's numbers, which are never folded."""
        graph, parts = self.graph, []
        for part in (
            ([x.real for x in row] for row in rows),
            ([x.imag for x in row] for row in rows),
        ):
            columns = [[repr(float(x)) for x in column] for column in zip(*part, strict=True)]
            if len({text for column in columns for text in column}) == 1:
                parts.append(graph.literal(float(columns[0][0]), (len(rows), len(columns))))
            else:
                parts.append(graph.concat([graph.table(column) for column in columns], 1))
        if dtype == "bool":
            return Traced(graph, self._real, parts[0]) != 0
        return Traced(graph, dtype, *parts)  # type: ignore[arg-type]

    def complex(self, real: Traced, imag: Traced) -> Traced:
        shape = broadcast([real.real.shape, imag.real.shape])
        parts = (self.graph.spread(x.real, shape) for x in (real, imag))
        return Traced(self.graph, f"complex{2 * self.graph.bits}", *parts)  # type: ignore[arg-type]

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
        if x.dtype == dtype:
            return x
        if x.dtype == "bool":
            real = graph.elementwise("select", real, graph.constant(1.0), graph.constant(0.0))
        elif dtype == "bool" or (dtype.startswith("int") and not x.dtype.startswith("int")):
            raise Untraceable(f"The tracer does not cast {x.dtype} to {dtype}.")
        return Traced(graph, dtype, real, x.imag)

    def reshape(self, x: Traced, shape: Shape) -> Traced:
        (m, n), (rows, columns) = x.real.shape, shape
        if shape == (m, n):
            return x.map(lambda node: node)
        flat = x.mT if n == 1 else self.concat([x[i : i + 1, :] for i in range(m)], axis=-1)
        if columns == 1:
            return flat.mT
        return self.concat([flat[:, i * columns : (i + 1) * columns] for i in range(rows)], axis=-2)

    def broadcast_to(self, x: Traced, shape: Shape) -> Traced:
        return x.map(lambda node: self.graph.spread(node, shape))

    def real(self, x: Traced) -> Traced:
        return Traced(self.graph, self._real, x.real)

    def imag(self, x: Traced) -> Traced:
        return Traced(self.graph, self._real, x.imag or self.graph.constant(0.0, x.real.shape))

    def conj(self, x: Traced) -> Traced:
        return Traced(self.graph, x.dtype, x.real, (-self.imag(x)).real)

    def _function(self, op: str, *args: Traced) -> Traced:
        if any(x.imag is not None for x in args):
            return getattr(complex_functions, op)(self, *args)  # type: ignore[no-any-return]
        dtype = args[0].dtype if op == "abs" else self._real
        return Traced(self.graph, dtype, self.graph.elementwise(op, *(x.real for x in args)))

    abs = partialmethod(_function, "abs")
    sqrt = partialmethod(_function, "sqrt")
    exp = partialmethod(_function, "exp")
    expm1 = partialmethod(_function, "expm1")
    log = partialmethod(_function, "log")
    sin = partialmethod(_function, "sin")
    cos = partialmethod(_function, "cos")
    tanh = partialmethod(_function, "tanh")
    atan2 = partialmethod(_function, "atan2")
    pow = partialmethod(_function, "power")
    copysign = partialmethod(_function, "copysign")

    def divide(self, x: Traced, y: Traced) -> Traced:
        return x / y if y.imag is None else complex_functions.divide(self, x, y)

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

    def argsort(self, x: Traced, *, axis: int) -> Traced:
        """Only of a column that is a permutation."""
        index = self.arange(0, x.shape[0])[:, None]
        return self.sum(self.where(x == index.mT, index, 0), axis=axis, keepdims=True).mT

    def any(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return self.max(self.astype(x, "int32"), axis=axis, keepdims=keepdims) != 0

    def all(self, x: Traced, *, axis: int, keepdims: bool) -> Traced:
        return ~self.any(~x, axis=axis, keepdims=keepdims)

    def take_along_axis(self, x: Traced, indices: Traced, *, axis: int) -> Traced:
        if x.dtype == "bool":
            return self.take_along_axis(self.astype(x, "int32"), indices, axis=axis) != 0
        return x.map(lambda node: self.graph.take(node, indices.real, _axis(axis)))

    def take(self, x: Traced, indices: Traced, *, axis: int) -> Traced:
        column = indices[:, None]
        return self.take_along_axis(x, column.mT if _axis(axis) else column, axis=axis)

    def matmul(self, x: Traced, y: Traced) -> Traced:
        (m, inner), n = x.real.shape, y.shape[1]
        if inner != y.shape[0]:
            raise ValueError(f"Cannot multiply shapes {x.shape} and {y.shape}.")
        if 0 in (m, inner, n):
            return self.full((m, n), 0, dtype=promoted(x.dtype, y.dtype))
        return x * y if inner == 1 else x @ y


def trace(function: Callable[..., Sequence[Traced]], inputs: Sequence[Slot], bits: int) -> Program:
    """Record `function(xp, *operands)`, computing with reals of the given width."""
    xp = Tracer(bits)
    operands = []
    for k, (dtype, shape) in enumerate(inputs):
        real, imag = (xp.graph.node("input", shape, (), (k, component)) for component in (0, 1))
        x = Traced(xp.graph, "int32" if dtype == "bool" else dtype, real, imag)
        operands.append(x != 0 if dtype == "bool" else x)
    results = function(xp, *operands)
    outputs = tuple(Slot(x.dtype, x.real.shape) for x in results)
    results = [xp.astype(x, "int32") if x.dtype == "bool" else x for x in results]
    return Program(bits, tuple(inputs), outputs, tuple(x.components for x in results))
