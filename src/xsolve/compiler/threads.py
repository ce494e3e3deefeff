"""Runs the chunks of a batch on several threads. Kernels release the GIL."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Protocol

_chosen: int | None = None


class Lender(Protocol):
    """The library that owns the arrays, which may limit threads, or have its own."""

    def most_threads(self) -> int: ...

    def lend_threads(self, body: Callable[[], None], threads: int) -> bool: ...


def _default() -> int:
    for name in ("XSOLVE_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count() -> int:
    return _chosen or _default()


def choose(threads: int) -> None:
    global _chosen
    _chosen = threads


class _Job:
    """Chunks that threads claim one at a time.

    A helper reaches the arrays only through the job, which therefore keeps them alive even if the
    caller has been interrupted.
    """

    def __init__(self, work: Callable[[int], int], chunks: int) -> None:
        self.work: Callable[[int], int] | None = work
        self.unclaimed = iter(range(chunks))
        self.flag = 0
        self.error: BaseException | None = None
        self.busy: list[threading.Lock] = []

    def drain(self) -> None:
        for chunk in self.unclaimed:
            work = self.work
            if work is None:
                return
            if work(chunk):
                self.flag = 1

    def assist(self) -> None:
        done = threading.Lock()
        with done:
            self.busy.append(done)
            try:
                self.drain()
            except BaseException as error:
                self.error, self.work = error, None


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.helpers = 0

    def _serve(self) -> None:
        while True:
            self.jobs.get().assist()

    def offer(self, job: _Job, helpers: int) -> None:
        try:
            while self.helpers < helpers:
                threading.Thread(target=self._serve, name="xsolve", daemon=True).start()
                self.helpers += 1
        except RuntimeError:
            pass  # No thread can start, as at interpreter exit: the caller does the work.
        for _ in range(min(helpers, self.helpers)):
            self.jobs.put(job)


_pool = _Pool()


def _forget_pool() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)


def run(work: Callable[[int], int], chunks: int, threads: int, lender: Lender) -> int:
    """Call `work(chunk)` for every chunk, and return whether any call returned nonzero.

    The caller works too, and waits only for helpers that have begun.
    """
    job = _Job(work, chunks)
    try:
        threads = min(threads, chunks)
        if threads > 1 and not lender.lend_threads(job.assist, threads):
            _pool.offer(job, threads - 1)
        job.drain()
    except BaseException:
        job.work = None
        raise
    finally:
        for done in job.busy:
            with done:
                pass
        job.work = None
    if job.error:
        raise job.error
    return job.flag
