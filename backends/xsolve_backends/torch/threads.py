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
    """The start and end of a parallel region, in whichever OpenMP library PyTorch is linked to.

    `GOMP_parallel` would run the caller's share in a callback too, where ctypes swallows a Ctrl-C.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes = _BODY, ctypes.c_void_p, ctypes.c_uint
    start.restype = end.restype = None
    return start, end


@cache
def _was_forked(process: int) -> bool:
    """Linux flags a process that forked and has not called exec. Elsewhere, assume the worst."""
    try:
        with open(f"/proc/{process}/stat") as status:
            return bool(int(status.read().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return True


def run(body: Callable[[], None], stop: Callable[[], None], threads: int) -> bool:
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    if _was_forked(os.getpid()) or threads != torch.get_num_threads() or _runtime() is None:
        return False
    start, end = _runtime()
    callback = _BODY(lambda _: body())
    try:
        start(callback, None, threads)
        body()
    except BaseException:
        stop()
        raise
    finally:
        end()
    return True
