"""Trusts an engine on a GPU only after it has agreed there with the eager engine."""

from collections.abc import Callable, Sequence

import numpy as np

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.algorithms.setting import Options
from xsolve_backends import Backend
from xsolve_backends.base import CudaBackend

from . import eager
from .tasks import Size, Task

_COUNT = 131
"""More than one block of threads, and not a whole number of them."""
_METHODS = {"fused": ("doolittle",), "native": ("doolittle", "cholesky", "householder")}

verdicts: dict[tuple[Backend, str], str | None] = {}
"""For each device and engine that has been tried: what went wrong, or None."""


class DeviceFailure(RuntimeError):
    """An engine does not work on a GPU."""


def _probe(backend: Backend, method: str, run: Callable[[Task, Sequence[Array]], Results]) -> None:
    shifts = np.linspace(0, 1, _COUNT, dtype=np.float32)[:, None, None]
    a = np.array([[1, 2, 0], [2, 9, 1], [0, 1, 4]], np.float32) + shifts * np.eye(3, dtype="f")
    b = np.arange(6, dtype=np.float32).reshape(3, 2) - shifts
    operands = backend.asarray(a), backend.asarray(b)
    task = Task("solve", Options(method, pivot=method == "doolittle"), Size(3, 3, 2), "float32")
    try:
        x, info = map(backend.to_numpy, run(task, operands))
    except (ImportError, AttributeError, TypeError) as error:
        raise DeviceFailure(f"a trial solve on {backend.device} failed: {error}") from error
    expected = backend.to_numpy(eager.run(backend, task, operands)[0])
    if info.any() or not np.allclose(x, expected, rtol=1e-3, atol=1e-3):
        raise DeviceFailure(f"a trial solve on {backend.device} gave a wrong answer")


def guarded(
    backend: Backend,
    engine: str,
    run: Callable[[Task, Sequence[Array]], Results],
    task: Task,
    operands: Sequence[Array],
    trial: Callable[[Task, Sequence[Array]], Results],
) -> Results:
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
        return run(task, operands)
    except DeviceFailure as failure:
        verdicts[backend, engine] = str(failure)
        raise
