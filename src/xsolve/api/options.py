"""Checks each function's keyword arguments against one another and the matrix's shape."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xsolve.algorithms import schedules
from xsolve.algorithms.factorizations import METHODS, QR_METHODS
from xsolve.algorithms.setting import Options

Shape = tuple[int, int]
_LU_METHODS = ("lu", "doolittle", "crout")


def one_of(what: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(map(repr, known))
        raise ValueError(f"Unknown {what} {value!r} for this function. Choose among {listed}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def band_limits(bandwidth: Any) -> tuple[int, int] | None:
    if bandwidth is None:
        return None
    try:
        lower, upper = map(operator.index, bandwidth)
    except (TypeError, ValueError):
        lower = upper = -1
    if min(lower, upper) < 0:
        raise ValueError(
            f"bandwidth must be (lower, upper), two integers from 0 up, not {bandwidth!r}."
        )
    return lower, upper


def _method(
    shape: Shape, known: Sequence[str], method: Any, schedule: Any = None, bandwidth: Any = None
) -> Options:
    method = one_of("method", method, known).replace("lu", "doolittle")
    if method != "givens":
        if schedule is not None or bandwidth is not None:
            raise ValueError(
                'schedule and bandwidth are for Givens rotations. Pass method="givens" with them.'
            )
        return Options(method, pivot=method in _LU_METHODS)
    kind = "greedy" if schedule is None else one_of("schedule", schedule, schedules.KINDS)
    limits = band_limits(bandwidth)
    schedules.refuse_oversized(*shape, kind, limits)
    return Options(method, schedule=kind, bandwidth=limits)


def _pivoted(options: Options, pivot: Any) -> Options:
    if flag("pivot", pivot) and options.method == "givens":
        raise ValueError('Givens QR does not pivot. Use method="householder", or pivot=False.')
    return options._replace(pivot=bool(pivot))


def _ranked(options: Options, rtol: Any, scale: Any) -> Options:
    if rtol is not None and not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < math.inf):
        raise ValueError(f"rtol must be None or a finite number from 0 up, not {rtol!r}.")
    return options._replace(rtol=None if rtol is None else float(rtol), scale=flag("scale", scale))


def solve(shape: Shape, method: Any, schedule: Any = None, bandwidth: Any = None) -> Options:
    return _method(shape, ("lu", *METHODS), method, schedule, bandwidth)


def det(shape: Shape, method: Any) -> Options:
    if isinstance(method, str) and method == "gram-schmidt":
        raise ValueError(
            "Gram-Schmidt loses the determinant's sign. Use another method, or for its size "
            'qr_factor(a, method="gram-schmidt").abs_det(), the QR.abs_det() member.'
        )
    return _method(shape, [name for name in ("lu", *METHODS) if name != "gram-schmidt"], method)


def solve_triangular(shape: Shape, lower: Any, unit: Any, adjoint: Any) -> Options:
    return Options(
        lower=flag("lower", lower),
        unit=flag("unit_diagonal", unit),
        adjoint=flag("adjoint", adjoint),
    )


def lstsq(
    shape: Shape, method: Any, pivot: Any, rtol: Any, scale: Any, schedule: Any, bandwidth: Any
) -> Options:
    limits = band_limits(bandwidth)
    if shape[0] < shape[1] and isinstance(method, str) and method == "givens":
        _method(shape[::-1], tuple(QR_METHODS), method, schedule, limits and limits[::-1])
    options = _method(shape, tuple(QR_METHODS), method, schedule, limits)
    options = _pivoted(options, options.method != "givens" if pivot is None else pivot)
    if not options.pivot and (rtol is not None or not flag("scale", scale)):
        raise ValueError(
            "rtol and scale decide the rank, which only pivoting reveals. "
            "Leave them away, or use a method that pivots."
        )
    return _ranked(options, rtol, scale)


def pinv(shape: Shape, rtol: Any, scale: Any) -> Options:
    return _ranked(Options("householder", pivot=True), rtol, scale)


def lu(shape: Shape, method: Any, pivot: Any) -> Options:
    return _pivoted(_method(shape, _LU_METHODS, method), pivot)


def qr(
    shape: Shape, method: Any, pivot: Any, schedule: Any, bandwidth: Any, mode: Any = "reduced"
) -> Options:
    options = _pivoted(_method(shape, tuple(QR_METHODS), method, schedule, bandwidth), pivot)
    complete = one_of("mode", mode, ("reduced", "complete")) == "complete"
    if method == "gram-schmidt" and complete:
        raise ValueError('Gram-Schmidt has no complete mode. Use method="householder" or "givens".')
    if method == "gram-schmidt" and shape[0] < shape[1] and not options.pivot:
        raise ValueError(
            'Gram-Schmidt takes a wide matrix only with pivot=True. Or use method="householder".'
        )
    return options._replace(complete=complete)


def cholesky(shape: Shape, upper: Any) -> Options:
    return Options("cholesky", lower=not flag("upper", upper))


READERS: dict[str, Callable[..., Options]] = {
    "solve": solve,
    "inv": solve,
    "det": det,
    "slogdet": det,
    "solve_triangular": solve_triangular,
    "lstsq": lstsq,
    "pinv": pinv,
    "matrix_rank": pinv,
    "lu": lu,
    "lu_factor": lu,
    "qr": qr,
    "qr_factor": qr,
    "cholesky": cholesky,
    "cholesky_factor": cholesky,
}
