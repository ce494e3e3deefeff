"""The time that a repeated call on a GPU spends in Python, against a driver that does nothing."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import xsolve as xs
from xsolve.compiler.cuda import launcher
from xsolve.engines import gpu, probe
from xsolve_backends import registry
from xsolve_backends.base import CudaBackend
from xsolve_backends.numpy import NumpyBackend

from .comparison import Comparison

_CALLS = (
    "cuInit cuDeviceGet cuDevicePrimaryCtxRetain cuCtxPushCurrent cuCtxPopCurrent cuModuleLoadData "
    "cuModuleGetFunction cuLaunchKernel CUstream"
)
_DRIVER = SimpleNamespace(
    CUresult=SimpleNamespace(CUDA_SUCCESS=0), **dict.fromkeys(_CALLS.split(), lambda *_: (0, 0))
)


class _Array(np.ndarray):
    """In host memory."""


class _Backend(NumpyBackend, CudaBackend):
    memory, ordinal = "cuda", 0  # type: ignore[assignment]

    def admit(self, x: Any) -> Any:
        return x

    @staticmethod
    def signature(x: Any) -> Any:
        return x.dtype, x.shape, x.strides

    def on_device(self) -> Any:
        return nullcontext()

    def stream(self) -> int:
        return 0

    def capturing(self) -> bool:
        return False


def comparisons() -> Iterator[Comparison]:
    backend = _Backend()
    registry.register(_Array, lambda x: backend)
    probe.verdicts[backend, "fused"] = None
    with (
        patch.object(launcher, "driver", lambda: _DRIVER),
        patch.object(gpu, "device", launcher.Device),
    ):
        for name, shapes in {
            "solve 4×4": ((256, 4, 4), (256, 4, 1)),
            "solve 4×4, one matrix for all": ((4, 4), (256, 4, 1)),
            "lstsq 32×16": ((256, 32, 16), (256, 32, 1)),
        }.items():
            operands = [np.ones(shape, "float32").view(_Array) for shape in shapes]
            call = partial(getattr(xs, name.split()[0]), *operands, check=False)
            yield Comparison(name, [call], {}, None)
