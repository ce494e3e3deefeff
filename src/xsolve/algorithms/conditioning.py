"""Whether the solution of a square system can be trusted, whatever the units of rows and columns.

A solver only asks whether a matrix is *suspect*: whether its pivots are so unequal that half the
digits may be lost. That costs almost nothing, and also holds for harmless matrices in odd units.
The second look here decides. It takes a few more solves, and tells two troubles apart:

- The matrix is singular to working precision. For near null vectors u and v, a change of eps in
  each entry moves vᴴ A u by up to eps·|v|ᵀ|A||u|, and that is about as much as it has.
- The matrix is sound, but its rows differ so much in scale that elimination chose bad pivots. The
  residual then exceeds what rounding explains (Oettli and Prager), and that excess spoils x.
"""

from collections.abc import Callable
from random import Random
from typing import NamedTuple, Protocol, Self

from .vocabulary.arithmetic import (
    divide,
    inner,
    largest,
    magnitude,
    nonzero,
    safe_range,
    squared,
    total,
)
from .vocabulary.arrays import (
    Array,
    Namespace,
    above,
    anywhere,
    counting,
    diagonal,
    filled,
    real_part,
    triangle,
)
from .vocabulary.failure import epsilon

SOUND, SINGULAR, INACCURATE = range(3)
_MOST_CHANGE = 1 / 8
"""Of vᴴ A u, beside itself. Exactly singular matrices reach 1, and few stay under a half."""
_ROUNDINGS = 256
"""A stable solve leaves a residual of fewer than so many, and n more."""
_MARGIN = 16
"""A suspect is cleared only by pivots so far above the level: two just above it may hide a zero."""
_ROUNDS = 2
_PERIOD = 251


def suspect_level(eps: float) -> float:
    """The size of a pivot, beside the largest entries of its factor, from which it is suspect.

    Single precision has no digits to spare: a level of √eps would suspect many ordinary matrices.
    """
    return 2.0**-14 if eps > 2.0**-30 else 2.0**-26


def has_small_pivot(xp: Namespace, pivots: Array, squares: Array) -> Array:
    """Beside the mean length of the rows of its triangle, whose `squares` are summed.

    A square that overflows or underflows errs towards suspicion.
    """
    level = suspect_level(epsilon(xp, pivots)) ** 2 / max(1, pivots.shape[-2])
    return xp.any(squared(xp, pivots) <= squares * level, axis=-2, keepdims=True)


def is_suspect_triangle(xp: Namespace, upper: Array) -> Array:
    """Only the upper triangle is read."""
    squares = total(xp, total(xp, squared(xp, triangle(xp, upper, lower=False)).mT).mT)
    return has_small_pivot(xp, diagonal(xp, upper), squares)


def is_suspect_at_unit_rows(xp: Namespace, packed: Array, squares: Array) -> Array:
    """For LU's factors, had each row of the matrix been divided by the root of its `squares`.

    The same pivots were then sound for that matrix, unless they are small or a factor grew. With
    large multipliers in L, a pivot that should vanish is spread over several that do not.
    """
    n = packed.shape[-1]
    least = float(xp.finfo(squares.dtype).smallest_normal) / epsilon(xp, squares)
    sizes, rows = xp.sqrt(squares + least), counting(xp, packed, 0, n)
    packed = xp.where(rows > rows.mT, packed * sizes.mT, packed) * (1 / sizes)
    grown = total(xp, total(xp, squared(xp, packed)).mT) + n
    return has_small_pivot(xp, diagonal(xp, packed), grown * _MARGIN**2) | (grown != grown)


