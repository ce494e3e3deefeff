"""The eager engine: the algorithms, one array operation at a time, on the caller's own library."""

from collections.abc import Sequence

from xsolve.algorithms import blocked
from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.algorithms.setting import BLOCKED, PLAIN, Routines
from xsolve_backends import Backend

from .batches import spread
from .tasks import Task


def routines_for(task: Task) -> Routines:
    return PLAIN if 0 < task.size.steps <= blocked.PLAIN else BLOCKED


def run(
    backend: Backend, task: Task, operands: Sequence[Array], routines: Routines | None = None
) -> Results:
    xp = backend.namespace
    with backend.quiet():
        found = task.evaluate(xp, routines or routines_for(task), *spread(xp, operands))
        found = task.finished(xp, found)
    # These may be views of an operand, or one constant broadcast over the batch.
    shared = task.name in (".apply_q", ".q") or task.operation.light
    return tuple(
        backend.copy(backend.cast(x, dtype)) if shared or kind in ("index", "code") else x
        for x, dtype, (kind, _, _) in zip(
            found, task.dtypes(backend.index_dtype), task.kinds(), strict=True
        )
    )
