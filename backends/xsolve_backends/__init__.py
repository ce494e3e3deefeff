"""What xsolve needs from each array library: namespace, device, memory, vendor routines, autograd.

No library is imported until one of its arrays is seen, or it is asked for by name.
"""

from .base import Backend, BackendUnavailableError
from .registry import available_backends, backend_of, get_backend

__all__ = ["Backend", "BackendUnavailableError", "available_backends", "backend_of", "get_backend"]