def irregular(xp: Namespace, like: Array, n: int, seed: int = 0) -> Array:
    """A column of numbers from 1 to 2, to which no vector of small integers is orthogonal."""
    draw = Random(seed).randrange
    numbers = xp.asarray(
        [draw(2**20, 2**21) for _ in range(min(n, _PERIOD))], device=xp.device(like)
    )
    period = xp.astype(numbers[:, None], real_part(xp, like).dtype) * 2.0**-20
    return above(xp, [period] * -(-n // _PERIOD))[..., :n, :] if n > _PERIOD else period


class System(NamedTuple):
    """A square matrix A, by what it does. The flag of each function asks for Aᴴ instead."""

    solve: Callable[[Array, bool], Array]
    """NaN if elimination fails."""
    times: Callable[[Array, bool], Array]
    terms: Callable[[Array, bool], Array]
    """For x ≥ 0, the sum of the sizes of the terms of A x, as elimination rounds them."""
    eps: float
    """Of that rounding."""


class Matrix(Protocol):
    """Dense or banded."""

    def largest_in_rows(self) -> Array: ...

    def largest_in_columns(self) -> Array: ...

    def scaled(self, factors: Array, rows: bool) -> Self: ...

    def system(self) -> System: ...


def _direction(xp: Namespace, x: Array) -> Array:
    x = nonzero(xp, x)
    return divide(xp, x, magnitude(xp, x))


def _normalized(xp: Namespace, x: Array) -> Array:
    return x * (1 / largest(xp, magnitude(xp, x)))


def is_singular(xp: Namespace, system: System, like: Array) -> Array:
    """By inverse iteration from both sides. Each right-hand side takes the signs of the last
    solution, so that nothing cancels by chance, and the sizes of the terms, which undoes units.
    """
    n = like.shape[-2]
    r = weights = irregular(xp, like, n) + real_part(xp, filled(xp, like, n, 1))
    r = xp.astype(r, like.dtype)
    for done in range(_ROUNDS):
        v = _normalized(xp, system.solve(r, True))
        r = _direction(xp, v) * weights
        u = system.solve(r, False)
        if done < _ROUNDS - 1:
            r = _direction(xp, u) * system.terms(magnitude(xp, v), True)
            weights = system.terms(magnitude(xp, _normalized(xp, u)), False)
    rounding = total(xp, magnitude(xp, v) * system.terms(magnitude(xp, u), False))
    # Elimination also errs where A has zeros. The residual shows that.
    residual = magnitude(xp, inner(xp, v, r - system.times(u, False)))
    change = rounding * system.eps + residual
    return change >= _MOST_CHANGE * magnitude(xp, inner(xp, v, r))


def _spoils(xp: Namespace, error: Array, x: Array, eps: float, allowed: float) -> Array:
    """No error counts that an unsuspected matrix could have too."""
    most = largest(xp, magnitude(xp, x)) * max(eps / suspect_level(eps), allowed)
    return largest(xp, magnitude(xp, error)) > most


def _verdict(xp: Namespace, singular: Array, inaccurate: Array, x: Array) -> Array:
    sound = real_part(xp, filled(xp, x, 1, x.shape[-1], SOUND))
    return xp.where(singular, SINGULAR, xp.where(inaccurate, INACCURATE, sound))


def second_look(xp: Namespace, a: Matrix, b: Array, x: Array, allowed: float = 0) -> Array:
    """A verdict on each column of x, which is `allowed` some relative error. It equilibrates."""
    least, limit = float(xp.finfo(x.dtype).smallest_normal), safe_range(xp, x)

    def reciprocal(sizes: Array) -> Array:
        return 1 / xp.where(sizes > least, sizes, least)

    # Only extreme columns are scaled first, so that scaling the rows loses no entry to underflow.
    sizes = a.largest_in_columns()
    units = xp.where((sizes > limit) | (sizes < 1 / limit), reciprocal(sizes), 1.0)
    a = a.scaled(units, False)
    rows = reciprocal(a.largest_in_rows())
    a = a.scaled(rows, True)
    columns = reciprocal(a.largest_in_columns())
    system = a.scaled(columns, False).system()

    b, y = b * rows, divide(xp, divide(xp, x, units), columns)
    residual, terms = b - system.times(y, False), system.terms(magnitude(xp, y), False)
    explained = (terms + magnitude(xp, b)) * ((_ROUNDINGS + x.shape[-2]) * system.eps)
    error = system.solve(xp.where(magnitude(xp, residual) > explained, residual, 0), False)
    like = xp.astype(rows, x.dtype)
    failed = system.solve(filled(xp, like, like.shape[-2], 1, 1), False)
    singular = is_singular(xp, system, like) | anywhere(xp, failed != failed)
    return _verdict(xp, singular, _spoils(xp, error * columns * units, x, system.eps, allowed), x)


def second_look_at_factors(
    xp: Namespace, system: System, like: Array, b: Array, x: Array, allowed: float
) -> Array:
    """The same where only the factors are left. The residual is then known by its bound alone."""
    n, terms = x.shape[-2], system.terms(magnitude(xp, x), False)
    # The product of the factors with x, stirred so that it does not cancel, stands for |A||x|.
    stirred = system.times(x * irregular(xp, x, n), False)
    has_grown = terms > (magnitude(xp, stirred) + magnitude(xp, b)) * (_ROUNDINGS + n)
    bound = xp.where(has_grown, terms * (irregular(xp, x, n, 1) * system.eps / 4), 0)
    error = system.solve(xp.astype(bound, x.dtype), False)
    return _verdict(
        xp, is_singular(xp, system, like), _spoils(xp, error, x, system.eps, allowed), x
    )
