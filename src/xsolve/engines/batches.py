"""Moving right-hand sides between the batch and the columns."""

import math
from collections.abc import Callable, Sequence

from xsolve.algorithms.arrays import Array, Namespace, beside, filled
from xsolve.algorithms.problems import Results

from .tasks import Task

Runner = Callable[[Task, Sequence[Array]], Results]


def batch_of(operands: Sequence[Array]) -> tuple[int, ...]:
    """The batch of operands that have equally many axes, and broadcast."""
    batch = tuple(operands[0].shape[:-2])
    for x in operands[1:]:
        if x.shape[:-2] != batch:
            batch = tuple(m if n == 1 else n for m, n in zip(batch, x.shape, strict=False))
    return batch


def spread(xp: Namespace, operands: Sequence[Array]) -> list[Array]:
    batch = batch_of(operands)
    return [
        x if x.shape[:-2] == batch else xp.broadcast_to(x, (*batch, *x.shape[-2:]))
        for x in operands
    ]


def right_side_of(task: Task, operands: Sequence[Array]) -> int:
    return len(operands) - 1 - task.sourced


def shared_axes(task: Task, operands: Sequence[Array]) -> list[int]:
    """The axes of the batch along which one matrix meets several right-hand sides."""
    if not task.columnwise:
        return []
    a, b = operands[0], operands[right_side_of(task, operands)]
    return [axis for axis in range(a.ndim - 2) if a.shape[axis] == 1 and b.shape[axis] > 1]


def as_columns(xp: Namespace, run: Runner, task: Task, operands: Sequence[Array]) -> Results:
    """Run with all the right-hand sides of each matrix side by side, so it is factored once."""
    axes, at = shared_axes(task, operands), right_side_of(task, operands)
    b, batch = operands[at], batch_of(operands)
    others, rows = [axis for axis in range(len(batch)) if axis not in axes], len(batch)
    order = (*others, rows, *axes, rows + 1)
    sizes = [batch[axis] for axis in axes]
    width = math.prod(sizes) * b.shape[-1]
    narrow = [1 if axis in axes else size for axis, size in enumerate(b.shape[:-1])]
    folded = xp.reshape(xp.permute_dims(b, order), (*narrow, width))
    results = run(task.with_columns(width), [*operands[:at], folded, *operands[at + 1 :]])

    def unfolded(x: Array, kind: str) -> Array:
        if kind in ("code", "index"):
            return None if x is None else x + xp.zeros_like(xp.broadcast_to(x, (*batch, 1, 1)))
        x = xp.reshape(x, (*(batch[axis] for axis in others), x.shape[-2], *sizes, b.shape[-1]))
        return xp.permute_dims(x, tuple(order.index(axis) for axis in range(rows + 2)))

    return tuple(unfolded(x, kind) for x, (kind, _, _) in zip(results, task.kinds(), strict=True))


def in_blocks(
    xp: Namespace, run: Runner, task: Task, operands: Sequence[Array], width: int
) -> Results:
    """Run with the right-hand side cut into blocks of columns, along a new axis of the batch."""
    *matrix, b = operands
    k, count = b.shape[-1], -(-b.shape[-1] // width)
    if k % width:
        b = beside(xp, [b, filled(xp, b, b.shape[-2], -k % width)])
    blocks = xp.moveaxis(xp.reshape(b, (*b.shape[:-1], count, width)), -2, -3)
    results = run(task.with_columns(width), [*(x[..., None, :, :] for x in matrix), blocks])

    def joined(x: Array, kind: str) -> Array:
        if kind in ("code", "index"):
            return None if x is None else x[..., 0, :, :]
        x = xp.moveaxis(x, -3, -2)
        return xp.reshape(x, (*x.shape[:-2], count * width))[..., :k]

    return tuple(joined(x, kind) for x, (kind, _, _) in zip(results, task.kinds(), strict=True))
