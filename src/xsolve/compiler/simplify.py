"""Rewrites a program, node by node as it is traced, into what the lowerings know.

- A complex array becomes its two parts.
- A product contracts with the sum that it enters. Doing that here, not in LLVM, gives every
  lowering and target the same rounding.
- An integer that is provably small is computed as a real, which is exact, and keeps pivots in the
  same registers and masks as the entries that they select.
- A short scan is unrolled, and a long one loses the part that all problems share.
"""

from collections.abc import Callable, Sequence

from xsolve.program.graph import NUMBERS, Body, Graph, is_zero, viewed
from xsolve.program.nodes import (
    Input,
    Loop,
    Node,
    Nodes,
    Params,
    Primitive,
    Program,
    View,
    reachable,
    uniform_nodes,
)
from xsolve.program.primitives import arithmetic, structure
from xsolve.program.primitives.arithmetic import (
    ADD,
    CAST,
    COMPLEX,
    FMA,
    MULTIPLY,
    NEGATIVE,
    SUBTRACT,
    WHERE,
)
from xsolve.program.primitives.structure import (
    ARGMAX,
    CONCAT,
    CONSTANT,
    INPUT,
    MATMUL,
    PRODUCT,
    RESULT,
    SUM,
    TABLE,
    TAKE,
)
from xsolve.program.slots import DYNAMIC, Shape, Slot, is_dynamic, precision_of, real_of
from xsolve.program.tracer import Traced, Tracer, Untraceable

from . import sharing
from .known_indices import tabulated

_LARGEST_SMALL = 1 << 24
_MOST_UNROLLED_STEPS = 64
_MOST_UNROLLED_ENTRIES = 6000
_MOST_REPEATED_ENTRIES = 1000
"""A loop that indexes nothing can keep its carry in registers as it is."""
_MOVES = (WHERE, CONCAT, TAKE, structure.VIEW, structure.BROADCAST)
_PART_BY_PART = (*_MOVES, NEGATIVE, SUM, arithmetic.ROUNDED)
_KEEP_THE_BOUND = (*_MOVES, structure.MAX, arithmetic.ABS)

Terms = list[list[tuple[Node, Node]]]
"""For each component of a product, the pairs whose products add up to it."""


def components(node: Node) -> Nodes:
    return node.args if node.op is COMPLEX else (node,)


