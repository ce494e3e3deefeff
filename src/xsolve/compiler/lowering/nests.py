"""The two loops of one routine.

Several rows advance together, so that what they share is loaded once and their sums overlap in
time. What does not change along a row is loaded before the inner loop.
"""

from collections.abc import Callable, Sequence
from functools import partial

from . import elementary
from .emitter import Emitter, Index
from .statements import Expression

_MOST_ROWS = 4


class Nest:
    def __init__(
        self,
        out: Emitter,
        op: str,
        expression: Expression,
        splat: frozenset[int],
        arguments: Sequence[Index],
    ) -> None:
        self.out, self.op, self.expression, self.splat = out, op, expression, splat
        self.rows, self.columns = arguments[:2]
        self.target, *self.reads = (arguments[k : k + 3] for k in range(2, len(arguments), 3))
        self._hoisted: dict[object, str] = {}
        self._starts: dict[tuple[int, Index], list[str]] = {}

    def emit(self, together: int) -> None:
        self.in_bunches(self.rows, min(together, _MOST_ROWS), self._sweep)

    def in_bunches(self, count: Index, size: int, body: Callable[[list[Index]], None]) -> None:
        """Run `body` on the indices below `count`: `size` at a time, and then on what is left."""
        out = self.out
        if size == 1:
            out.loop(count, lambda i: body([i]))
            return
        whole: Index
        left: Index
        if isinstance(count, int):
            whole, left = divmod(count, size)
        else:
            whole, left = (out.value(f"{op} i64 {count}, {size}") for op in ("udiv", "urem"))

        def bunch(g: Index) -> None:
            first = out.times(g, size)
            body([out.add(first, k) for k in range(size)])

        def single(i: Index) -> None:
            body([out.add(out.times(whole, size), i)])

        for times, part in ((whole, bunch), (left, single)):
            if isinstance(times, str):
                out.when(out.value(f"icmp ne i64 {times}, 0"), partial(out.loop, times, part))
            elif times:
                out.loop(times, part)

    def _sweep(self, rows: list[Index]) -> None:
        """The inner loop, for the given rows at once."""
        out = self.out
        self._hoisted, self._starts = {}, {}
        for i in rows:
            self._prepare(self.expression, i)
        start, outer, inner = self.target
        targets = [out.offset("%arena", out.add(start, out.times(i, outer))) for i in rows]

        # LLVM turns a selection in place into a masked store, which AMD processors microcode.
        store = "store volatile" if self.expression[0] == "select" and out.lanes > 1 else "store"

        def assign(j: Index) -> None:
            known = dict(self._hoisted)
            for i, target in zip(rows, targets, strict=True):
                value = self._value(self.expression, i, j, known)
                address = out.offset(target, out.times(j, inner))
                out.do(f"{store} {out.vector} {value}, ptr {address}")

        def accumulate(j: Index, *totals: str) -> list[str]:
            known = dict(self._hoisted)
            pairs = zip(rows, totals, strict=True)
            if self.op == "sum":
                return [self._plus(total, self.expression, i, j, known) for i, total in pairs]
            return [
                out.operation("larger", self._value(self.expression, i, j, known), total)
                for i, total in pairs
            ]

        def search(j: Index, position: str, *state: str) -> list[str]:
            known, bests, places = dict(self._hoisted), [], []
            for i, best, place in zip(rows, state[: len(rows)], state[len(rows) :], strict=True):
                value = self._value(self.expression, i, j, known)
                better = out.operation("lt", best, value)
                places.append(out.operation("select", better, position, place))
                bests.append(out.operation("larger", value, best))
            return [out.operation("add", position, out.constant(1.0)), *bests, *places]

        if self.op == "copy":
            out.loop(self.columns, assign)
            return
        zero, lowest = out.constant(0.0), [out.constant(float("-inf"))] * len(rows)
        if self.op == "argmax":
            results = out.loop(self.columns, search, [zero, *lowest, *[zero] * len(rows)])
        else:
            first = [out.constant(-0.0)] * len(rows) if self.op == "sum" else lowest
            results = out.loop(self.columns, accumulate, first)
        for target, result in zip(targets, results[-len(rows) :], strict=True):
            out.do(f"store {out.vector} {result}, ptr {target}")

    def _plus(
        self, total: str, term: Expression, i: Index, j: Index, known: dict[object, str]
    ) -> str:
        """total + term, contracted just as the unrolled lowering does it."""
        if term[0] == "fma" and term[3][0] == "mul":
            total = self._plus(total, term[3], i, j, known)
        elif term[0] != "mul":
            return self.out.operation("add", total, self._value(term, i, j, known))
        factors = [self._value(factor, i, j, known) for factor in term[1:3]]
        return self.out.operation("fma", *factors, total)

    def _row(self, read: int, i: Index) -> Index:
        return 0 if self.reads[read][1] == 0 else i

    def _address(self, base: str, read: int, i: Index, j: Index) -> str:
        out, (start, outer, inner) = self.out, self.reads[read]
        key = read, self._row(read, i)
        if key not in self._starts:
            self._starts[key] = [out.offset(base, out.add(start, out.times(i, outer)))]
        return out.offset(self._starts[key][0], out.times(j, inner))

    def _prepare(self, expression: Expression, i: Index) -> bool:
        """Do for row i what need not be repeated along it. Returns whether that was all."""
        op, *args = expression
        steady: bool = op == "constant"
        if op in ("load", "table"):
            self._address("%arena" if op == "load" else "@numbers", args[0], i, 0)
            steady = self.reads[args[0]][2] == 0
        elif op in ("pick", "gather"):
            self._address("%arena", args[0], i, 0)
            self._address("@words" if op == "pick" else "%arena", args[0] + 1, i, 0)
            if self.reads[args[0] + 1][2] == 0:
                self._starts[-1 - args[0], i] = self._sources(op, args[0], i, 0)
        elif op != "constant":
            prepared = [self._prepare(arg, i) for arg in args]
            steady = all(prepared)
        if steady and op != "neg":  # A negation is free inside the product that it feeds.
            self._value(expression, i, 0, self._hoisted)
        return steady

    def _sources(self, op: str, read: int, i: Index, j: Index) -> list[str]:
        """Where row i of an indexed read begins: for all lanes, or for each."""
        out, (last, step, _) = self.out, self.reads[read + 2]
        start, index = self._address("", read, i, 0), self._address("", read + 1, i, j)
        if op == "pick":
            return [out.offset(start, out.times(out.word(index, 0), step))]
        lanes = out.lanes
        out.use_lanes(1 if read + 1 in self.splat else lanes)
        wide, picks = out.wide("i32"), self._load(read + 1, index)
        picks = out.value(f"freeze {wide} {out.value(f'fptosi {out.vector} {picks} to {wide}')}")
        limit, stride = (out.splat(out.value(f"trunc i64 {n} to i32"), "i32") for n in (last, step))
        # An index may come from the caller's memory, so it is never trusted.
        within = out.value(f"icmp ult {wide} {picks}, {limit}")
        picks = out.value(f"select {out.mask} {within}, {wide} {picks}, {wide} {limit}")
        offsets, sources = out.value(f"mul {wide} {picks}, {stride}"), []
        for lane in range(out.lanes):
            offset = out.value(f"zext i32 {out.lane(offsets, lane, 'i32')} to i64")
            own = 0 if read in self.splat else lane * out.bits // 8
            sources.append(out.offset(start, out.add(offset, own)))
        out.use_lanes(lanes)
        return sources

    def _load(self, read: int, address: str) -> str:
        out = self.out
        if read in self.splat:
            return out.splat(out.value(f"load {out.scalar}, ptr {address}"), out.scalar)
        return out.value(f"load {out.vector}, ptr {address}")

    def _value(self, expression: Expression, i: Index, j: Index, known: dict[object, str]) -> str:
        out, (op, *args) = self.out, expression
        if op == "constant":
            return out.constant(args[0])
        key: object
        if op in ("load", "table", "pick", "gather"):
            key = expression, self._row(args[0], i) if op in ("load", "table") else i
        else:
            args = [self._value(arg, i, j, known) for arg in args]
            key = op, *args
        if key not in known:
            known[key] = self._compute(op, args, i, j)
        return known[key]

    def _compute(self, op: str, args: list[str], i: Index, j: Index) -> str:
        out = self.out
        if op not in ("load", "table", "pick", "gather"):
            return elementary.emit(out, op, *args)
        read = int(args[0])
        if op == "load":
            return self._load(read, self._address("", read, i, j))
        if op == "table":
            number = out.value(f"load {out.scalar}, ptr {self._address('', read, i, j)}")
            return out.splat(number, out.scalar)
        sources = self._starts.get((-1 - read, i)) or self._sources(op, read, i, j)
        along = out.times(j, self.reads[read][2])
        addresses = [out.offset(source, along) for source in sources]
        if len(addresses) == 1:
            return self._load(read, addresses[0])
        return out.collect(out.scalar, addresses)
