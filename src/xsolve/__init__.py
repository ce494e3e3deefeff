"""Direct solvers for batches of linear systems, on NumPy, PyTorch, CuPy and other libraries."""

import importlib as _importlib
import typing as _typing

from xsolve_backends import Backend, BackendUnavailableError, available_backends, get_backend
from xsolve_backends import registry as _registry

from .calls.computation import resolve as _resolve
from .calls.controls import clear_cache, explain, get_num_threads, set_num_threads
from .calls.errors import LinAlgError, LinAlgWarning, NotPositiveDefiniteError, SingularMatrixError
from .fusion import operation as _fused  # noqa: F401  # Exported programs name it.
from .operations.banded import solve_banded, solve_tridiagonal
from .operations.cholesky import Cholesky, cholesky, cholesky_factor, cholesky_update
from .operations.determinant import det, slogdet
from .operations.inverse import inv
from .operations.least_squares import lstsq, pinv
from .operations.lu import LU, lu, lu_factor
from .operations.qr import givens_schedule, qr
from .operations.qr_factors import QR, qr_factor
from .operations.rank import matrix_rank
from .operations.solve import solve
from .operations.triangular import solve_triangular

if _typing.TYPE_CHECKING:
    from .compat.accelerate import accelerate
    from .fusion.fuse import fuse

__version__ = "0.2.0"

__all__ = [
    "LU",
    "QR",
    "Backend",
    "BackendUnavailableError",
    "Cholesky",
    "LinAlgError",
    "LinAlgWarning",
    "NotPositiveDefiniteError",
    "SingularMatrixError",
    "accelerate",
    "available_backends",
    "cholesky",
    "cholesky_factor",
    "cholesky_update",
    "clear_cache",
    "det",
    "explain",
    "fuse",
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
    "solve_banded",
    "solve_triangular",
    "solve_tridiagonal",
]

# Pickles and tracebacks name the public place, which outlives any move of the code.
for _name in __all__:
    if isinstance(_public := globals().get(_name), type) and _public.__module__.startswith(
        "xsolve."
    ):
        _public.__module__ = __name__

_registry.introduce(_resolve, (LU, QR, Cholesky))


def __getattr__(name: str) -> object:
    """These two are imported when they are first used."""
    module = {"accelerate": ".compat.accelerate", "fuse": ".fusion.fuse"}.get(name)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(_importlib.import_module(module, __name__), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
