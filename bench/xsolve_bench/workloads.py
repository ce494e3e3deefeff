"""The problems that are timed, and how wrong an answer to each is."""

from typing import Any, NamedTuple

import numpy as np

OPERATIONS = (
    "solve",
    "inv",
    "det",
    "cholesky",
    "qr",
    "lu_factor",
    "qr_factor",
    "lstsq",
    "backward",
)
"""`backward` is `solve` and its gradients, on tensors."""
WRONG = 30.0
"""LAPACK's threshold for a residual in units of rounding error."""
_MOST_CHECKED_ENTRIES = 8_000_000


class Cell(NamedTuple):
    """One problem, which every contender gets with the same numbers."""

    operation: str
    dtype: str
    m: int
    n: int
    batch: int
    device: str
    definite: bool = False
    bandwidth: tuple[int, int] | None = None

    def operands(self) -> tuple[Any, ...]:
        rng, batch = np.random.default_rng(0), (self.batch,) * (self.batch > 1)

        def draw(columns: int) -> Any:
            real = np.finfo(self.dtype).dtype
            x = rng.standard_normal((*batch, self.m, columns), real)
            return x + 1j * rng.standard_normal(x.shape, real) if "complex" in self.dtype else x

        a = draw(self.n)
        if self.definite:
            a = a @ a.conj().mT + self.n * np.eye(self.n, dtype=a.dtype)
        elif self.operation == "det":
            a /= self.n**0.5 / 1.6  # Determinants near 1 at any size.
        if self.bandwidth:
            a = np.tril(np.triu(a, -self.bandwidth[0]), self.bandwidth[1])
            a += 4 * self.n**0.5 * np.eye(self.m, self.n, dtype=a.dtype)
        elif self.dtype in ("float32", "complex64") and self.m == self.n and not self.definite:
            # Among a million random matrices a few are singular to single precision.
            ill = np.linalg.slogdet(a).logabsdet
            a[ill < np.median(ill) - 6] = np.eye(self.n)
        return (a, draw(1)) if self.operation in ("solve", "lstsq", "backward") else (a,)


def _norm(x: Any) -> Any:
    return np.abs(x).sum(-2).max(-1)


def _ratios(operation: str, a: Any, b: Any, x: Any, y: Any) -> Any:
    m, n = a.shape[-2:]
    if operation == "solve":
        return _norm(b - a @ x) / _norm(a) / _norm(x)
    if operation == "backward":  # The gradient of the sum of x with respect to b.
        return _norm(1 - a.conj().mT @ x) / _norm(a.mT) / _norm(x)
    if operation == "inv":
        return _norm(np.eye(n) - a @ x) / _norm(a) / _norm(x) / n
    if operation == "cholesky":
        return _norm(x @ x.conj().mT - a) / _norm(a) / n
    if operation == "qr":
        lost = _norm(x.conj().mT @ x - np.eye(x.shape[-1])) / np.linalg.cond(y, 1) if m >= n else 0
        return np.maximum(_norm(x @ y - a) / _norm(a), lost) / m
    if operation == "qr_factor":
        r = np.triu(x[..., :n, :])
        return _norm(r.conj().mT @ r - a.conj().mT @ a) / _norm(a) / _norm(a.mT) / m
    if operation == "lu_factor":  # The column sums of L U do not depend on the order of the rows.
        product = (np.tril(x, -1) + np.eye(n)) @ np.triu(x)
        return _norm(product.sum(-2, keepdims=True) - a.sum(-2, keepdims=True)) / _norm(a) / n
    if operation == "lstsq":
        size = _norm(a) * (_norm(b) + _norm(a) * _norm(x)) * max(m, n)
        return _norm(a.conj().mT @ (b - a @ x)) / size
    return np.abs(x[..., 0, 0] / np.linalg.det(a) - 1) / np.linalg.cond(a, 1) / n


def residual(cell: Cell, operands: tuple[Any, ...], results: list[Any]) -> float:
    """The worst backward error, in units of rounding error; NaN if a result is not finite.

    A very large batch is checked at evenly spaced matrices.
    """
    step = -(-cell.batch * cell.m * cell.n // _MOST_CHECKED_ENTRIES)
    wide = "complex128" if "complex" in cell.dtype else "float64"
    if cell.operation == "det":
        results = [np.asarray(results[0])[..., None, None]]
    arrays = [operands[0], operands[-1], results[0], results[-1]]
    arrays = [(x[::step] if cell.batch > 1 else x).astype(wide) for x in arrays]
    with np.errstate(all="ignore"):
        return float(np.max(_ratios(cell.operation, *arrays)) / (np.finfo(cell.dtype).eps / 2))
