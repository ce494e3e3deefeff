"""Borrows PyTorch's OpenMP threads.

They spin for a while after each of PyTorch's operations, so threads of our own would have to fight
them for the cores.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

_FORKED_WITHOUT_EXEC = 0x40
_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _runtime() -> Any:
    """The entry to a parallel region, in whichever OpenMP library PyTorch is linked to."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = _BODY, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@cache
def _was_forked(process: int) -> bool:
    """Linux flags a process that forked and has not called exec. Elsewhere, assume the worst."""
    try:
        with open(f"/proc/{process}/stat") as status:
            return bool(int(status.read().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return True


def run(body: Callable[[], None], threads: int) -> bool:
    """Run `body` on so many threads at once, if they can be had."""
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    if _was_forked(os.getpid()) or threads != torch.get_num_threads() or _runtime() is None:
        return False
    _runtime()(_BODY(lambda _: body()), None, threads, 0)
    return True