class Simplified(Graph):
    def __init__(self, precision: str, shared: frozenset[int]) -> None:
        super().__init__()
        self.precision, self.shared = precision, shared
        self._reals: dict[Node, tuple[Node, int]] = {}
        """For each small integer array, the same as reals, and a bound on its size."""
        self._terms: dict[Node, tuple[Primitive, Terms]] = {}

    def make(
        self, op: Primitive, args: Nodes, dtype: str, shape: Shape, params: Params = None
    ) -> Node:
        if not dtype or op is RESULT:
            return super().make(op, args, dtype, shape, params)
        kinds = dtype[0]
        for arg in args:
            kinds += arg.dtype[0]
            if arg.shape[0] + arg.shape[1] > DYNAMIC // 2 and 0 not in shape:
                _check_dynamic(op, args, shape)
        if 0 in shape:
            op, args, kinds, params = CONSTANT, (), dtype[0], 0
        if op is TAKE and not is_dynamic(max(shape)) and (known := tabulated(args[1])):
            args = args[0], self.make(TABLE, (), args[1].dtype, args[1].shape, known)
        if op.define and op.dtypes is None:
            args = (self._as_index(args[0]),) if op is structure.ARGSORT else args
            return self._traced(op.define, args, *shape)
        if "c" in kinds:
            return self._split(op, args, dtype, shape, params)
        if op is CAST and kinds[1] == "b":
            real = dtype if kinds[0] == "f" else self.precision
            value = self.apply(WHERE, real, *args, self.constant(1, real), self.constant(0, real))
            return value if kinds[0] == "f" else self._as_integer(value, 1, dtype)
        if (
            args
            and ("i" in kinds or op is TAKE)
            and not (op is TAKE and is_dynamic(max(shape)))
            and (found := self._narrowed(op, args, dtype, shape, params))
        ):
            return found
        if op is MATMUL:
            return self._multiplied(MATMUL, args[0], args[1], self.constant(0, dtype))
        if (
            (op is ADD or op is SUBTRACT)
            and kinds[0] == "f"
            and (found := self._contracted(op, args[0], args[1], shape))
        ):
            return found
        if op is arithmetic.ISFINITE and op.define:
            return self._traced(op.define, args)
        return super().make(op, args, dtype, shape, params)

    def _traced(self, function: Callable[..., Traced], args: Nodes, *more: int) -> Node:
        xp = Tracer(precision_of([x.slot for x in args]), self)
        return function(xp, *map(xp.wrap, args), *more).node

    # Products

    def _negated(self, x: Node, y: Node) -> tuple[Node, Node]:
        """Factors of −x·y."""
        return (x, y.args[0]) if y.op is NEGATIVE else (self.apply(NEGATIVE, x.dtype, x), y)

    def _multiplied(self, op: Primitive, x: Node, y: Node, start: Node) -> Node:
        """start + x y. The signs of a matrix product's factors move into it, and cost nothing."""
        if op is MULTIPLY:
            return self.apply(FMA, x.dtype, x, y, start)
        signs = [z.op is NEGATIVE for z in (x, y)]
        x, y = (z.args[0] if z.op is NEGATIVE else z for z in (x, y))
        return self.make(
            PRODUCT, (x, y, start), x.dtype, (x.shape[0], y.shape[1]), signs[0] != signs[1]
        )

    def _as_terms(self, x: Node) -> tuple[Primitive, Terms] | None:
        if x.op is MULTIPLY:
            return MULTIPLY, [[(x.args[0], x.args[1])]]
        if x.op is PRODUCT and is_zero(x.args[2]):
            return MATMUL, [[self._negated(*x.args[:2]) if x.params else (x.args[0], x.args[1])]]
        return self._terms.get(x)

    def _contracted(self, op: Primitive, x: Node, y: Node, shape: Shape) -> Node | None:
        product = self._as_terms(y)
        if product is None and op is ADD:
            x, y, product = y, x, self._as_terms(x)
        if product is None or is_zero(x) or (product[0] is MATMUL and y.shape != shape):
            return None
        parts = []
        for value, pairs in zip(self._parts(x), product[1], strict=False):
            for pair in pairs:
                value = self._multiplied(
                    product[0], *(self._negated(*pair) if op is SUBTRACT else pair), value
                )
            parts.append(self.broadcast(value, shape))
        return self._joined(parts, shape) if len(parts) > 1 else parts[0]

    # Complex numbers

    def _parts(self, z: Node) -> Nodes:
        return z.args if z.op is COMPLEX else (z, self.constant(0, z.dtype, z.shape))

    def _joined(self, parts: Sequence[Node], shape: Shape) -> Node:
        real, imag = (self.broadcast(part, shape) for part in parts)
        return self.node(
            COMPLEX, (real, imag), "complex64" if real.dtype == "float32" else "complex128", shape
        )

    def _split(self, op: Primitive, args: Nodes, dtype: str, shape: Shape, params: Params) -> Node:
        real = real_of(dtype)
        if op is COMPLEX:
            return self._joined(args, shape)
        if op is CAST or op is arithmetic.REAL or op is arithmetic.IMAG:
            parts = [self.cast(part, real) for part in self._parts(args[0])]
            return self._joined(parts, shape) if dtype != real else parts[op is arithmetic.IMAG]
        if op is MULTIPLY or op is MATMUL:
            return self._complex_product(op, args[0], args[1], shape)
        if op is ADD or op is SUBTRACT:
            if not self._terms.keys().isdisjoint(args) and (
                found := self._contracted_complex(op, args, shape)
            ):
                return found
            return self._joined(
                [self.apply(op, real, *pair) for pair in zip(*map(self._parts, args), strict=True)],
                shape,
            )
        if args and op not in _PART_BY_PART:
            function = op.on_complex or op.define
            if function is None:
                raise Untraceable(f"The tracer has no complex {op.name!r}.")
            return self._traced(function, args)
        parts = []
        for k in (0, 1):
            own = tuple(arg.args[k] if arg.op is COMPLEX else arg for arg in args)
            parts.append(
                self.make(op, own, real, shape, params if args else _part_of(op, params, k))
            )
        return self._joined(parts, shape)

    def _contracted_complex(self, op: Primitive, args: Nodes, shape: Shape) -> Node | None:
        """Only a product of two complex arrays counts: the parts contract any other themselves."""
        x, y = args if op is SUBTRACT or args[1] in self._terms else args[::-1]
        return self._contracted(op, x, y, shape) if y in self._terms else None

    def _complex_product(self, op: Primitive, x: Node, y: Node, shape: Shape) -> Node:
        terms = [[(u, v)] for u in components(x) for v in components(y)]
        if len(terms) == 4:
            terms = [[*terms[0], self._negated(*terms[3][0])], [*terms[1], *terms[2]]]
        parts = []
        for pairs in terms:
            value = self.constant(0, real_of(x.dtype))
            for pair in pairs:
                value = self._multiplied(op, *pair, value)
            parts.append(value)
        known, product = len(self), self._joined(parts, shape)
        if len(terms[0]) > 1 and product.order >= known:
            self._terms[product] = op, terms
        return product

    # Small integers

    def _as_integer(self, real: Node, bound: int, dtype: str) -> Node:
        # Few processors convert reals to 64-bit integers as vectors.
        node = super().make(CAST, (real,), "int32", real.shape)
        node = node if dtype == "int32" else super().make(CAST, (node,), dtype, real.shape)
        self._reals[node] = real, bound
        return node

    def keep_as_integer(self, x: Node) -> None:
        """A loop then reads and writes it in its own dtype."""
        self._reals.pop(x, None)

    def _as_real(self, x: Node) -> tuple[Node, int] | None:
        if x not in self._reals and (x.op in NUMBERS or x.op is TABLE):
            values = (
                [x.number]
                if x.op in NUMBERS
                else x.table[:: max(1, len(x.table) - 1) if isinstance(x.table, range) else 1]
            )
            if (bound := max((abs(int(value)) for value in values), default=0)) <= _LARGEST_SMALL:
                params = float(x.number) if x.op is CONSTANT else x.params
                self._reals[x] = self.node(x.op, (), self.precision, x.shape, params), bound
        return self._reals.get(x)

    def _as_index(self, x: Node) -> Node:
        """An index that is not small is out of bounds, and may as well be any other."""
        if x.dtype[0] != "i" or self._as_real(x):
            return x
        return self._as_integer(
            self.cast(self.cast(x, "int32"), self.precision), _LARGEST_SMALL, x.dtype
        )

    def _narrowed(
        self, op: Primitive, args: Nodes, dtype: str, shape: Shape, params: Params
    ) -> Node | None:
        precision = self.precision
        if op is TAKE and args[1].dtype[0] == "i":
            index, _ = self._reals[self._as_index(args[1])]
            return self.make(TAKE, (args[0], index), dtype, shape, params)
        found = {x: self._as_real(x) for x in args if x.dtype[0] == "i"}
        reals = tuple(small[0] if (small := found.get(x)) else x for x in args)
        if op is ARGMAX and dtype[0] == "i":
            return self._as_integer(
                super().make(op, reals, precision, shape, params), args[0].size, dtype
            )
        if not found or None in found.values():
            return None
        bound = max(small[1] for small in found.values() if small)
        if op is CAST:
            return (
                self.cast(reals[0], dtype)
                if dtype[0] == "f"
                else self._as_integer(reals[0], bound, dtype)
            )
        if dtype == "bool":
            return self.make(op, reals, dtype, shape, params)
        # A table stays one when it is shifted, and 0 − x would be a negation, which can give −0.
        if op is SUM or (
            op in (ADD, SUBTRACT) and not is_zero(args[0]) and args[0].op is not TABLE
        ):
            bounds = (small[1] for small in map(found.get, args) if small)
            bound = bound * args[0].size if op is SUM else sum(bounds)
        elif op not in _KEEP_THE_BOUND:
            return None
        if bound > _LARGEST_SMALL:
            return None
        return self._as_integer(self.make(op, reals, precision, shape, params), bound, dtype)

    # Loops

    def is_worth_hoisting(self, nodes: Sequence[Node], loop: Loop) -> Callable[[Node], bool]:
        """What all problems share is computed once, and so is not worth skipping."""
        if not loop.skips:
            return super().is_worth_hoisting(nodes, loop)
        return uniform_nodes(reachable(nodes) if self.shared else (), self.shared).__contains__

    def _grouped(self, parts: Sequence[Node], like: Sequence[Node]) -> Nodes:
        rest = iter(parts)
        groups = ([next(rest) for _ in components(x)] for x in like)
        return tuple(self._joined(x, x[0].shape) if len(x) > 1 else x[0] for x in groups)

    def _stored(self, arrays: Sequence[Node]) -> Nodes:
        """The parts in which a loop reads or writes them. Small integers stay small."""
        return _flat([self._reals[x][0] if x in self._reals else x for x in arrays])

    def _restored(self, parts: Sequence[Node], like: Sequence[Node]) -> Nodes:
        pairs = zip(self._grouped(parts, like), like, strict=True)
        return tuple(
            x if x.dtype == y.dtype else self._as_integer(x, self._reals[y][1], y.dtype)
            for x, y in pairs
        )

    def loop(
        self, body: Body, carry: Nodes, inputs: Nodes, length: int, reverse: bool, stops: bool
    ) -> Sequence[Node]:
        like: list[Node] = []

        def on_parts(own: Nodes, columns: Nodes, number: Node) -> tuple[Nodes, Nodes]:
            following, outputs = body(
                self._grouped(own, carry), self._restored(columns, inputs), number
            )
            like.extend(outputs)
            return _flat(following), self._stored(outputs)

        found = super().loop(on_parts, _flat(carry), self._stored(inputs), length, reverse, stops)
        node, count = next((x.args[0] for x in found if x.op is RESULT), None), len(_flat(carry))
        if node and not stops:
            most = _MOST_UNROLLED_ENTRIES if inputs or like else _MOST_REPEATED_ENTRIES
            if length <= _MOST_UNROLLED_STEPS and length * _entries(node) <= most:
                return self._unrolled(body, carry, inputs, range(length)[:: -1 if reverse else 1])
            if self.shared and is_dynamic(length):
                found = sharing.split(self, node, self.shared) or found
        return *self._grouped(found[:count], carry), *self._restored(found[count:], like)

    def _unrolled(self, body: Body, carry: Sequence[Node], inputs: Nodes, steps: range) -> Nodes:
        outputs = {}
        for j in steps:
            columns = tuple(self.view(x, View(0, j), (x.shape[0], 1)) for x in inputs)
            carry, outputs[j] = body(tuple(carry), columns, self.constant(j, "int32"))
        rows = zip(*(outputs[j] for j in sorted(steps)), strict=True)
        return *carry, *(self.make(CONCAT, x, x[0].dtype, (x[0].shape[0], len(x)), 1) for x in rows)


