"""Random Array API programs give NumPy's values, unrolled and looped."""

import operator
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsolve as xs
from launching import compiled, launch
from matrices import normal
from xsolve.algorithms.vocabulary.loops import either
from xsolve.compiler.cpu.layouts import fitting
from xsolve.program.slots import Slot
from xsolve.program.tracer import Untraceable, trace


def any_block(pick, x, rows=None, columns=None):
    m, n = x.shape[-2:]
    rows, columns = rows or 1 + pick(m), columns or 1 + pick(n)
    top, left = pick(m - rows + 1), pick(n - columns + 1)
    return x[..., top : top + rows, left : left + columns]


def alike(pick, x, y):
    """Blocks of x and y that broadcast."""
    rows, columns = (min(pair) for pair in zip(x.shape[-2:], y.shape[-2:], strict=True))
    return any_block(pick, x, rows, columns), any_block(
        pick, y, rows if pick(4) else 1, columns if pick(4) else 1
    )


def size_of(xp, x):
    return xp.abs(xp.real(x)) + xp.abs(xp.imag(x))


def arithmetic(xp, pick, x, y):
    return [operator.add, operator.sub, operator.mul][pick(3)](*alike(pick, x, y))


def update(xp, pick, x, y):
    return x - any_block(pick, x, x.shape[-2], 1) * any_block(pick, x, 1, x.shape[-1]) * 0.25


def quotient(xp, pick, x, y):
    x, y = alike(pick, x, y)
    return y * (xp.real(x) / xp.sqrt(size_of(xp, y) + 1))


def choice(xp, pick, x, y):
    x, y = alike(pick, x, y)
    rows = xp.arange(0, x.shape[-2])[:, None]
    return xp.where((size_of(xp, x) < size_of(xp, y) * 1.37) | (rows == pick(3)), x, -xp.conj(y))


def joined(xp, pick, x, y):
    rows = min(x.shape[-2], y.shape[-2])
    pieces = [x if x.shape[-2] == rows else any_block(pick, x, rows), any_block(pick, y, rows)]
    pieces += [xp.zeros_like(pieces[0])] * pick(2)
    return xp.concat(pieces, axis=-1) if pick(2) else xp.concat([p.mT for p in pieces], axis=-2)


def reduced(xp, pick, x, y):
    axis = -1 - pick(2)
    total = xp.sum(x, axis=axis, keepdims=True)
    return total * xp.max(xp.real(x), axis=axis, keepdims=True) if pick(2) else x - total


def gathered(xp, pick, x, y):
    axis = -1 - pick(2)
    keys = x if pick(2) else x[..., :, :1] if axis == -2 else x[..., :1, :]
    # The ramp breaks ties, which rounding might otherwise decide.
    ramp = xp.astype(xp.arange(0, x.shape[axis])[:, None], xp.real(x).dtype) * 0.0137
    keys = xp.real(keys) + (ramp if axis == -2 else ramp.mT)
    return xp.take_along_axis(x, xp.argmax(keys, axis=axis, keepdims=True), axis=axis)


def shuffled(xp, pick, x, y):
    axis = -1 - pick(2)
    return xp.take(x, xp.asarray([pick(x.shape[axis]) for _ in range(1 + pick(5))]), axis=axis)


def along_the_diagonal(xp, pick, x, y):
    """One table serves as an index and as numbers."""
    k = min(x.shape[-2:])
    steps = xp.arange(0, k)[:, None]
    index = xp.reshape(steps, (1,) * (x.ndim - 2) + (k, 1))
    return xp.take_along_axis(x[..., :k, :], index, axis=-1) + xp.astype(steps, x.dtype)


def rarely(xp, pick, x, y):
    """A long computation that few matrices, or none, select."""
    usual, axes = (
        size_of(xp, any_block(pick, y, 1, 1)) < [2.0, 1e300][pick(2)],
        [-1 - pick(2) for _ in range(3)],
    )

    def other():
        return reduce(lambda z, axis: z - xp.sum(z, axis=axis, keepdims=True) * 0.25, axes, x)

    return either(xp, usual, x, other)


STEPS = [
    *(arithmetic, update, quotient, choice, joined, reduced, gathered, shuffled),
    *(along_the_diagonal, rarely),
    lambda xp, pick, x, y: any_block(pick, x),
    lambda xp, pick, x, y: x.mT,
    lambda xp, pick, x, y: x - xp.matmul(x, xp.matmul(x.mT, x) * 0.01),
    lambda xp, pick, x, y: xp.matmul(x.mT, any_block(pick, x, x.shape[-2])) * 0.125,
]


def program(seed, length):
    def function(xp, *operands):
        rng, values = np.random.default_rng(seed), list(operands)

        def pick(count):
            return int(rng.integers(count))

        for _ in range(length):
            x, y = values[-1 - pick(min(3, len(values)))], values[pick(len(values))]
            result = STEPS[pick(len(STEPS))](xp, pick, x, y)
            values.append(result[..., :9, :9])
        return values[-1], values[-2], values[pick(len(values))]

    return function


LAYOUTS = [
    lambda x: x,
    lambda x: np.broadcast_to(x[0], x.shape),
    lambda x: np.broadcast_to(x[0].T.copy().T, x.shape),
    lambda x: x.mT.copy().mT,
    lambda x: np.pad(x, ((0, 0), (0, 1), (1, 0)))[:, :-1, 1:],
    lambda x: x[::-1, ::-1],
    np.asfortranarray,
]
shapes = st.tuples(st.integers(1, 7), st.integers(1, 7))


def test_random_programs_agree_with_numpy(whole, monkeypatch):
    monkeypatch.setattr("xsolve.compiler.lowering.update_fusion._SHORTEST_SIDE", 3)

    @settings(max_examples=1500 if whole else 30)
    @given(st.integers(0, 2**32), st.integers(1, 14), shapes, shapes, st.sampled_from("dD"))
    def check(seed, length, first, second, code):
        rng, function = np.random.default_rng(seed), program(seed, length)
        operands = [normal(rng, 37, *shape, dtype=np.dtype(code).name) for shape in (first, second)]
        operands = [LAYOUTS[rng.integers(len(LAYOUTS))](x) for x in operands]
        expected = function(xs.get_backend("numpy").namespace, *operands)
        layouts = tuple(fitting(Slot(x.dtype.name, x.shape[1:]), *x.strides) for x in operands)
        for unroll in (True, False):
            kernel = compiled(
                f"random {seed} {length}", function, operands, unroll=unroll, layouts=layouts
            )
            for found, wanted in zip(
                launch(kernel, operands, layouts=layouts), expected, strict=True
            ):
                np.testing.assert_allclose(found, wanted, atol=1e-9 * (1 + abs(wanted).max()))

    check()


def test_one_index_takes_a_whole_column_of_a_join():
    def function(xp, x):
        return [xp.take(xp.concat([x, -x], axis=-1), xp.asarray([2]), axis=-1)]

    x = np.arange(6.0).reshape(1, 3, 2)
    assert launch(compiled("one index", function, [x]), [x])[0].tolist() == [[[0], [-2], [-4]]]


@pytest.mark.parametrize(
    "function",
    [
        lambda xp, x: xp.sort(x),
        lambda xp, x: x if x > 0 else -x,
        lambda xp, x: x[..., ::2, :],
        lambda xp, x: x[0],
        lambda xp, x: xp.sum(x, axis=0, keepdims=True),
        lambda xp, x: x + np.ones(2),
    ],
)
def test_the_tracer_refuses_what_it_does_not_cover(function):
    with pytest.raises(Untraceable):
        trace(function, [Slot("float64", (2, 2))])
