"""NumPy's, PyTorch's and the Array API's names and keywords, as tables onto our functions."""

from collections.abc import Callable
from typing import Any

from xsolve.operations.cholesky import cholesky
from xsolve.operations.determinant import det, slogdet
from xsolve.operations.inverse import inv
from xsolve.operations.solve import solve
from xsolve.operations.triangular import solve_triangular

from . import entrywise, products, reductions, refusals, shapes

Function = Callable[..., Any]


def _from_either_side(function: Function, a: Any, b: Any, left: bool, **options: Any) -> Any:
    return function(a, b, **options) if left else function(a.T, b.T, **options).T


def _triangular(
    r: Any, a: Any, b: Any, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    options = {"lower": upper != left, "unit_diagonal": unitriangular}
    return _from_either_side(solve_triangular, r.lift(a), r.lift(b), left, **options)


def _cholesky_solve(r: Any, b: Any, factor: Any, upper: bool = False) -> Any:
    half = solve_triangular(r.lift(factor), b, lower=not upper, adjoint=upper)
    return solve_triangular(r.lift(factor), half, lower=not upper, adjoint=not upper)


def _logdet(r: Any, a: Any) -> Any:
    sign, size = slogdet(r.lift(a))
    return size + entrywise.FUNCTIONS["log"](r, sign)


_FUNCTIONS: dict[str, Function] = {
    **entrywise.FUNCTIONS,
    **reductions.FUNCTIONS,
    **shapes.FUNCTIONS,
    **products.FUNCTIONS,
    "solve": lambda r, a, b, left=True: _from_either_side(solve, r.lift(a), r.lift(b), left),
    "inv": lambda r, a: inv(r.lift(a)),
    "det": lambda r, a: det(r.lift(a)),
    "slogdet": lambda r, a: slogdet(r.lift(a)),
    "logdet": _logdet,
    "cholesky": lambda r, a, upper=False: cholesky(r.lift(a), upper=upper),
    "solve_triangular": _triangular,
    "cholesky_solve": _cholesky_solve,
}
_OTHER_NAMES = {
    "abs": "absolute fabs",
    "adjoint": "mH",
    "astype": "to type",
    "atan2": "arctan2",
    "bitwise_and": "and",
    "bitwise_invert": "invert bitwise_not",
    "bitwise_or": "or",
    "bitwise_xor": "xor",
    "broadcast_to": "expand",
    "clip": "clamp",
    "concat": "concatenate cat",
    "conj": "conjugate conj_physical",
    "diag": "diag_embed",
    "divide": "div true_divide truediv",
    "equal": "eq",
    "expand_dims": "unsqueeze",
    "flatten": "ravel",
    "greater": "gt",
    "greater_equal": "ge",
    "inv": "inverse",
    "less": "lt",
    "less_equal": "le",
    "matmul": "mm mv",
    "matrix_transpose": "mT",
    "multiply": "mul",
    "ndim": "dim",
    "negative": "neg",
    "not_equal": "ne",
    "positive": "clone copy contiguous resolve_conj",
    "pow": "power",
    "reshape": "view",
    "subtract": "sub",
    "transpose": "T t permute permute_dims",
    "unstack": "unbind",
}
_FUNCTIONS |= {
    other: _FUNCTIONS[name] for name, others in _OTHER_NAMES.items() for other in others.split()
}
_FUNCTIONS |= {"amax": _FUNCTIONS["max"], "amin": _FUNCTIONS["min"]}


def _positional_keepdim(function: Function) -> Function:
    return lambda r, x, axis=None, keepdims=False: function(r, x, axis, keepdims=keepdims)


_IN_TORCH: dict[str, Function] = {
    **{
        name: _positional_keepdim(_FUNCTIONS[name])
        for name in ("sum", "mean", "prod", "any", "all", "amax", "amin")
    },
    "max": reductions.torch_extreme("max"),
    "min": reductions.torch_extreme("min"),
    "transpose": shapes.swapaxes,
    "equal": lambda r, x, other: bool(r.lift(x)),
    "norm": lambda r, x, ord=None, axis=None, keepdims=False, p=None: (
        reductions.norm(r, x, ord, axis, keepdims)
        if p is None
        else reductions.vector_norm(r, x, p, axis, keepdims)
    ),
}
"""Where PyTorch means something else by the name."""
_KEYWORDS = {
    **dict.fromkeys(("k", "diagonal"), "offset"),
    **dict.fromkeys(("input", "a"), "x"),
    "dim": "axis",
    "dim1": "axis1",
    "dim2": "axis2",
    "keepdim": "keepdims",
    "a_min": "min",
    "a_max": "max",
    "newshape": "shape",
    "tensors": "parts",
}


def find(name: str, keywords: dict[str, Any], by_torch: bool) -> tuple[Function, dict[str, Any]]:
    """The function, which takes the recorder first, and its keywords."""
    function = (by_torch and _IN_TORCH.get(name)) or _FUNCTIONS.get(name) or refusals.unknown(name)
    return function, {_KEYWORDS.get(key, key): x for key, x in keywords.items() if x is not None}
