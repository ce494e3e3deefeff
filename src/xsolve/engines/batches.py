"""Batches that broadcast, and moving right-hand sides between the batch and the columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from xsolve.algorithms.vocabulary.arrays import Array, Namespace, Results, beside, filled
from xsolve.operation import Task, slots_of

Runner = Callable[[Sequence[Array]], Results]


def is_one(size: Any) -> bool:
    """A symbolic size is never 1, and asking it would tie a compiled graph to its value."""
    return type(size) is int and size == 1


def batch_of(operands: Sequence[Array]) -> tuple[int, ...]:
    """The batch of operands that have equally many axes, and broadcast."""
    batch = tuple(operands[0].shape[:-2])
    for x in operands[1:]:
        if x.shape[:-2] != batch:
            pairs = list(zip(batch, x.shape[:-2], strict=True))
            if not all(m == n or 1 in (m, n) for m, n in pairs):
                shapes = " and ".join(str(tuple(y.shape)) for y in operands)
                raise ValueError(f"The leading axes of {shapes} do not broadcast. Make them agree.")
            batch = tuple(m if n == 1 else n for m, n in pairs)
    return batch


def spread(xp: Namespace, operands: Sequence[Array]) -> list[Array]:
    batch = batch_of(operands)
    return [
        x if x.shape[:-2] == batch else xp.broadcast_to(x, (*batch, *x.shape[-2:]))
        for x in operands
    ]


def shared_axes(task: Task, operands: Sequence[Array]) -> list[int]:
    """The axes of the batch along which one matrix meets several right-hand sides."""
    at = task.right_side(len(operands))
    if at is None:
        return []
    return [
        axis
        for axis in range(operands[at].ndim - 2)
        if all(is_one(x.shape[axis]) != (k == at) for k, x in enumerate(operands))
    ]


def _with_right_side(task: Task, operands: Sequence[Array], b: Array) -> list[Array]:
    at = task.right_side(len(operands))
    return [b if k == at else x for k, x in enumerate(operands)]


def as_columns(xp: Namespace, run: Runner, task: Task, operands: Sequence[Array]) -> Results:
    """Run with all the right-hand sides of each matrix side by side, so it is factored once."""
    axes, b = shared_axes(task, operands), operands[task.right_side(len(operands)) or 0]
    rows = b.ndim - 2
    others = [axis for axis in range(rows) if axis not in axes]
    order = (*others, rows, *axes, rows + 1)
    sizes = [b.shape[axis] for axis in axes]
    narrow = [1 if axis in axes else size for axis, size in enumerate(b.shape[:-1])]
    folded = xp.reshape(xp.permute_dims(b, order), (*narrow, math.prod(sizes) * b.shape[-1]))

    def unfolded(x: Array, by_columns: bool) -> Array:
        if not by_columns:
            batch = [b.shape[axis] if axis in axes else x.shape[axis] for axis in range(rows)]
            return x + xp.zeros_like(xp.broadcast_to(x, (*batch, 1, 1)))
        x = xp.reshape(x, (*(x.shape[axis] for axis in others), x.shape[-2], *sizes, b.shape[-1]))
        return xp.permute_dims(x, tuple(order.index(axis) for axis in range(rows + 2)))

    results = run(_with_right_side(task, operands, folded))
    pairs = zip(results, task.results(slots_of(xp, operands)), strict=True)
    return tuple(x if x is None else unfolded(x, slot.is_floating) for x, slot in pairs)


def in_blocks(
    xp: Namespace, run: Runner, task: Task, operands: Sequence[Array], width: int
) -> Results:
    """Run with the right-hand side cut into blocks of columns, along a new axis of the batch."""
    b = operands[task.right_side(len(operands)) or 0]
    k, count = b.shape[-1], -(-b.shape[-1] // width)
    if k % width:
        b = beside(xp, [b, filled(xp, b, b.shape[-2], -k % width)])
    blocks = xp.moveaxis(xp.reshape(b, (*b.shape[:-1], count, width)), -2, -3)

    def joined(x: Array, by_columns: bool) -> Array:
        if not by_columns:
            return x[..., 0, :, :]
        x = xp.moveaxis(x, -3, -2)
        return xp.reshape(x, (*x.shape[:-2], count * width))[..., :k]

    results = run(_with_right_side(task, [x[..., None, :, :] for x in operands], blocks))
    pairs = zip(results, task.results(slots_of(xp, operands)), strict=True)
    return tuple(x if x is None else joined(x, slot.is_floating) for x, slot in pairs)
