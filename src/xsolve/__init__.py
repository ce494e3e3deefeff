"""Direct solvers for batches of linear systems, on NumPy, PyTorch, CuPy and other libraries."""

from xsolve_backends import Backend, BackendUnavailableError, available_backends, get_backend

from .api.controls import clear_cache, explain, get_num_threads, set_num_threads
from .api.decompositions import (
    cholesky,
    cholesky_factor,
    givens_schedule,
    lu,
    lu_factor,
    qr,
    qr_factor,
)
from .api.errors import LinAlgError, NotPositiveDefiniteError, SingularMatrixError
from .api.factors import LU, QR, Cholesky
from .api.measures import det, matrix_rank, slogdet
from .api.solvers import inv, lstsq, pinv, solve, solve_triangular

__version__ = "0.1.0"

__all__ = [
    "LU",
    "QR",
    "Backend",
    "BackendUnavailableError",
    "Cholesky",
    "LinAlgError",
    "NotPositiveDefiniteError",
    "SingularMatrixError",
    "available_backends",
    "cholesky",
    "cholesky_factor",
    "clear_cache",
    "det",
    "explain",
    "get_backend",
    "get_num_threads",
    "givens_schedule",
    "inv",
    "lstsq",
    "lu",
    "lu_factor",
    "matrix_rank",
    "pinv",
    "qr",
    "qr_factor",
    "set_num_threads",
    "slogdet",
    "solve",
    "solve_triangular",
]

# Pickles and tracebacks name the public place, which outlives any move of the code.
for _public in (LU, QR, Cholesky, LinAlgError, NotPositiveDefiniteError, SingularMatrixError):
    _public.__module__ = __name__
