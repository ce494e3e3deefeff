"""All of `numpy.linalg`. Calls on large batches of small matrices are served by xsolve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xsolve.operations import least_squares

from . import common
from .serving import Served, unless

_ORIGINALS = dict(vars(np.linalg))
_RESULTS: Any = vars(np.linalg)["_linalg"]
_EPS = float(np.finfo(float).eps)
_UNSET: Any = object()

__all__ = list(np.linalg.__all__)
SERVED: dict[str, Served] = {}


def __getattr__(name: str) -> Any:
    return getattr(np.linalg, name)


def _is_slight(args: tuple[Any, ...]) -> bool:
    return bool(args) and type(args[0]) is np.ndarray and args[0].size < common.FEWEST_ENTRIES


def _serves(ours: Callable[..., Any]) -> Served:
    name = f"numpy.linalg.{ours.__name__}"
    SERVED[name] = Served(name, _ORIGINALS[ours.__name__], ours, _is_slight)
    return SERVED[name]


def _doubled(*arrays: Any) -> tuple[Any, ...]:
    """NumPy computes in double precision, and rounds at the end. Returns that dtype first."""
    unless(any(type(x) is not np.ndarray for x in arrays), "an operand is no plain array")
    unless(any(x.dtype.char not in "fdFDil" for x in arrays), "another dtype")
    dtype = np.result_type(*(x.dtype if x.dtype.kind != "i" else float for x in arrays))
    working = np.result_type(dtype, float)
    return dtype, *(x.astype(working, copy=False) for x in arrays)


def _as(dtype: Any, x: Any) -> Any:
    dtype = dtype if x.dtype.kind == "c" else np.finfo(dtype).dtype
    return x.astype(dtype, order="C", copy=False)[()]


@_serves
def solve(a: Any, b: Any) -> Any:
    dtype, a, b = _doubled(a, b)
    return _as(dtype, common.solve(a, b, b.ndim == 1))


@_serves
def inv(a: Any) -> Any:
    dtype, a = _doubled(a)
    return _as(dtype, common.inv(a))


@_serves
def det(a: Any) -> Any:
    dtype, a = _doubled(a)
    return _as(dtype, common.det(a))


@_serves
def slogdet(a: Any) -> Any:
    dtype, a = _doubled(a)
    return _RESULTS.SlogdetResult(*(_as(dtype, x) for x in common.slogdet(a)))


@_serves
def cholesky(a: Any, /, *, upper: bool = False) -> Any:
    dtype, a = _doubled(a)
    return _as(dtype, common.cholesky(a, upper))


@_serves
def qr(a: Any, mode: str = "reduced") -> Any:
    dtype, a = _doubled(a)
    is_reduced = mode == "reduced" or (
        mode == "complete" and a.ndim > 1 and a.shape[-2] <= a.shape[-1]
    )
    unless(not is_reduced and mode != "r", "another mode")
    factors = common.qr(a)
    r = _as(dtype, factors.R)
    return _RESULTS.QRResult(_as(dtype, factors.Q), r) if is_reduced else r


@_serves
def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = _UNSET) -> Any:
    dtype, a = _doubled(a)
    unless(hermitian or (rcond is not None and rtol is not _UNSET), "other options")
    cutoff = rcond if rtol is _UNSET else rtol
    rule = common.clear_of(a, cutoff, float(np.finfo(dtype).eps) if rtol is None else 5 * _EPS)
    common.full_rank(a, rule)
    return _as(dtype, least_squares.pinv(a, **rule))


@_serves
def matrix_rank(A: Any, tol: Any = None, hermitian: bool = False, *, rtol: Any = None) -> Any:
    dtype, a = _doubled(A)
    unless(hermitian or tol is not None, "other options")
    return common.full_rank(a, common.clear_of(a, rtol, float(np.finfo(dtype).eps)))[()]
