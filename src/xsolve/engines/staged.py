"""The fused engine on matrices too large for one kernel, by the methods that LAPACK lacks.

The program runs as on the eager engine, but its costly building blocks are kernels.
"""

from collections.abc import Sequence
from functools import partial

from xsolve.algorithms import gram_schmidt
from xsolve.algorithms.drivers import blocked
from xsolve.algorithms.drivers.setting import BLOCKED, Options, Routines
from xsolve.algorithms.vocabulary.arrays import Array, Namespace, Results, padded, unpermuted
from xsolve.operation import Operation, Task, like
from xsolve_backends import Backend, get_backend
from xsolve_backends.base import CudaBackend

from . import eager, fused, native
from .fused import Report
from .host import HostCall

_PANEL = Operation(
    "gram_schmidt_panel",
    lambda setting, a: gram_schmidt.factor(setting.xp, a, pivot=False)[:2],
    lambda options, a: [a, like(a, a.shape[1], a.shape[1])],
)


def serves(backend: Backend, task: Task) -> bool:
    operation = task.operation
    if operation.composite or operation.light or operation.long or backend.memory is None:
        return False
    method, pivot = task.options.method, task.options.pivot
    return method == "givens" or (
        method == "gram-schmidt" and not pivot and backend.memory == "host"
    )


def _panel(calls: dict[object, HostCall], xp: Namespace, a: Array, *, pivot: bool) -> Results:
    """Padding with zeros changes no result, and lets a few kernels serve every size."""
    m, n = a.shape[-2:]
    if m > fused.MOST_LENGTH:
        return gram_schmidt.factor(xp, a, pivot=False)
    whole = padded(
        xp, padded(xp, a.mT, blocked.NARROW_PANEL).mT, max(64, 1 << (m - 1).bit_length())
    )
    key = whole.shape, whole.strides, whole.dtype
    if key not in calls:
        calls[key] = HostCall(get_backend("numpy"), Task(_PANEL, Options()), [whole])
    q, r = calls[key]([whole], Report.NEVER)
    return q[..., :m, :n], r[..., :n, :n], unpermuted(xp, a, n)


class StagedCall:
    def __init__(self, backend: Backend, task: Task) -> None:
        from . import rotations

        self.backend, self.task = backend, task
        # On the host, the many small steps between kernels are the quickest in NumPy.
        self.worker = get_backend("numpy") if backend.memory == "host" else backend
        routines: Routines = native.routines_of(self.worker) if self.worker.vendor else BLOCKED
        on = (
            rotations.OnDevice(backend)
            if backend.memory == "cuda" and isinstance(backend, CudaBackend)
            else rotations.OnHost(backend)
        )
        self.routines = routines._replace(givens=on.factor, rotate=on.rotate)
        if backend.memory == "host":
            parts = {"panel": partial(_panel, {}), "substitute": routines.substitute}
            self.routines = self.routines._replace(
                gram_schmidt=partial(blocked.gram_schmidt_factor, **parts)
            )

    def __call__(self, operands: Sequence[Array], report: Report) -> Results:
        if self.worker is self.backend:
            return eager.run(self.backend, self.task, operands, self.routines)
        arrays = list(map(self.backend.to_numpy, operands))
        return tuple(
            map(self.backend.from_host, eager.run(self.worker, self.task, arrays, self.routines))
        )