def _entries(loop: Node) -> int:
    """About those that one step computes."""
    nodes = (x for x in loop.loop.body.nodes if x.args and not x.op.is_view and x.op is not CONCAT)
    return sum(x.size if x.dtype else _entries(x) * (2 if x.loop.stops else 1) for x in nodes)


def _flat(nodes: Sequence[Node]) -> Nodes:
    return tuple(part for node in nodes for part in components(node))


def _part_of(op: Primitive, params: Params, k: int) -> Params:
    """Of a complex input, constant, literal or table."""

    def part(value: object) -> float:
        number = complex(value)  # type: ignore[call-overload]
        return float(number.imag if k else number.real)

    if op is INPUT:
        assert isinstance(params, Input)
        return params._replace(component=k)
    if op is TABLE:
        return tuple(repr(part(text)) for text in params)  # type: ignore[union-attr]
    return part(params) + 0.0 if op is CONSTANT else repr(part(params))


def _check_dynamic(op: Primitive, args: Nodes, shape: Shape) -> None:
    """An array of dynamic length is never stored: a loop computes the entries that it reads."""
    is_lazy = op.dtypes or op in (CAST, COMPLEX, *_MOVES)
    parts = [part for arg in args for part in components(arg)]
    if not (
        is_lazy
        and Slot("", shape).is_dynamic
        and all(x.is_dynamic or x.op in NUMBERS for x in parts)
    ):
        raise Untraceable(
            f"Only a loop can compute this {op.name!r} of an array of dynamic length."
        )


