"""All of `torch.linalg`. xsolve serves large batches of small matrices on the CPU."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch

from xsolve.fusion.fuse import fuse
from xsolve.operations import least_squares
from xsolve.operations import lu as lu_operations
from xsolve_backends.torch import modes

from . import common, serving
from .serving import TOO_SMALL, Served, unless

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_FEWEST_WITH_GRADIENTS = 4 * common.FEWEST_ENTRIES
_RESULTS = torch.return_types

__all__ = [name for name in dir(torch.linalg) if hasattr(modes.linalg, name) and name[0] != "_"]
__all__ += ["LinAlgError"]
LinAlgError = torch.linalg.LinAlgError
SERVED: dict[str, Served] = {}


def __getattr__(name: str) -> Any:
    return getattr(torch.linalg, name)


def _is_slight(args: tuple[Any, ...]) -> bool:
    if not args or type(args[0]) is not torch.Tensor or modes.is_traced():
        return False
    return bool(args[0].numel() < common.FEWEST_ENTRIES)


def _put(name: str, ours: Callable[..., Any]) -> Served:
    original = attrgetter(name)(torch)
    served = SERVED[f"torch.{name}"] = Served(f"torch.{name}", original, ours, _is_slight)
    modes.script_as(served, original)
    return served


def _serves(ours: Callable[..., Any]) -> Served:
    return _put(f"linalg.{ours.__name__}", ours)


def _admit(*tensors: Any, gradients: bool = True) -> None:
    """Without `gradients`, PyTorch has a convention for them that is not ours."""
    is_plain = all(map(modes.is_ordinary, tensors)) and not torch.overrides.has_torch_function(
        tensors
    )
    unless(not is_plain or modes.is_transformed(), "a subclass or a transform")
    unless(not all(x.is_cpu for x in tensors), "not on the CPU")
    unless({x.dtype for x in tensors} not in [{dtype} for dtype in _DTYPES], "another dtype")
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        unless(not gradients, "gradients")
        unless(tensors[0].numel() < _FEWEST_WITH_GRADIENTS and not serving.everything, TOO_SMALL)


def _no_failures(a: Any) -> Any:
    return torch.zeros(a.shape[:-2], dtype=torch.int32)


def _solve(A: Any, B: Any, *, left: bool = True) -> Any:
    _admit(A, B)
    vector = B.ndim == 1 or B.shape == A.shape[:-1]
    if left is True:
        return common.solve(A, B, vector)
    unless(left is not False or vector or min(A.ndim, B.ndim) < 2, "arguments that we do not take")
    return common.solve(A.mT, B.mT, False).mT


def _inv(A: Any) -> Any:
    _admit(A)
    return common.inv(A)


def _det(A: Any) -> Any:
    _admit(A)
    return common.det(A)


def _cholesky(input: Any, *, upper: bool = False) -> Any:
    _admit(input)
    _admit(input, gradients=not input.is_complex())
    return common.cholesky(input, upper)


solve, inv, det = _put("linalg.solve", _solve), _put("linalg.inv", _inv), _put("linalg.det", _det)
cholesky = _put("linalg.cholesky", _cholesky)


@_serves
def solve_ex(A: Any, B: Any, *, left: bool = True, check_errors: bool = False) -> Any:
    return _RESULTS.linalg_solve_ex((_solve(A, B, left=left), _no_failures(A)))


@_serves
def inv_ex(A: Any, *, check_errors: bool = False) -> Any:
    return _RESULTS.linalg_inv_ex((_inv(A), _no_failures(A)))


@_serves
def cholesky_ex(input: Any, *, upper: bool = False, check_errors: bool = False) -> Any:
    return _RESULTS.linalg_cholesky_ex((_cholesky(input, upper=upper), _no_failures(input)))


@_serves
def slogdet(A: Any) -> Any:
    _admit(A)
    return _RESULTS.linalg_slogdet(common.slogdet(A))


@_serves
def solve_triangular(
    input: Any, B: Any, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    _admit(input, B)
    unless(
        {type(upper), type(left)} != {bool} or min(input.ndim, B.ndim) < 2,
        "arguments that we do not take",
    )
    if left:
        return common.substitute(input, B, not upper, unitriangular)
    return common.substitute(input.mT, B.mT, upper, unitriangular).mT


@_serves
def qr(A: Any, mode: str = "reduced") -> Any:
    _admit(A, gradients=False)
    is_reduced = mode == "reduced" or (
        mode == "complete" and A.ndim > 1 and A.shape[-2] <= A.shape[-1]
    )
    unless(not is_reduced and mode != "r", "another mode")
    factors = common.qr(A)
    return _RESULTS.linalg_qr((factors.Q if is_reduced else A.new_empty(0), factors.R))


def _places(rows: Any) -> Any:
    """Step k exchanges row k with the place to which earlier steps have moved `rows[k]`."""
    places = []
    for k in range(rows.shape[-1]):
        places.append(rows[k])
        rows = torch.where(rows == k, rows[k], rows)
    return torch.stack(places) + 1


_swaps = fuse(_places, vectors=("rows",))


def _lu_factor(A: Any, *, pivot: bool = True) -> tuple[Any, Any]:
    _admit(A, gradients=False)
    unless(pivot is not True, "other options")
    common.worth(A, largest=32)
    factors = common.sound(lu_operations.lu_factor(A, check=False))
    return factors.packed, _swaps(factors.perm[..., : min(A.shape[-2:])].float()).int()


@_serves
def lu_factor(A: Any, *, pivot: bool = True) -> Any:
    return _RESULTS.linalg_lu_factor(_lu_factor(A, pivot=pivot))


@_serves
def lu_factor_ex(A: Any, *, pivot: bool = True, check_errors: bool = False) -> Any:
    return _RESULTS.linalg_lu_factor_ex((*_lu_factor(A, pivot=pivot), _no_failures(A)))


@_serves
def lstsq(input: Any, b: Any, rcond: Any = None, *, driver: str | None = None) -> Any:
    _admit(input, b, gradients=False)
    unless(driver not in (None, "gelsy", "gels"), "the driver returns singular values")
    vector = b.ndim == 1 or b.shape == input.shape[:-1]
    unless(b.ndim != input.ndim - vector, "arguments that we do not take")
    rule = common.clear_of(input, rcond, torch.finfo(input.dtype).eps)
    common.worth(input, b, vector)
    unless(input.shape[:-2] != b.shape[: input.ndim - 2], "batches that broadcast")
    x, residuals, rank = least_squares.lstsq(input, b, vector=vector, check=False, **rule)
    common.full(input, rank)
    none, is_plain = residuals.new_empty(0), driver == "gels"
    residuals = residuals[..., None] if vector else residuals
    residuals = residuals if is_plain and input.shape[-2] > input.shape[-1] else none
    return _RESULTS.linalg_lstsq(
        (x, residuals, rank.new_empty(0) if is_plain else rank, none.clone())
    )


def _rank_rule(a: Any, rtol: Any, *others: Any) -> dict[str, Any]:
    _admit(a, gradients=False)
    unless(any(x is not None and x is not False for x in others), "other options")
    return common.clear_of(a, rtol, torch.finfo(a.dtype).eps)


@_serves
def pinv(input: Any, *, atol: Any = None, rtol: Any = None, hermitian: bool = False) -> Any:
    common.full_rank(input, rule := _rank_rule(input, rtol, atol, hermitian))
    return least_squares.pinv(input, **rule)


@_serves
def matrix_rank(input: Any, *, atol: Any = None, rtol: Any = None, hermitian: bool = False) -> Any:
    return common.full_rank(input, _rank_rule(input, rtol, atol, hermitian))


def _logdet(input: Any) -> Any:
    _admit(input)
    sign, size = common.slogdet(input)
    return size + sign.log() if input.is_complex() else size.where(sign != -1, torch.nan)


def _cholesky_solve(input: Any, input2: Any, upper: bool = False) -> Any:
    _admit(input2, gradients=False)
    _admit(input, input2)
    unless(type(upper) is not bool, "arguments that we do not take")
    half = common.substitute(input2, input, not upper, adjoint=upper)
    return common.substitute(input2, half, not upper, adjoint=not upper)


def _cholesky_inverse(input: Any, upper: bool = False) -> Any:
    _admit(input, gradients=False)
    common.worth(input, largest=16)
    x = _cholesky_solve(torch.eye(input.shape[-1], dtype=input.dtype), input, upper)
    return (x + x.mH).div_(2)


for _ours in (_det, _logdet, _cholesky_solve, _cholesky_inverse, _inv):
    for _place in ("", "Tensor."):
        _put(_place + ("inverse" if _ours is _inv else _ours.__name__[1:]), _ours)
