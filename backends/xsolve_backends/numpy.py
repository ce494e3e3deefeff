"""NumPy arrays, and everything that converts to one."""

import ctypes
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .base import ANY_NUMBER_OF_THREADS, Backend, BackendUnavailableError
from .protocols import Array, Vendor


class _Limit(threading.local):
    threads = ANY_NUMBER_OF_THREADS


_limit = _Limit()


@contextmanager
def single_threaded() -> Iterator[None]:
    """For callers that already run on every core."""
    before, _limit.threads = _limit.threads, 1
    try:
        yield
    finally:
        _limit.threads = before


def _pointer_reader() -> Callable[[Array], int]:
    """`x.ctypes.data` costs as much as a small solve. In CPython it follows the object's header."""
    read, header, probe = ctypes.c_size_t.from_address, object.__basicsize__, np.empty(1)
    if sys.implementation.name == "cpython" and read(id(probe) + header).value == probe.ctypes.data:
        return lambda x: read(id(x) + header).value
    return lambda x: x.ctypes.data


def _take_along_axis(x: Array, indices: Array, axis: int) -> Array:
    """NumPy's own fetches entry by entry, even where whole rows are taken."""
    if axis != -2 or indices.shape[-1] != 1 or indices.shape[:-2] != x.shape[:-2]:
        return np.take_along_axis(x, indices, axis)
    if x.ndim == 2:
        return x[indices[:, 0]]
    batch = (grid[..., None] for grid in np.indices(x.shape[:-2], sparse=True))
    return x[(*batch, indices[..., 0])]


def convert(x: Any) -> Array:
    """A list, a data frame or an array subclass as a plain array."""
    kind = type(x)
    if hasattr(x, "nnz") or hasattr(x, "todense"):
        raise TypeError(
            f"A {kind.__name__} is sparse, and xsolve takes dense arrays. "
            "Convert it with .toarray(), or use a sparse solver."
        )
    if kind.__name__.startswith("Masked") and np.ma.is_masked(x):
        raise ValueError(
            "The array has masked entries. Fill them with .filled(value), or drop their rows."
        )
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(
            "The nested sequence is ragged. Give all its rows the same length."
        ) from error
    if array.dtype.kind == "O" and kind.__module__.startswith("pandas"):
        dtypes = list(x.dtypes) if array.ndim > 1 else [x.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            array = x.to_numpy(dtype=float, na_value=np.nan)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


class NumpyBackend(Backend):
    memory = "host"

    def __init__(self) -> None:
        # NumPy 2 is its own Array API namespace. Wrapping it would import all of its submodules.
        super().__init__("numpy", np, "cpu")
        self.pointer = _pointer_reader()  # type: ignore[method-assign, assignment]
        self._names: dict[Any, str] = {}

    def to_numpy(self, x: Array) -> Any:
        return np.asarray(x)

    def admit(self, x: Any) -> Array:
        return x if type(x) is np.ndarray and x.dtype.isnative else convert(x)

    def dtype(self, name: str) -> Any:
        return np.dtype(name)

    def dtype_name(self, x: Array) -> str:
        if x.dtype not in self._names:
            if x.dtype.kind not in "biufc":
                return str(x.dtype.name)
            self._names[x.dtype] = x.dtype.name
        return self._names[x.dtype]

    def default_float(self) -> str:
        return "float64"

    @cached_property
    def index_dtype(self) -> str:
        return np.dtype(np.intp).name

    def cast(self, x: Array, name: str) -> Array:
        if self.dtype_name(x) == name:
            return x
        with self.quiet():
            return x.astype(self.dtype_named(name))

    def copy(self, x: Array) -> Array:
        return x.copy()

    def squeeze(self, x: Array, axes: tuple[int, ...]) -> Array:
        return x.squeeze(axes) if axes else x

    def assign(self, out: Array, x: Array) -> None:
        if not out.flags.writeable:
            raise ValueError("out is read-only. Pass a writable array, or leave out= away.")
        out[...] = x

    def any(self, info: Array) -> bool:
        return bool(np.count_nonzero(info))

    def replacements(self) -> dict[str, Any]:
        # The reductions are NumPy's own, without their wrappers in Python.
        return {
            "device": lambda x: None,
            "take_along_axis": _take_along_axis,
            "sum": partial(np.add.reduce, axis=None),
            "max": partial(np.maximum.reduce, axis=None),
            "all": partial(np.logical_and.reduce, axis=None),
            "any": partial(np.logical_or.reduce, axis=None),
            "broadcast_to": lambda x, shape: x if x.shape == shape else np.broadcast_to(x, shape),
            "finfo": cache(np.finfo),
        }

    @cached_property
    def vendor(self) -> Vendor | None:
        try:
            from .lapack.routines import Lapack
        except ImportError:
            return None
        return Lapack()

    @staticmethod
    def signature(x: Array) -> Hashable:
        return (x.dtype, x.shape, x.strides) if type(x) is np.ndarray else None

    def strides(self, x: Array) -> tuple[int, ...]:
        return x.strides  # type: ignore[no-any-return]

    def allocator(self, shape: tuple[int, ...], dtype: str) -> Callable[[], Array]:
        return partial(np.empty, shape, np.dtype(dtype))

    def most_threads(self) -> int:
        return _limit.threads


BACKEND = NumpyBackend()


def of(x: Array) -> Backend:
    return BACKEND


def named(device: Any) -> Backend:
    if device not in (None, "cpu"):
        raise BackendUnavailableError(f'NumPy has no device {device!r}. Use "cupy" or "torch".')
    return BACKEND
