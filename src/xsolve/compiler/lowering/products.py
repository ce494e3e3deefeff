"""The loops of a matrix product.

A tile of the result stays in registers through its whole sum, so each number that is loaded serves
several multiply-adds, and none waits for the one before.
"""

from collections.abc import Callable
from functools import cache, partial

from .emitter import Index
from .nests import Nest


class Product(Nest):
    def tile(self, tallest: int, widest: int, registers: int) -> None:
        height, width = (4, 4) if registers >= 32 else (4, 3) if registers >= 16 else (2, 2)
        if widest == 1 or tallest == 1:
            height = width = 4 if registers < 16 else 8

        def strip(rows: list[Index]) -> None:
            self.in_bunches(self.columns, min(width, widest), partial(self._tile, rows))

        self.in_bunches(self.rows, min(height, tallest), strip)

    def _tile(self, rows: list[Index], columns: list[Index]) -> None:
        out, first = self.out, len(self.reads) - 4
        self._hoisted, self._starts = {}, {}
        for i in rows:
            self._prepare(self.expression, i)
        starts = [
            self._value(self.expression, i, j, dict(self._hoisted)) for i in rows for j in columns
        ]
        left = [self._address("%arena", first, i, 0) for i in rows]
        right = [self._address("%arena", first + 2, 0, j) for j in columns]

        def factors(addresses: list[str], read: int, k: Index) -> list[Callable[[], str]]:
            along = out.times(k, self.reads[read + 1][1])
            return [cache(partial(load, read, address, along)) for address in addresses]

        def load(read: int, address: str, along: Index) -> str:
            return self._load(read, out.offset(address, along))

        def term(k: Index, *totals: str) -> list[str]:
            xs, ys = factors(left, first, k), factors(right, first + 2, k)
            pairs = zip(((x, y) for x in xs for y in ys), totals, strict=True)
            return [out.operation("fma", signed(x()), y(), total) for (x, y), total in pairs]

        signed = cache(partial(out.operation, "copy" if self.op == "product" else "neg"))
        totals = iter(out.loop(self.reads[first + 1][0], term, starts))
        start, outer, inner = self.target
        for i in rows:
            row = out.offset("%arena", out.add(start, out.times(i, outer)))
            for j in columns:
                out.do(
                    f"store {out.vector} {next(totals)}, ptr {out.offset(row, out.times(j, inner))}"
                )
