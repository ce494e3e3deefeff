"""What the files in `release/0.1.0/` were made from. Commit 61534d0 wrote them, once."""

import inspect

import numpy as np

import xsolve as xs
from xsolve_bench.cli import _parser

MATRIX = np.array([[[4.0, 1, 2], [1, 5, 3], [2, 3, 7]], [[9, 2, 1], [2, 3, 0], [1, 0, 2]]])
RIGHT_SIDE = np.arange(12.0).reshape(2, 3, 2)
FACTORS = {
    "doolittle": ("lu_factor", {}),
    "crout": ("lu_factor", {"method": "crout", "pivot": False}),
    "cholesky": ("cholesky_factor", {"upper": True}),
    "householder": ("qr_factor", {"pivot": True}),
    "givens": ("qr_factor", {"method": "givens", "schedule": "wavefront", "bandwidth": (2, 2)}),
    "gram-schmidt": ("qr_factor", {"method": "gram-schmidt"}),
}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Each public name with its parameters, and each flag of the benchmark."""
    found = {}
    for name in xs.__all__:
        thing = getattr(xs, name)
        if not inspect.isclass(thing):
            found[name] = parameters(thing)
        elif issubclass(thing, Exception):
            found[name] = [base.__name__ for base in thing.__mro__]
        else:
            members = [member for member in dir(thing) if not member.startswith("_")]
            for member in ["asarray", "to_numpy", "synchronize"] if name == "Backend" else members:
                value = getattr(thing, member)
                found[f"{name}.{member}"] = parameters(value) if callable(value) else "property"
    for action in _parser()._actions:
        choices = action.choices and list(action.choices)
        found[action.option_strings[-1]] = {"nargs": action.nargs, "choices": choices}
    for name in ("lstsq", "slogdet", "lu", "qr"):
        operands = (MATRIX, RIGHT_SIDE)[: 1 + (name == "lstsq")]
        found[f"{name}()"] = list(getattr(xs, name)(*operands)._fields)
    found["qr(pivot=True)"] = list(xs.qr(MATRIX, pivot=True)._fields)
    found["explain()"] = list(xs.explain(xs.inv, MATRIX)._fields)
    return found


def everything(a, b):
    """Every operation that an exported program could hold."""
    lu, qr, cholesky = xs.lu_factor(a), xs.qr_factor(a, pivot=True), xs.cholesky_factor(a)
    givens = xs.qr_factor(a, method="givens")
    return (
        *(xs.solve(a, b), xs.solve(a, b[..., 0], method="givens", vector=True), xs.solve(a[0], b)),
        xs.solve_triangular(a, b, lower=True, adjoint=True),
        *(*xs.lstsq(a[..., :2], b, rtol=1e-9), xs.inv(a, method="cholesky"), xs.pinv(a[:, :2])),
        *(xs.det(a), *xs.slogdet(a), xs.matrix_rank(a, scale=False), *xs.lu(a, method="crout")),
        *(*xs.qr(a[..., :2], mode="complete"), xs.cholesky(a, upper=True)),
        *(lu.solve(b, adjoint=True), lu.inv(), lu.det(), *lu.slogdet(), lu.rcond(), lu.info),
        *(lu.L, lu.U, lu.packed, lu.perm, cholesky.L, cholesky.solve(b), givens.packed),
        *(qr.Q, qr.R, qr.tau, qr.abs_det(), qr.apply_q(b), givens.solve(b)),
    )
