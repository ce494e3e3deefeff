"""Brings the caller's operands to one library, one dtype and equally many axes."""

from collections.abc import Sequence
from typing import Any

from xsolve.algorithms.arrays import Array
from xsolve_backends import Backend, backend_of, get_backend
from xsolve_backends.base import DTYPES

HALVES = ("float16", "bfloat16")
_BITS = {"float16": 16, "bfloat16": 16, "float32": 32, "complex64": 32, "complex32": 32}


def common_backend(operands: Sequence[Any]) -> Backend:
    first = None
    for backend in map(backend_of, operands):
        if first is None:
            first = backend
        elif backend is not None and backend is not first:
            if backend.name != first.name:
                names = first.name, backend.name
            else:
                names = f"{first.name} on {first.device}", f"{backend.name} on {backend.device}"
            raise TypeError(
                f"The operands are from {names[0]} and from {names[1]}. Move one of them to the "
                "other's library and device: xsolve moves nothing by itself."
            )
    return first or get_backend("numpy")


def _numeric(name: str) -> str:
    if name in DTYPES or name == "complex32":
        return name
    if name in ("float96", "float128", "complex192", "complex256"):
        raise TypeError(
            f"xsolve does not compute in extended precision ({name}). "
            "Convert to float64 or complex128."
        )
    what = "strings" if name.lower().startswith(("str", "bytes")) else f"{name} entries"
    raise TypeError(f"An operand holds {what}, not numbers. Convert it to a floating dtype.")


def _promoted(backend: Backend, fixed: list[str], adapting: list[str]) -> str:
    """The dtype of the result. Lists and integers take their precision from the others."""
    floating = [name for name in fixed if "float" in name or "complex" in name]
    floating = floating or [backend.default_float()]
    bits = max(_BITS.get(name, 64) for name in floating)
    if any(name.startswith("complex") for name in fixed + adapting):
        return "complex128" if bits == 64 else "complex64"
    if bits == 16 and len(set(floating)) == 1:
        return floating[0]
    return "float64" if bits == 64 else "float32"


def computed_in(dtype: str) -> str:
    return "float32" if dtype in HALVES else dtype


def admit(backend: Backend, operands: Sequence[Any], also: str | None) -> tuple[list[Array], str]:
    """The operands as arrays of the dtype to compute in, and the dtype of the result.

    `also` is the dtype of a matrix that has been factored.
    """
    host = get_backend("numpy")
    owners = [backend if backend_of(x) else host for x in operands]
    arrays = [owner.admit(x) for owner, x in zip(owners, operands, strict=True)]
    fixed, adapting = [also] if also else [], list[str]()
    for given, array, owner in zip(operands, arrays, owners, strict=True):
        is_list = isinstance(given, list | tuple | range)
        (adapting if is_list else fixed).append(_numeric(owner.dtype_name(array)))
    dtype = _promoted(backend, fixed, adapting)
    working = computed_in(dtype)
    cast = [owner.cast(array, working) for owner, array in zip(owners, arrays, strict=True)]
    return [
        x if owner is backend else backend.asarray(x) for owner, x in zip(owners, cast, strict=True)
    ], dtype


def require_matrix(function: str, a: Array, square: bool) -> None:
    shape = tuple(a.shape)
    if len(shape) < 2:
        raise ValueError(
            f"a has too few axes: its shape is {shape}, and {function} needs a matrix or a batch "
            "of them, (..., m, n). Reshape it."
        )
    if square and shape[-2] != shape[-1]:
        raise ValueError(
            f"{function} needs square matrices, and a has shape {shape}. Use lstsq, pinv or qr "
            "for a matrix that is not square."
        )


def _fits(a: Sequence[int], rows: int, b: Sequence[int]) -> bool:
    pairs = zip(reversed(a[:-2]), reversed(b[:-2]), strict=False)
    return b[-2] == rows and all(m == n or m == 1 or n == 1 for m, n in pairs)


def as_right_side(a: tuple[int, ...], rows: int, b: Array, vector: bool) -> tuple[Array, bool]:
    """`b` as matrices of `rows` rows for a matrix of shape `a`, and whether it held vectors."""
    shape = tuple(b.shape)
    if not shape:
        raise ValueError("b has too few axes: it is a scalar. Pass a vector or a matrix.")
    vector = vector or len(shape) == 1
    if _fits(a, rows, (*shape, 1) if vector else shape):
        return (b[..., None] if vector else b), vector
    if not vector and _fits(a, rows, (*shape, 1)):
        remedy = "To read b as a stack of vectors, pass vector=True."
    else:
        core = f"{rows}" if vector else f"{rows}, k"
        remedy = f"b needs the shape (..., {core}), with leading axes that broadcast against a's."
    raise ValueError(f"The shapes do not match: a is {a} and b is {shape}. {remedy}")


def aligned(operands: Sequence[Array]) -> list[Array]:
    """With leading axes of length 1 added, until all have equally many."""
    ndim = max(x.ndim for x in operands)
    return [x if x.ndim == ndim else x[(None,) * (ndim - x.ndim) + (...,)] for x in operands]
