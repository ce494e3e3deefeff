"""Lowering for larger programs: loop nests over a scratch arena.

The steps of an algorithm repeat the same few nests with other bounds and addresses. Each such
nest is compiled once, as a routine, and a table lists the calls and their arguments. So the code
does not grow with the matrices.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..tracing.graph import COSTS, Node, rounded
from ..tracing.trace import Program
from .arena import Arena
from .delays import with_delays
from .emitter import Emitter, Index
from .nests import Nest
from .products import Product
from .statements import Access, Expression, Splitter, Statement

_FIRST_LEVEL_CACHE = 32 << 10
_ALIGNMENT = 128

Arguments = list[int | None]
"""Two trip counts, then (start, outer step, inner step) for the target and each read.

None is the step of a loop that runs once, which may be anything.
"""


@dataclass
class Routine:
    op: str
    expression: Expression
    steady: bool
    splat: frozenset[int]
    """The reads of steady arrays, which keep one number for all lanes."""
    calls: list[Arguments] = field(default_factory=list)

    def suits(self, arguments: Arguments) -> bool:
        """Whether the same reads stay put in each loop as in the first, largest, call."""
        model = self.calls[0]
        if any(model[k] == 1 and arguments[k] != 1 for k in (0, 1)):
            return False
        return all(
            given is None or first is None or (given == 0) == (first == 0)
            for k, (given, first) in enumerate(zip(arguments, model, strict=True))
            if k > 2 and k % 3 != 2
        )

    def fixed(self) -> list[int | None]:
        """Each argument's value if all calls agree on it, else None."""
        choices = [set(column) - {None} or {0} for column in zip(*self.calls, strict=True)]
        return [values.pop() if len(values) == 1 else None for values in choices]


