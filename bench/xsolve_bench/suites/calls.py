"""A call of one of our functions, on arrays and on tensors, beside each peer that has it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch

import xsolve as xs

from .comparison import Comparison

_ANSWERS: dict[str, Callable[[Any], Any]] = {"lstsq": lambda x: x[0], "qr": lambda x: abs(x[1])}


def of(function: str, *operands: Any, note: str = "", **options: Any) -> Comparison:
    a, tensors = operands[0], list(map(torch.from_numpy, operands))
    peers: dict[str, Callable[[], Any]] = {}
    if function == "solve_triangular":
        unit = options.get("unit_diagonal", False)
        routine = partial(torch.linalg.solve_triangular, upper=False, unitriangular=unit)
        peers["torch"] = partial(routine, *tensors)
        if a.ndim == 2:
            peers["scipy"] = partial(scipy.linalg.solve_triangular, *operands, **options)
    else:
        peers["torch"] = partial(getattr(torch.linalg, function), *tensors)
        if function != "lstsq" or a.ndim == 2:
            peers["numpy"] = partial(getattr(np.linalg, function), *operands)
    sizes = "×".join(map(str, a.shape))
    if len(operands) > 1 and operands[1].shape[-1] > 1:
        sizes += f", {operands[1].shape[-1]} columns"
    words = function, options.get("method"), str(a.dtype), sizes, note
    ours = [partial(getattr(xs, function), *x, **options) for x in (operands, tensors)]
    answer = _ANSWERS.get(function, lambda x: x)
    return Comparison(" ".join(filter(None, words)), [*ours], peers, answer)
