"""Products of vectors and matrices."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any

from . import reductions, refusals, shapes
from .symbols import Symbol

if TYPE_CHECKING:
    from .recorder import Recorder

Term = tuple[Symbol, str]
"""An operand of `einsum`, with a letter for each axis."""


def matmul(r: Recorder, x: Any, other: Any) -> Symbol:
    x, y = r.lift(x), r.lift(other)
    if not (x.ndim and y.ndim) or x.shape[-1] != y.shape[0]:
        refusals.mismatch("multiply", x, y)
    value = r.tape.matmul(x.value, y.value.mT if y.ndim == 1 else y.value)
    return r.wrap(value.mT if y.ndim == 1 else value, x.ndim + y.ndim - 2)


def dot(r: Recorder, x: Any, other: Any) -> Symbol:
    x, y = r.lift(x), r.lift(other)
    return matmul(r, x, y) if x.ndim and y.ndim else x * y


def vecdot(r: Recorder, x: Any, other: Any, axis: int = -1) -> Symbol:
    return reductions.total(r, r.lift(x).conj() * other, axis)


def outer(r: Recorder, x: Any, other: Any) -> Symbol:
    return shapes.reshape(r, x, -1, 1) * shapes.reshape(r, other, -1)  # type: ignore[no-any-return]


def cross(r: Recorder, x: Any, other: Any, axis: int | None = -1) -> Symbol:
    x, y = r.lift(x), r.lift(other)
    axis = x.shape.index(3) if axis is None and 3 in x.shape else -1 if axis is None else axis
    u, v = shapes.unstack(r, x, axis), shapes.unstack(r, y, axis)
    if len(u) != 3 or len(v) != 3:
        refusals.mismatch("take the cross product of", x, y)
    return shapes.stack(r, [u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3)], axis)


def trace(r: Recorder, x: Any, offset: int = 0) -> Symbol:
    return reductions.total(r, shapes.diagonal(r, x, offset))


def _arranged(r: Recorder, term: Term, letters: str) -> Symbol:
    """With its axes in this order, and one of length 1 for each letter that it lacks."""
    x, own = term
    x = x.T if own == letters[::-1] else x
    return shapes.reshape(r, x, [term[0].shape[own.index(c)] if c in own else 1 for c in letters])


def _summed(r: Recorder, term: Term, needed: str) -> Term:
    x, letters = term
    if len(letters) == 2 and letters[0] == letters[1]:
        x, letters = shapes.diagonal(r, x), letters[0]
    axes = tuple(k for k, letter in enumerate(letters) if letter not in needed)
    return reductions.total(r, x, axes) if axes else x, "".join(c for c in letters if c in needed)


def _contracted(r: Recorder, first: Term, second: Term, needed: str) -> Term | None:
    """None if it would need a third axis."""
    letters = "".join(dict.fromkeys(first[1] + second[1]))
    common = [c for c in first[1] if c in second[1]]
    if len(letters) <= 2:
        return _arranged(r, first, letters) * _arranged(r, second, letters), letters
    if len(letters) > 3 or len(common) != 1 or common[0] in needed:
        return None
    i, k = (own.replace(common[0], "") for _, own in (first, second))
    return matmul(r, _arranged(r, first, i + common[0]), _arranged(r, second, common[0] + k)), i + k


def einsum(r: Recorder, subscripts: str, *operands: Any, optimize: Any = None) -> Symbol:
    if len(operands) == 1 and isinstance(operands[0], list | tuple):
        operands = tuple(operands[0])
    left, arrow, result = subscripts.replace(" ", "").partition("->")
    symbols, given, terms, widest = [r.lift(x) for x in operands], left.split(","), [], 0
    for x, letters in zip(symbols, given, strict=False):
        spare = max(0, x.ndim - len(letters.replace("...", ""))) * ("..." in letters)
        terms.append((x, letters.replace("...", "01"[2 - spare :])))
        widest = max(widest, spare)
    if not arrow:
        result = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    result = result.replace("...", "01"[2 - widest :])
    if len(given) != len(symbols) or any(x.ndim != len(letters) for x, letters in terms):
        refusals.mismatch(f"apply {subscripts!r} to", *symbols)

    def needed(*but: int) -> str:
        return result + "".join(own for k, (_, own) in enumerate(terms) if k not in but)

    while True:
        terms = [_summed(r, term, needed(k)) for k, term in enumerate(terms)]
        if len(terms) == 1:
            return _arranged(r, terms[0], result)
        pairs = sorted(
            combinations(range(len(terms)), 2),
            key=lambda p: len({*terms[p[0]][1], *terms[p[1]][1]}),
        )
        for i, j in pairs:
            if found := _contracted(r, terms[i], terms[j], needed(i, j)):
                terms = [*(term for k, term in enumerate(terms) if k not in (i, j)), found]
                break
        else:
            refusals.third_axis()


FUNCTIONS: dict[str, Callable[..., Symbol]] = {
    **{f.__name__: f for f in (matmul, dot, vecdot, outer, cross, trace, einsum)},
    "vdot": lambda r, x, other: vecdot(r, shapes.reshape(r, x, -1), shapes.reshape(r, other, -1)),
}