class Looped:
    def __init__(
        self, program: Program, lanes: int, registers: int, shared: set[int], threads: int = 1
    ) -> None:
        """So many `threads` interleave their arenas, entry by entry."""
        split = Splitter(with_delays(program), shared)
        self.program, self.results, self.arena = program, split.results, Arena(split)
        self._steady, steady, number = split.steady, self.arena.steady_size, program.bits // 8
        # More registers to an entry share the cost of loops, calls and splats, if the cache allows.
        # On AVX2, sums that wait on each other cost more than outgrowing it a little.
        room = _FIRST_LEVEL_CACHE * (2 if registers < 32 else 1)
        for _ in range(0 if threads > 1 else 2 if 2 * steady > self.arena.size else 1):
            if 2 * (self.arena.size - steady) * lanes * number <= room:
                lanes, registers = 2 * lanes, registers // 2
        self.lanes, self.registers = lanes, registers
        self._steady_bytes, self._entry_bytes = threads * number, threads * lanes * number
        self._first_entry = -(-steady * self._steady_bytes // _ALIGNMENT) * _ALIGNMENT
        self.inputs = {node.attr: node for node in split.nodes if node.op == "input"}
        self.words: list[int] = []
        self.numbers: list[float] = []
        self._tables: dict[tuple[Node, bool], int] = {}
        self.work = sum(_work(s) for s in split.statements if not s.steady)
        self.steady_work = sum(_work(s) for s in split.statements if s.steady)
        self.steps = max(1, sum(not s.steady for s in split.statements))

        calls = [self._arguments(statement) for statement in split.statements]
        self.routines: list[Routine] = []
        chosen = self._share_routines(split.statements, calls)
        self._fixed = [routine.fixed() for routine in self.routines]
        self._write_script(split.statements, chosen, calls)

    def _write_script(
        self, statements: list[Statement], chosen: list[int], calls: list[Arguments]
    ) -> None:
        """A step is a routine's number and arguments, or -1, a flag's place and a distance."""
        steps = []
        for number, arguments in zip(chosen, calls, strict=True):
            free = zip(arguments, self._fixed[number], strict=True)
            steps.append([number, *(given or 0 for given, fixed in free if fixed is None)])
        for k, statement in enumerate(statements):
            if statement.spares:
                spared = sum(map(len, steps[k + 1 : k + 1 + statement.spares]))
                steps[k] += [-1, calls[k][2] or 0, 4 * spared]
                self.steps -= statement.spares - 1
        self._scripts = {}
        for steady in (True, False):
            pairs = zip(steps, statements, strict=True)
            words = [
                word for step, statement in pairs if statement.steady == steady for word in step
            ]
            self._scripts[steady] = self.record(words), len(self.words)

    def offset(self, place: int) -> int:
        """In bytes."""
        beyond = place - self.arena.steady_size
        return (
            place * self._steady_bytes
            if beyond < 0
            else self._first_entry + beyond * self._entry_bytes
        )

    def places(self, k: int) -> list[int]:
        """Of each number of an input or output. What nothing reads lands just past the arena."""
        inputs, arena = self.program.inputs, self.arena
        if k < len(inputs):
            nodes = [self.inputs.get((k, part)) for part in range(inputs[k].components)]
            unread = [arena.size] * (inputs[k].shape[0] * inputs[k].shape[1])
            parts = [arena.places(node) if node else unread for node in nodes]
        else:
            parts = [arena.places(node) for node in self.results[k - len(inputs)]]
        return [place for entry in zip(*parts, strict=True) for place in entry]

    def record(self, words: Sequence[int]) -> int:
        """Add integers to the module's table, and return their position."""
        self.words += words
        return len(self.words) - len(words)

    def _share_routines(self, statements: list[Statement], calls: list[Arguments]) -> list[int]:
        alike: dict[object, list[int]] = defaultdict(list)
        chosen = [0] * len(calls)
        sizes = [(min(s.extent) > 1, s.extent[0] * s.extent[1]) for s in statements]
        for k in sorted(range(len(calls)), key=sizes.__getitem__, reverse=True):
            statement = statements[k]
            splat = (at for at, read in enumerate(statement.reads) if read.node in self._steady)
            key = statement.op, statement.expression, statement.steady, frozenset(splat)
            number = next((n for n in alike[key] if self.routines[n].suits(calls[k])), None)
            if number is None:
                number = len(self.routines)
                alike[key].append(number)
                self.routines.append(Routine(*key))
            self.routines[number].calls.append(calls[k])
            chosen[k] = number
        return chosen

    def _arguments(self, statement: Statement) -> Arguments:
        kinds = _read_kinds(statement.expression)
        if statement.op.endswith("product"):
            kinds |= {len(statement.reads) - 3: "step", len(statement.reads) - 1: "step"}
        rows, columns = statement.extent
        arguments: Arguments = [rows, columns]
        for k, access in enumerate([statement.target, *statement.reads], -1):
            kind = kinds.get(k, "load")
            if kind in ("table", "index"):
                start, outer, inner = self._in_table(access, kind == "index")
            else:
                place, *steps = self.arena.address(access)
                size = self._steady_bytes if access.node in self._steady else self._entry_bytes
                start, outer, inner = self.offset(place), *(step * size for step in steps)
            if kind == "step":
                arguments += [access.corner[0], outer, 0]
            else:
                arguments += [start, outer if rows > 1 else None, inner if columns > 1 else None]
        return arguments

    def _in_table(self, access: Access, as_words: bool) -> tuple[int, int, int]:
        key = access.node, as_words
        if key not in self._tables:
            if as_words:
                self._tables[key] = self.record([int(value) for value in access.node.attr])
            else:
                self._tables[key] = len(self.numbers)
                self.numbers += (rounded(float(x), self.program.bits) for x in access.node.attr)
        size = 4 if as_words else self.program.bits // 8
        start = self._tables[key] + access.corner[0]
        return start * size, access.outer[0] * size, access.inner[0] * size

    def definitions(self) -> list[str]:
        """The routines and the tables. Call it last: others may still `record`."""
        real = "f" if self.program.bits == 32 else "d"
        parts = [_blob("words", "i", self.words), _blob("numbers", real, self.numbers)]
        for number, routine in enumerate(self.routines):
            out = Emitter(self.program.bits, 1 if routine.steady else self.lanes)
            arguments: list[Index] = []
            position = 0
            for fixed in self._fixed[number]:
                position += fixed is None
                arguments.append(out.word("%call", position) if fixed is None else fixed)
            tallest, widest = (max(call[k] or 0 for call in routine.calls) for k in (0, 1))
            given = out, routine.op, routine.expression, routine.splat, arguments
            if routine.op.endswith("product"):
                Product(*given).tile(tallest, widest, self.registers)
            else:
                work = sum((call[0] or 0) * (call[1] or 0) for call in routine.calls)
                hot = tallest > 1 and work * 50 > self.work and routine.expression[0] not in COSTS
                Nest(*given).emit(min(tallest, self.registers // 4) if hot else 1)
            header = f"internal void @routine{number}(ptr noalias %arena, ptr noalias %call)"
            parts.append(out.function(header + " noinline nounwind"))
        return parts

    def emit(
        self, out: Emitter, steady: bool, between: Callable[[Index], None] | None = None
    ) -> None:
        """Write the loop that makes the steady calls or the others, with `between(step)` first."""

        def step(i: str, call: str) -> tuple[str, list[str]]:
            if between:
                between(i)
            label = out.name()
            numbers = range(-1, len(self.routines))
            cases = " ".join(f"i32 {k}, label %{label}.{k}" for k in numbers)
            out.do(f"switch i32 {out.value(f'load i32, ptr {call}')}, label %{label}.no [{cases}]")
            out.begin(f"{label}.no")
            out.do("unreachable")
            lengths = []
            for k in numbers:
                out.begin(f"{label}.{k}")
                if k < 0:
                    length = _jump(out, call)
                else:
                    out.do(f"call void @routine{k}(ptr %arena, ptr {call})")
                    length = 4 + 4 * self._fixed[k].count(None)
                out.do(f"br label %{label}")
                lengths.append(f"[{length}, %{label}.{k}]")
            out.begin(label)
            call = out.offset(call, out.value(f"phi i64 {', '.join(lengths)}"))
            return out.value(f"icmp ne ptr {call}, {last}"), [str(out.add(i, 1)), call]

        first, last = (out.offset("@words", 4 * position) for position in self._scripts[steady])
        if len(set(self._scripts[steady])) > 1:
            out.repeat(step, ["0", first], ["i64", "ptr"])


def _work(statement: Statement) -> int:
    depth = statement.reads[-1].corner[0] // 2 if statement.op.endswith("product") else 0
    rows, columns = statement.extent
    return rows * columns * (depth + COSTS.get(statement.expression[0], 1)) + 8


def _jump(out: Emitter, call: str) -> Index:
    """The bytes to the next step: past the spare ones, if the flag is set in every lane."""
    flag = out.value(f"load {out.vector}, ptr {out.offset('%arena', out.word(call, 1))}")
    needed = out.any_lane(out.operation("eq", flag, out.constant(0.0)))
    return out.add(out.value(f"select i1 {needed}, i64 0, i64 {out.word(call, 2)}"), 12)


def _read_kinds(expression: Expression) -> dict[int, str]:
    op, *args = expression
    if op in ("pick", "gather"):
        return {args[0] + 1: "index" if op == "pick" else "load", args[0] + 2: "step"}
    if op in ("load", "table"):
        return {args[0]: op}
    if op == "constant":
        return {}
    return {k: kind for arg in args for k, kind in _read_kinds(arg).items()}


def _blob(name: str, code: str, values: Sequence[float]) -> str:
    data = struct.pack(f"<{len(values) + 1}{code}", *values, 0)
    text = "\\" + data.hex("\\")
    return f'@{name} = internal constant [{len(data)} x i8] c"{text}", align 8'
