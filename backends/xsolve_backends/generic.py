"""Any other library that follows the Array API standard. It runs on the eager engine."""

from functools import lru_cache
from typing import Any

import array_api_compat

from .base import Backend
from .protocols import Array


@lru_cache(maxsize=64)
def on(xp: Any, device: Any) -> Backend:
    return Backend(xp.__name__, xp, device)


def of(x: Array) -> Backend:
    return on(array_api_compat.array_namespace(x), array_api_compat.device(x))
