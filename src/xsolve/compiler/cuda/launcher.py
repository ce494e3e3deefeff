"""Loads PTX and launches it through the CUDA driver, for any library's arrays."""

import ctypes
import importlib
from collections.abc import Sequence
from typing import Any

from .. import llvm
from ..layout import Layout
from ..processor import THREADS_PER_BLOCK

_MOST_BLOCKS = 2**31 - 1


class DriverError(RuntimeError):
    """The driver is missing, or refused a call."""


def driver() -> Any:
    try:
        return importlib.import_module("cuda.bindings.driver")
    except ImportError as error:
        raise DriverError(
            f'the CUDA bindings are missing ({error}); pip install "xsolve[cuda]" adds them'
        ) from error


def _call(name: str, *arguments: Any) -> Any:
    """Call the driver, check its status, and return its result if it has one."""
    api = driver()
    try:
        status, *results = getattr(api, name)(*arguments)
    except (RuntimeError, OSError, TypeError, ValueError) as error:
        raise DriverError(f"{name} failed: {error}") from error
    if status != api.CUresult.CUDA_SUCCESS:
        raise DriverError(f"{name} returned {getattr(status, 'name', status)}")
    return results[0] if results else None


def parameters(layout: Layout, pointers: Sequence[int]) -> list[int]:
    """In the order that `cuda` describes. `pointers` are the inputs' and then the outputs'."""
    values = list(layout.batch[1:])
    for pointer, strides in zip(pointers, layout.strides, strict=False):
        values += [pointer, *strides]
    return [*values, *pointers[len(layout.strides) :]]


class Device:
    """A GPU's primary context, which is the one that CuPy and PyTorch use."""

    def __init__(self, ordinal: int) -> None:
        _call("cuInit", 0)
        self._context = _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", ordinal))
        # Modules are never unloaded: a stream or a captured graph may still refer to them.
        self._functions: dict[bytes, tuple[Any, Any]] = {}

    def _function(self, ptx: bytes) -> Any:
        if ptx not in self._functions:
            with llvm.lock:
                if ptx not in self._functions:
                    module = _call("cuModuleLoadData", ptx + b"\0")
                    self._functions[ptx] = module, _call("cuModuleGetFunction", module, b"kernel")
        return self._functions[ptx][1]

    def launch(self, ptx: bytes, count: int, values: Sequence[int], stream: int) -> None:
        """Queue one thread for each of `count` matrices. Nothing waits for them."""
        blocks = -(-count // THREADS_PER_BLOCK)
        if blocks > _MOST_BLOCKS:
            raise ValueError(f"A batch of {count:,} matrices is beyond one launch. Split it.")
        words = (ctypes.c_int64 * len(values))(*values)
        first = ctypes.addressof(words)
        addresses = (ctypes.c_void_p * len(values))(*range(first, first + 8 * len(values), 8))
        _call("cuCtxPushCurrent", self._context)
        try:
            function, shape = self._function(ptx), (blocks, 1, 1, THREADS_PER_BLOCK, 1, 1)
            queue = driver().CUstream(stream)
            _call("cuLaunchKernel", function, *shape, 0, queue, ctypes.addressof(addresses), 0)
        finally:
            _call("cuCtxPopCurrent")
