"""Values of the emitted code with Python's operators, for writing formulas on numbers and bits."""

from __future__ import annotations

from collections.abc import Sequence

from .emitter import Emitter


class Mask:
    def __init__(self, out: Emitter, name: str) -> None:
        self.out, self.name = out, name

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.out, self.out.operation("and", self.name, other.name))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.out, self.out.operation("or", self.name, other.name))

    def __invert__(self) -> Mask:
        return Mask(self.out, self.out.operation("not", self.name))

    def choose(self, x: Real | float, y: Real | float) -> Real:
        names = (z.name if isinstance(z, Real) else self.out.constant(z) for z in (x, y))
        return Real(self.out, self.out.operation("select", self.name, *names))


class Bits:
    """An integer as wide as the reals."""

    def __init__(self, out: Emitter, name: str) -> None:
        self.out, self.name, self.kind = out, name, out.wide(f"i{out.bits}")

    def apply(self, instruction: str, other: Bits | int) -> Bits:
        out = self.out
        if isinstance(other, int):
            other = Bits(out, f"splat (i{out.bits} {other})" if out.lanes > 1 else str(other))
        return Bits(out, out.value(f"{instruction} {self.kind} {self.name}, {other.name}"))

    def has(self, bits: int) -> Mask:
        masked = self.apply("and", bits).name
        return Mask(self.out, self.out.value(f"icmp ne {self.kind} {masked}, zeroinitializer"))

    def as_real(self) -> Real:
        out = self.out
        return Real(out, out.value(f"bitcast {self.kind} {self.name} to {out.vector}"))


class Real:
    def __init__(self, out: Emitter, name: str) -> None:
        self.out, self.name = out, name

    def _apply(self, op: str, *args: Real | float) -> str:
        names = (x.name if isinstance(x, Real) else self.out.constant(x) for x in args)
        return self.out.operation(op, *names)

    def __add__(self, other: Real | float) -> Real:
        return Real(self.out, self._apply("add", self, other))

    def __sub__(self, other: Real | float) -> Real:
        return Real(self.out, self._apply("sub", self, other))

    def __rsub__(self, other: float) -> Real:
        return Real(self.out, self._apply("sub", other, self))

    def __mul__(self, other: Real | float) -> Real:
        return Real(self.out, self._apply("mul", self, other))

    def __truediv__(self, other: Real | float) -> Real:
        return Real(self.out, self._apply("div", self, other))

    def __neg__(self) -> Real:
        return Real(self.out, self._apply("neg", self))

    def __abs__(self) -> Real:
        return Real(self.out, self._apply("abs", self))

    def __lt__(self, other: Real | float) -> Mask:
        return Mask(self.out, self._apply("lt", self, other))

    def __gt__(self, other: Real | float) -> Mask:
        return Mask(self.out, self._apply("lt", other, self))

    def equals(self, other: Real | float) -> Mask:
        return Mask(self.out, self._apply("eq", self, other))

    def times_plus(self, factor: Real | float, term: Real | float) -> Real:
        """Rounded once where the processor can, and twice where it cannot."""
        return Real(self.out, self._apply("fma", self, factor, term))

    def signed_like(self, other: Real) -> Real:
        return Real(self.out, self._apply("copysign", self, other))

    def polynomial(self, coefficients: Sequence[float]) -> Real:
        """The coefficients begin with the constant one."""
        value = self.times_plus(coefficients[-1], coefficients[-2])
        for coefficient in reversed(coefficients[:-2]):
            value = value.times_plus(self, coefficient)
        return value

    def bits(self) -> Bits:
        out = self.out
        return Bits(
            out, out.value(f"bitcast {out.vector} {self.name} to {out.wide(f'i{out.bits}')}")
        )
