"""The operands and results of a program, for one problem of a batch."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

Shape = tuple[int, int]
ITEM_SIZES = {
    "bool": 1,
    "int32": 4,
    "int64": 8,
    "float32": 4,
    "float64": 8,
    "complex64": 8,
    "complex128": 16,
}


class Slot(NamedTuple):
    """One operand or result of a kernel: a matrix for each member of the batch."""

    dtype: str
    shape: Shape

    @property
    def is_floating(self) -> bool:
        return self.dtype.startswith(("float", "complex"))

    @property
    def real_dtype(self) -> str:
        return {"complex64": "float32", "complex128": "float64"}.get(self.dtype, self.dtype)

    @property
    def components(self) -> int:
        return 2 if self.dtype.startswith("complex") else 1

    @property
    def numbers(self) -> int:
        """The real numbers or integers in one matrix."""
        return self.shape[0] * self.shape[1] * self.components

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * ITEM_SIZES[self.dtype]


def promoted(*dtypes: str) -> str:
    """Among the dtypes of one precision."""
    for family in ("complex", "float", "int64", "int32"):
        for dtype in dtypes:
            if dtype.startswith(family):
                return dtype
    return "bool"


def bits_of(slots: Sequence[Slot]) -> int:
    """The width of the reals that a program on these operands computes with."""
    return 32 if any(slot.real_dtype == "float32" for slot in slots) else 64


def broadcast(shapes: Iterable[Shape]) -> Shape:
    rows = columns = 1
    for height, width in shapes:
        if (height not in (1, rows) and rows != 1) or (width not in (1, columns) and columns != 1):
            raise ValueError(f"Shapes {(rows, columns)} and {(height, width)} do not broadcast.")
        rows, columns = rows if height == 1 else height, columns if width == 1 else width
    return rows, columns
