"""Borrows PyTorch's OpenMP threads while they spin.

They spin for a while after each of PyTorch's operations, so threads of our own would have to fight
them for the cores. Otherwise they are left alone: woken, one may land on the caller's core, and the
two then spin through each other's time slices, for milliseconds at every call.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

_FORKED_WITHOUT_EXEC = 0x40
_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _Team(threading.local):
    """OpenMP gives each calling thread its own."""

    def __init__(self) -> None:
        self.clocks: list[int] = []
        """The CPU clocks of the threads that were last borrowed."""

    def is_idle(self) -> bool:
        """A thread's clock stands still if it sleeps, or waits for the core that we are on."""
        read = time.clock_gettime_ns
        try:
            return bool(self.clocks) and read(self.clocks[0]) == read(self.clocks[0])
        except OSError:  # The thread has ended. Borrowing finds its successor.
            return False


_team = _Team()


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
    if _team.is_idle():
        return False
    start, end = _runtime()
    clocks = _team.clocks = []

    def assist(_: object) -> None:
        clocks.append(time.pthread_getcpuclockid(threading.get_ident()))
        body()

    callback = _BODY(assist)
    try:
        start(callback, None, threads)
        body()
    except BaseException:
        stop()
        raise
    finally:
        end()
    return True
