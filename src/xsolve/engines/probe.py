"""Trusts an engine on a GPU only after it has agreed there with the eager engine."""

from collections.abc import Callable, Sequence

import numpy as np

from xsolve.algorithms.drivers.factorizations import factorize
from xsolve.algorithms.drivers.setting import Options, Setting
from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.operation import Operation, Task
from xsolve_backends import Backend
from xsolve_backends.base import CudaBackend

from . import eager

_COUNT = 131
"""More than one block of threads, and not a whole number of them."""
_METHODS = {"fused": ("doolittle",), "native": ("doolittle", "cholesky", "householder")}

Trial = Callable[[Task, Sequence[Array]], Results]

verdicts: dict[tuple[Backend, str], str | None] = {}
"""For each device and engine that has been tried: what went wrong, or None."""


class DeviceFailure(RuntimeError):
    """An engine does not work on a GPU."""


def _solve(setting: Setting, a: Array, b: Array) -> Results:
    return (factorize(setting, a).solve(b),)


_TRIAL = Operation("trial", _solve, lambda options, a, b: [b])


def _probe(backend: Backend, method: str, run: Trial) -> None:
    shifts = np.linspace(0, 1, _COUNT, dtype=np.float32)[:, None, None]
    a = np.array([[1, 2, 0], [2, 9, 1], [0, 1, 4]], np.float32) + shifts * np.eye(3, dtype="f")
    b = np.arange(6, dtype=np.float32).reshape(3, 2) - shifts
    operands = backend.asarray(a), backend.asarray(b)
    task = Task(_TRIAL, Options(method, pivot=method == "doolittle"))
    try:
        x = backend.to_numpy(run(task, operands)[0])
    except (ImportError, AttributeError, TypeError) as error:
        raise DeviceFailure(f"a trial solve on {backend.device} failed: {error}") from error
    expected = backend.to_numpy(eager.run(backend, task, operands)[0])
    if not np.allclose(x, expected, rtol=1e-3, atol=1e-3):
        raise DeviceFailure(f"a trial solve on {backend.device} gave a wrong answer")


def guarded(backend: Backend, engine: str, trial: Trial, run: Callable[[], Results]) -> Results:
    """Run, after a first `trial`. A DeviceFailure bars the engine from the device for good."""
    assert isinstance(backend, CudaBackend)
    if cause := verdicts.get((backend, engine)):
        raise DeviceFailure(cause)
    try:
        # The trial reads its results, which a stream that is being captured cannot do.
        if (backend, engine) not in verdicts and not backend.capturing():
            for method in _METHODS[engine]:
                _probe(backend, method, trial)
            verdicts[backend, engine] = None
        return run()
    except DeviceFailure as failure:
        verdicts[backend, engine] = str(failure)
        raise
