"""Payne and Hanek's reduction of a large angle by π/2, one lane at a time.

With x = M 2ᴱ for an integer M, only 192 bits of 2/π matter: those before them give whole turns.
"""

import math
import struct

from . import constants
from .emitter import Emitter, Index
from .lanes import Mask, Real

_WORDS = 20
_NAME = "@quarter_turns"
_RESULT = "{double, double}"


def where_large(large: Mask, x: Real, n: Real, r: Real) -> tuple[Real, Real]:
    """n and r, found again in the lanes where x is `large`. Others do not pay for it."""
    out = x.out

    def reduced(angle: str) -> list[str]:
        if out.bits == 32:
            angle = out.value(f"fpext float {angle} to double")
        both = out.value(f"call {_RESULT} {_NAME}(double {angle})")
        parts = [out.value(f"extractvalue {_RESULT} {both}, {k}") for k in (0, 1)]
        return [out.value(f"fptrunc double {z} to float") if out.bits == 32 else z for z in parts]

    def lane(k: Index, *vectors: str) -> list[str]:
        parts = reduced(out.value(f"extractelement {out.vector} {x.name}, i64 {k}"))
        return [
            out.value(f"insertelement {out.vector} {vector}, {out.scalar} {part}, i64 {k}")
            for vector, part in zip(vectors, parts, strict=True)
        ]

    def again() -> list[str]:
        usual = [n.name, r.name]
        found = reduced(x.name) if out.lanes == 1 else out.loop(out.lanes, lane, usual)
        return [
            out.operation("select", large.name, *pair) for pair in zip(found, usual, strict=True)
        ]

    count, rest = out.when(out.any_lane(large.name), again, [n.name, r.name])
    return Real(out, count), Real(out, rest)


def definitions(module: str) -> list[str]:
    """What the text of a module needs for `where_large`, if it used that."""
    if _NAME not in module:
        return []
    out = Emitter(64, 1)

    def integer(instruction: str, x: Index, y: Index, bits: int = 64) -> str:
        return out.value(f"{instruction} i{bits} {x}, {y}")

    def joined(high: str, low: str, shift: Index) -> str:
        return out.value(f"call i64 @llvm.fshl.i64(i64 {high}, i64 {low}, i64 {shift})")

    def product(word: str) -> str:
        factors = [out.value(f"zext i64 {z} to i128") for z in (mantissa, word)]
        return integer("mul", *factors, bits=128)  # type: ignore[arg-type, misc]

    bits = out.value("bitcast double %x to i64")
    mantissa = integer("or", integer("and", bits, (1 << 52) - 1), 1 << 52)
    # The table begins with a word of zeros. Any exponent at all stays inside it.
    first = integer("sub", integer("and", integer("lshr", bits, 52), 2047), 1013)
    first = out.value(f"select i1 {integer('icmp slt', first, 0)}, i64 0, i64 {first}")
    start = out.offset("@two_over_pi", out.times(integer("lshr", first, 6), 8))
    words = [out.value(f"load i64, ptr {out.offset(start, 8 * k)}") for k in range(4)]
    top, middle, bottom = (product(joined(*words[k : k + 2], first)) for k in range(3))  # type: ignore[call-arg]
    total = integer("add", integer("shl", top, 64, 128), integer("lshr", bottom, 64, 128), 128)
    total = integer("add", total, middle, 128)
    high, low = (
        out.value(f"trunc i128 {z} to i64") for z in (integer("lshr", total, 64, 128), total)
    )
    n = out.value(f"uitofp i64 {integer('lshr', integer('add', high, 1 << 61), 62)} to double")
    leading = Real(out, out.value(f"sitofp i64 {joined(high, low, 2)} to double"))
    rest = Real(out, out.value(f"uitofp i64 {integer('shl', low, 2)} to double"))
    r = rest.times_plus(2.0**-64, leading) * (math.pi * 2.0**-65)
    negative, both = Real(out, "%x") < 0, "poison"
    for k, part in enumerate((Real(out, n), r)):
        signed = negative.choose(-part, part).name
        both = out.value(f"insertvalue {_RESULT} {both}, double {signed}, {k}")

    digits = math.floor(2 ** (64 * (_WORDS - 1)) / constants.half_pi()).to_bytes(8 * _WORDS)
    table = ", ".join(f"i64 {word}" for word in struct.unpack(f">{_WORDS}q", digits))
    declarations = [line for line in out.declarations() if line not in module]
    return [
        f"@two_over_pi = internal constant [{_WORDS} x i64] [{table}]",
        out.function(f"internal {_RESULT} {_NAME}(double %x) nounwind", f"ret {_RESULT} {both}"),
        "declare i64 @llvm.fshl.i64(i64, i64, i64)",
        *declarations,
    ]