def _written_by_a_loop(xp: Tracer, x: Traced, taken: set[Node]) -> Traced:
    """A result of dynamic length, such that a loop of each problem's own writes it, and nothing
    else with it. `taken` has the arrays that cannot be that.
    """
    sources = {viewed(part) for part in components(x.node)}
    is_own = len(sources) == x.slot.components and taken.isdisjoint(sources)
    taken |= sources
    if is_own and all(source.op is RESULT and source.size == x.node.size for source in sources):
        return x
    columns = x if x.shape[1] > x.shape[0] else x.mT
    assert isinstance(xp.graph, Simplified)
    xp.graph.keep_as_integer(columns.node)
    # An input that is never read, and that no problems share, keeps the loop from being uniform.
    own = xp.graph.input(Slot(xp.precision, (1, columns.shape[1])), -len(taken))
    _, (copy,) = xp.loop(
        lambda _, given, j: ((), given[:1]),
        (),
        (columns, xp.wrap(own)),
        columns.shape[1],
        False,
        False,
    )
    taken |= {own}
    return _written_by_a_loop(xp, copy if columns is x else copy.mT, set())


def simplified(
    function: Callable[..., Sequence[Traced]],
    inputs: Sequence[Slot],
    shared: frozenset[int] = frozenset(),
    counting_in: str | None = None,
) -> Program:
    """The program of `function(xp, *operands)`, some of whose operands all problems share.

    Small integers are reals of the operands' precision, unless another is given.
    """
    precision = precision_of(inputs)
    xp = Tracer(precision, Simplified(counting_in or precision, shared))
    results = function(xp, *xp.inputs(inputs))
    taken = uniform_nodes(reachable(x.node for x in results if x.node.is_dynamic), shared)
    results = [_written_by_a_loop(xp, x, taken) if x.node.is_dynamic else x for x in results]
    return Program(inputs, [x.node for x in results])
