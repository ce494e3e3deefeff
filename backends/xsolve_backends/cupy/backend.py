"""CuPy arrays."""

import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import cache, cached_property, partial
from typing import Any

import array_api_compat.cupy as xp
import cupy
import numpy as np

from ..base import Backend, BackendUnavailableError, CudaBackend
from ..products import LEADING_BITS, in_pieces
from ..protocols import Array, Vendor
from . import capture


def _leading(x: Array) -> Array:
    return (x.copy(order="C").view("int32") & LEADING_BITS).view(x.dtype)


class CupyBackend(CudaBackend):
    """CuPy computes on its current device, so all work is done with this one made current."""

    def __init__(self, ordinal: int) -> None:
        super().__init__("cupy", xp, cupy.cuda.Device(ordinal))
        # A ROCm build does not run PTX.
        self.memory = None if cupy.cuda.runtime.is_hip else "cuda"

    @property
    def ordinal(self) -> int:
        return int(self.device.id)

    def on_device(self) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(self.ordinal)  # type: ignore[no-any-return]

    def quiet(self) -> AbstractContextManager[Any]:
        return self.on_device()

    def stream(self) -> int:
        return int(cupy.cuda.get_current_stream(self.ordinal).ptr)

    def capturing(self) -> bool:
        with self.on_device():
            return bool(cupy.cuda.get_current_stream().is_capturing())

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        with self.on_device():
            return cupy.asarray(values, dtype=dtype)

    def to_numpy(self, x: Array) -> Any:
        return cupy.asnumpy(x)

    def synchronize(self) -> None:
        self.device.synchronize()

    def dtype(self, name: str) -> Any:
        return np.dtype(name)

    def dtype_name(self, x: Array) -> str:
        return str(x.dtype.name)

    def default_float(self) -> str:
        return "float64"

    @cached_property
    def index_dtype(self) -> str:
        return "int64"

    def cast(self, x: Array, name: str) -> Array:
        with self.on_device():
            return x.astype(name, copy=False)

    def copy(self, x: Array) -> Array:
        with self.on_device():
            return x.copy()

    def gather(self, x: Array, places: tuple[Any, ...]) -> Any:
        with self.on_device():
            return cupy.asnumpy(x[places])

    def assign(self, out: Array, x: Array) -> None:
        with self.on_device():
            out[...] = x

    def any(self, info: Array) -> bool | None:
        if self.capturing():
            return None
        with self.on_device():
            return bool(info.any())

    def replacements(self) -> dict[str, Any]:
        return {
            "device": lambda x: None,
            "concat": partial(capture.concat, cupy),
            "matmul": self._matmul,
        }

    def _matmul(self, a: Array, b: Array) -> Array:
        if self.capturing():
            return capture.matmul(a, b)
        if a.dtype.char in "fF" and os.environ.get("CUPY_TF32", "0") not in ("", "0"):
            return in_pieces(a, b, _leading)
        return a @ b

    def may_call_vendor(self) -> bool:
        """CuPy refuses cuBLAS and cuSOLVER during a capture."""
        return self.vendor is not None and not self.capturing()

    @cached_property
    def vendor(self) -> Vendor | None:
        try:
            from .linalg import CupyLinalg
        except ImportError:
            return None
        return CupyLinalg() if self.memory else None

    @staticmethod
    def signature(x: Array) -> Hashable:
        return x.dtype, x.shape, x.strides, x.device.id

    def pointer(self, x: Array) -> int:
        return int(x.data.ptr)

    def strides(self, x: Array) -> tuple[int, ...]:
        return tuple(x.strides)

    def materialize(self, x: Array) -> Array:
        # A misaligned access would poison the whole context.
        if any(n % x.dtype.alignment for n in (x.data.ptr, *x.strides)):
            raise ValueError("The CuPy array is not aligned to its dtype. Allocate it anew.")
        return x

    def allocator(self, shape: tuple[int, ...], dtype: str) -> Callable[[], Array]:
        return partial(cupy.empty, shape, dtype)


@cache
def on(ordinal: int) -> Backend:
    if not hasattr(cupy.ndarray, "mT"):
        raise BackendUnavailableError(
            f"xsolve needs CuPy 14 or later, and this is {cupy.__version__}. Upgrade it, with its "
            'extra for the CUDA libraries: pip install -U "cupy-cuda13x[ctk]" (or cupy-cuda12x).'
        )
    return CupyBackend(ordinal)


def of(x: Array) -> Backend:
    return on(x.device.id)


def named(device: Any) -> Backend:
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if device is None or device == "cuda":
            device = cupy.cuda.runtime.getDevice()
    except RuntimeError as error:
        raise BackendUnavailableError(
            f"CuPy is installed, but there is no GPU that it can use ({error})."
        ) from error
    ordinal = str(getattr(device, "id", device)).removeprefix("cuda:")
    if not ordinal.isdecimal() or int(ordinal) >= count:
        raise BackendUnavailableError(f"There is no GPU {device!r}: CuPy sees {count}.")
    return on(int(ordinal))
