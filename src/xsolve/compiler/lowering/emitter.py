"""Writes LLVM IR as text, for values that hold one number for each lane."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

from ..tracing.graph import rounded

Index = int | str
"""A 64-bit integer, known now or the name of a value."""

# {0}, {1} and {2} are the arguments, {V} their type, {M} the type of a comparison.
_OPERATIONS = {
    "add": "fadd {V} {0}, {1}",
    "sub": "fsub {V} {0}, {1}",
    "mul": "fmul {V} {0}, {1}",
    "div": "fdiv {V} {0}, {1}",
    "neg": "fneg {V} {0}",
    "abs": "call {V} @llvm.fabs.{S}({V} {0})",
    "sqrt": "call {V} @llvm.sqrt.{S}({V} {0})",
    "copysign": "call {V} @llvm.copysign.{S}({V} {0}, {V} {1})",
    "fma": "call {V} @llvm.fmuladd.{S}({V} {0}, {V} {1}, {V} {2})",
    "lt": "fcmp olt {V} {0}, {1}",
    "le": "fcmp ole {V} {0}, {1}",
    "eq": "fcmp oeq {V} {0}, {1}",
    "ne": "fcmp une {V} {0}, {1}",
    "and": "and {M} {0}, {1}",
    "or": "or {M} {0}, {1}",
    "not": "icmp eq {M} {0}, zeroinitializer",
    "select": "select {M} {0}, {V} {1}, {V} {2}",
}


class Emitter:
    """The body of one function."""

    def __init__(self, bits: int, lanes: int) -> None:
        self.lines = ["entry:"]
        self.block = "entry"
        self._names = 0
        self.bits = bits
        self.use_lanes(lanes)

    def use_lanes(self, lanes: int) -> None:
        """For the values that are written from here on."""
        bits, self.lanes = self.bits, lanes
        self.scalar = "float" if bits == 32 else "double"
        self.vector, self.mask = self.wide(self.scalar), self.wide("i1")
        self.nbytes = lanes * bits // 8
        self._suffix = f"v{lanes}f{bits}" if lanes > 1 else f"f{bits}"
        self._templates = {
            op: text.format("{0}", "{1}", "{2}", V=self.vector, M=self.mask, S=self._suffix)
            for op, text in _OPERATIONS.items()
        }

    def wide(self, scalar: str) -> str:
        return f"<{self.lanes} x {scalar}>" if self.lanes > 1 else scalar

    def declarations(self) -> list[str]:
        v, suffix = self.vector, self._suffix
        return [
            f"declare {v} @llvm.fabs.{suffix}({v})",
            f"declare {v} @llvm.sqrt.{suffix}({v})",
            f"declare {v} @llvm.copysign.{suffix}({v}, {v})",
            f"declare {v} @llvm.fmuladd.{suffix}({v}, {v}, {v})",
        ]

    def function(self, header: str, ending: str = "ret void") -> str:
        return "\n".join([f"define {header} {{", *self.lines, ending, "}"])

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def value(self, text: str) -> str:
        self._names += 1
        self.lines.append(f"%v{self._names} = {text}")
        return f"%v{self._names}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def operation(self, op: str, *args: str) -> str:
        if op == "copy":
            return args[0]
        if op == "larger":
            return self.operation("select", self.operation("lt", args[1], args[0]), *args)
        return self.value(self._templates[op].format(*args))

    def constant(self, value: float) -> str:
        if isinstance(value, bool):
            text, scalar = str(value).lower(), "i1"
        else:
            value = rounded(value, self.bits)
            text, scalar = "0x" + struct.pack(">d", value).hex(), self.scalar
        return f"splat ({scalar} {text})" if self.lanes > 1 else text

    def shuffle(self, kind: str, x: str, y: str, picks: Sequence[int]) -> str:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return self.value(f"shufflevector {kind} {x}, {kind} {y}, <{len(picks)} x i32> <{mask}>")

    def splat(self, value: str, scalar: str) -> str:
        if self.lanes == 1:
            return value
        one = self.value(f"insertelement {self.wide(scalar)} poison, {scalar} {value}, i32 0")
        return self.shuffle(self.wide(scalar), one, "poison", [0] * self.lanes)

    def any_lane(self, mask: str) -> str:
        if self.lanes == 1:
            return mask
        bits = self.value(f"bitcast {self.mask} {mask} to i{self.lanes}")
        return self.value(f"icmp ne i{self.lanes} {bits}, 0")

    def collect(self, scalar: str, addresses: Sequence[str]) -> str:
        """Load one number for each lane, each from its own address."""
        items = [
            self.value(
                f"load {scalar}, ptr {address}, align {1 if self.lanes > 1 else self.bits // 8}"
            )
            for address in addresses
        ]
        kind, vector = self.wide(scalar), "poison"
        for lane, item in enumerate(items if self.lanes > 1 else ()):
            vector = self.value(f"insertelement {kind} {vector}, {scalar} {item}, i32 {lane}")
        return vector if self.lanes > 1 else items[0]

    def lane(self, vector: str, lane: int, scalar: str) -> str:
        if self.lanes == 1:
            return vector
        return self.value(f"extractelement {self.wide(scalar)} {vector}, i32 {lane}")

    def add(self, x: Index, y: Index) -> Index:
        if isinstance(x, int) and isinstance(y, int):
            return x + y
        return y if x == 0 else x if y == 0 else self.value(f"add nsw i64 {x}, {y}")

    def times(self, x: Index, y: Index) -> Index:
        if isinstance(x, int) and isinstance(y, int):
            return x * y
        if 0 in (x, y):
            return 0
        return y if x == 1 else x if y == 1 else self.value(f"mul nsw i64 {x}, {y}")

    def offset(self, pointer: str, nbytes: Index, space: str = "ptr") -> str:
        if nbytes == 0:
            return pointer
        return self.value(f"getelementptr i8, {space} {pointer}, i64 {nbytes}")

    def word(self, table: str, position: Index) -> str:
        """A 32-bit entry of a table, widened."""
        address = self.value(f"getelementptr i32, ptr {table}, i64 {position}")
        return self.value(f"sext i32 {self.value(f'load i32, ptr {address}')} to i64")

    def begin(self, label: str) -> None:
        self.do(f"{label}:")
        self.block = label

    def when(
        self, condition: str, body: Callable[[], Any], otherwise: Sequence[str] = ()
    ) -> list[str]:
        """Run `body` if the condition holds. Returns the lanes that it gave, or `otherwise`."""
        then, after, before = self.name(), self.name(), self.block
        self.do(f"br i1 {condition}, label %{then}, label %{after}")
        self.begin(then)
        found, last = body(), self.block
        self.do(f"br label %{after}")
        self.begin(after)
        return [
            self.value(f"phi {self.vector} [{found[k]}, %{last}], [{value}, %{before}]")
            for k, value in enumerate(otherwise)
        ]

    def repeat(
        self,
        body: Callable[..., tuple[str, Sequence[str]]],
        carried: Sequence[str],
        kinds: Sequence[str],
    ) -> Sequence[str]:
        """Run `body(*carried)`, which returns whether to run again, and the next `carried`."""
        label, before = self.name(), self.block
        self.do(f"br label %{label}")
        self.begin(label)
        head, names = len(self.lines), [f"%{label}.{k}" for k in range(len(carried))]
        again, updated = body(*names)
        self.lines[head:head] = [
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{self.block}]"
            for name, kind, first, later in zip(names, kinds, carried, updated, strict=True)
        ]
        self.do(f"br i1 {again}, label %{label}, label %{label}.end")
        self.begin(f"{label}.end")
        return updated

    def loop(
        self, count: Index, body: Callable[..., Sequence[str] | None], carried: Sequence[str] = ()
    ) -> Sequence[str]:
        """Run `body(i, *carried)`, which returns the next `carried`, for i below `count` ≥ 1."""
        if count == 1:
            return body(0, *carried) or ()

        def counted(i: str, *values: str) -> tuple[str, list[str]]:
            updated = body(i, *values) or ()
            following = self.value(f"add nsw i64 {i}, 1")
            return self.value(f"icmp ne i64 {following}, {count}"), [following, *updated]

        return self.repeat(counted, ["0", *carried], ["i64", *[self.vector] * len(carried)])[1:]
