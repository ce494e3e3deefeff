"""The fused engine on matrices too large for one kernel, by the methods that LAPACK lacks.

The program runs as on the eager engine, but its costly building blocks are kernels.
"""

from collections.abc import Sequence
from functools import partial

from xsolve.algorithms import gram_schmidt, householder
from xsolve.algorithms.drivers import blocked, pivoted
from xsolve.algorithms.drivers.setting import BLOCKED, Options, Routines
from xsolve.algorithms.vocabulary.arrays import Array, Namespace, Results, padded, unpermuted
from xsolve.algorithms.vocabulary.pivoting import parity
from xsolve.operation import Operation, Task, like
from xsolve_backends import Backend, get_backend
from xsolve_backends.base import CudaBackend

from . import eager, fused, gpu, native, probe
from .fused import Report
from .host import HostCall

_PANEL = Operation(
    "gram_schmidt_panel",
    lambda setting, a: gram_schmidt.factor(setting.xp, a, pivot=False)[:2],
    lambda options, a: [a, like(a, a.shape[1], a.shape[1])],
)
_REFLECTOR = Operation(
    "reflector",
    lambda setting, column: householder.reflector(setting.xp, column, bool(setting.options)),
    lambda options, x: [like(x, 1, 1), like(x, x.shape[0] - 1, 1), like(x, 1, 1)],
)
_REFLECT = Operation(
    "reflect_column",
    lambda setting, *operands: pivoted.reflect_column(setting.xp, *operands),
    lambda options, u, tau, column, size, *_: [tau, column, size],
)


def serves(backend: Backend, task: Task) -> bool:
    operation = task.operation
    if operation.composite or operation.light or operation.long or backend.memory is None:
        return False
    options: Options = task.options
    method, pivot = options.method, options.pivot
    if backend.memory == "cuda":
        return method == "givens" or (method == "householder" and pivot)
    return method == "givens" or (method == "gram-schmidt" and not pivot)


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


def _householder(
    backend: Backend, routines: Routines, xp: Namespace, a: Array, *, pivot: bool, lazy: bool
) -> tuple[Array, Array, Array, Array]:
    """On a GPU, whose vendor cannot pivot: two launches for each column, and no wait."""
    if not pivot or a.shape[-2] < 2:
        return routines.householder(xp, a, pivot=pivot, lazy=lazy)
    calls: dict[object, gpu.DeviceCall] = {}

    def run(task: Task, *operands: Array) -> Results:
        key = task, *map(backend.strides, operands)
        if key not in calls:
            calls[key] = gpu.DeviceCall(backend, task, operands)
        return calls[key](operands, Report.NEVER)

    tasks = Task(_REFLECTOR, lazy), Task(_REFLECT, None)
    packed, tau, perm = pivoted.factor(
        xp, backend.materialize(a), *(partial(run, x) for x in tasks)
    )
    return packed, tau, perm, parity(xp, a, perm)


class StagedCall:
    def __init__(self, backend: Backend, task: Task, operands: Sequence[Array]) -> None:
        self.backend, self.task, self.panel = backend, task, partial(_panel, {})
        self.has_vendor = bool(backend.vendor) and not probe.verdicts.get((backend, "native"))

    def __call__(self, operands: Sequence[Array], report: Report) -> Results:
        from .rotations import OnDevice, OnHost

        backend = self.backend
        if backend.memory == "cuda":
            assert isinstance(backend, CudaBackend)
            routines = native.routines_of(backend) if self.has_vendor else BLOCKED
            device, reflections = OnDevice(backend), partial(_householder, backend, routines)
            routines = routines._replace(
                givens=device.factor, rotate=device.rotate, householder=reflections
            )
            return eager.run(backend, self.task, operands, routines)
        # On the host, the many small steps between kernels are the quickest in NumPy.
        worker, host = get_backend("numpy"), OnHost(backend)
        routines = native.routines_of(worker)
        blocks = partial(
            blocked.gram_schmidt_factor, panel=self.panel, substitute=routines.substitute
        )
        routines = routines._replace(givens=host.factor, rotate=host.rotate, gram_schmidt=blocks)
        results = eager.run(worker, self.task, list(map(backend.to_numpy, operands)), routines)
        return tuple(map(backend.from_host, results))
