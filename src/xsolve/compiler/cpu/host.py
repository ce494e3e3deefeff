"""Runs a CPU kernel over a batch in the caller's memory."""

import math
import threading
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..kernels import CpuKernel
from ..layout import Layout
from . import threads

# Work is in the kernel's own unit, about a cycle.
_WORTH_A_THREAD = 300_000
_LONGEST_CHUNK = 30_000_000
"""Ctrl-C is noticed between chunks."""
_CHUNKS_PER_THREAD = 4
_STAGED_BYTES = 1 << 19
_MOST_CODES = 1 << 17
"""A chunk writes its statuses to scratch memory, which this keeps in the cache."""
_ALIGNMENT = 128


class _Scratch(threading.local):
    size = 0
    address = 0

    def reserve(self, nbytes: int) -> int:
        if nbytes > self.size:
            self.memory = np.empty(nbytes + _ALIGNMENT, np.uint8)
            self.size, self.address = nbytes, -(-self.memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        return self.address

    def codes(self, start: int, count: int) -> Any:
        first = self.address - self.memory.ctypes.data + start
        return self.memory[first : first + 4 * count].view(np.int32).copy()


_scratch = _Scratch()


class HostLaunch:
    """A kernel bound to one layout, ready to run on any arrays that have it."""

    def __init__(self, kernel: CpuKernel, layout: Layout, lender: threads.Lender) -> None:
        self.kernel, self.layout, self.lender = kernel, layout, lender
        self.count = math.prod(layout.batch)
        self.staged = [
            k
            for k, slot in enumerate(kernel.inputs)
            if slot.numbers and not layout.is_packed(k, slot)
        ]
        self.strides = [strides[-3] for strides in layout.strides]
        self.strides += [slot.nbytes for slot in kernel.outputs]
        self.groups = -(-self.count // kernel.lanes)
        self.direct = not self.staged and self.groups * kernel.work < 2 * _WORTH_A_THREAD
        self.template = [self.count, 0] + [n for stride in self.strides for n in (0, stride)]

    def __call__(self, pointers: Sequence[int], owners: object) -> Any:
        """Run. `owners` keep the memory alive.

        A status need not be given a place. It is then returned, flat, unless it is all zero.
        """
        kernel, kept = self.kernel, len(pointers) < len(self.strides)
        arena = kernel.arena_bytes
        if self.direct:
            arguments = self.template.copy()
            arguments[1] = scratch = _scratch.reserve(arena + 4 * self.count)
            arguments[2::2] = [*pointers, scratch + arena] if kept else pointers
            flagged = kernel.call(kernel.pack(*arguments))
            return _scratch.codes(arena, self.count) if flagged and kept else None

        work = self.groups * kernel.work
        helpers = max(1, min(threads.count(), self.lender.most_threads(), work // _WORTH_A_THREAD))
        chunks = min(helpers * _CHUNKS_PER_THREAD, max(helpers, work // (4 * _WORTH_A_THREAD)))
        groups = -(-self.groups // max(chunks, work // _LONGEST_CHUNK))
        if self.staged:
            nbytes = sum(kernel.inputs[k].nbytes + 32 for k in self.staged)
            groups = min(groups, max(1, _STAGED_BYTES // (nbytes * kernel.lanes)))
        size = min(groups * kernel.lanes, _MOST_CODES)
        views = {k: self._view(k, pointers[k]) for k in self.staged}

        flagged: dict[int, Any] = {}

        def run(chunk: int, owners: object = owners) -> None:
            start, stop = chunk * size, min(self.count, (chunk + 1) * size)
            arguments = [stop - start, _scratch.reserve(arena + 4 * size * kept)]
            for pointer, stride in zip(pointers, self.strides, strict=False):
                arguments += [pointer + start * stride, stride]
            arguments += [arguments[1] + arena, 4] * kept
            copies = {k: self._stage(view, start, stop) for k, view in views.items()}
            for k, copy in copies.items():
                arguments[2 + 2 * k : 4 + 2 * k] = copy.ctypes.data, kernel.inputs[k].nbytes
            if kernel.call(kernel.pack(*arguments)) and kept:
                flagged[start] = _scratch.codes(arena, stop - start)

        threads.run(run, -(-self.count // size), helpers, self.lender)
        if not flagged:
            return None
        codes = np.zeros(self.count, np.int32)
        for start, found in flagged.items():
            codes[start : start + len(found)] = found
        return codes

    def _view(self, operand: int, pointer: int) -> Any:
        slot = self.kernel.inputs[operand]
        interface = {
            "version": 3,
            "data": (pointer, True),
            "typestr": np.dtype(slot.dtype).str,
            "shape": self.layout.batch + slot.shape,
            "strides": self.layout.strides[operand],
        }
        return np.asarray(SimpleNamespace(__array_interface__=interface))

    def _stage(self, view: Any, start: int, stop: int) -> Any:
        """A contiguous copy of one chunk of an operand that the kernel cannot read in place."""
        batch = self.layout.batch
        if len(batch) == 1:
            return np.ascontiguousarray(view[start:stop])
        return np.ascontiguousarray(view[np.unravel_index(np.arange(start, stop), batch)])
