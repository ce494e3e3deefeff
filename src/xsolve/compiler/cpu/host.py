"""Runs a CPU kernel over a batch in the caller's memory."""

import ctypes
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels import CpuKernel
from ..layout import Layout
from . import groups, threads
from .placements import SHARED, Placement, fitting, packed

# Work is in the kernel's own unit, about a cycle.
_WORTH_A_THREAD = 300_000
_LONGEST_CHUNK = 30_000_000
"""Ctrl-C is noticed between chunks."""
_CHUNKS_PER_THREAD = 4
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

    def array(self, start: int, count: int, dtype: Any) -> Any:
        first = self.address - self.memory.ctypes.data + start
        return self.memory[first : first + count * np.dtype(dtype).itemsize].view(dtype)


scratch = _Scratch()


class HostLaunch:
    """A kernel bound to one layout, ready to run on any arrays that have it.

    The layout has the inputs, and then any outputs that are not packed.
    """

    def __init__(
        self,
        kernel: CpuKernel,
        layout: Layout,
        lender: threads.Lender,
        placed: Sequence[Placement | None] = (),
    ) -> None:
        self.kernel, self.lender, self.count = kernel, lender, math.prod(layout.batch)
        slots = kernel.inputs + kernel.outputs
        strides = [*layout.strides, *map(layout.packed, slots[len(layout.strides) :])]
        expected = [*placed, *[None] * len(slots)]
        in_place = [
            fitting(slot, *own[-3:]) == (placement or packed(slot))
            for slot, own, placement in zip(slots, strides, expected, strict=False)
        ]
        words = groups.layout_words(layout.batch, strides, in_place, SHARED not in placed)
        self._words = (ctypes.c_int64 * len(words))(*words)
        self.layout = ctypes.addressof(self._words)
        self.groups = -(-self.count // kernel.lanes)
        self.work = self.groups * kernel.work
        self.direct = self.work < 2 * _WORTH_A_THREAD and self.count <= _MOST_CODES

    def __call__(self, pointers: Sequence[int], owners: object) -> Any:
        """Run. `owners` keep the memory alive.

        A status has no pointer. It is returned, flat, unless it is all zero.
        """
        kernel = self.kernel
        if self.direct:
            return self._run(pointers, 0, self.count)
        work = self.work
        helpers = max(1, min(threads.count(), self.lender.most_threads(), work // _WORTH_A_THREAD))
        chunks = min(helpers * _CHUNKS_PER_THREAD, max(helpers, work // (4 * _WORTH_A_THREAD)))
        size = min(
            -(-self.groups // max(chunks, work // _LONGEST_CHUNK)) * kernel.lanes, _MOST_CODES
        )
        flagged: dict[int, Any] = {}

        def run(chunk: int, owners: object = owners) -> None:
            found = self._run(pointers, chunk * size, min(self.count, (chunk + 1) * size))
            if found is not None:
                flagged[chunk * size] = found

        threads.run(run, -(-self.count // size), helpers, self.lender)
        if not flagged:
            return None
        codes = np.zeros(self.count, np.int32)
        for start, found in flagged.items():
            codes[start : start + len(found)] = found
        return codes

    def _run(self, pointers: Sequence[int], first: int, last: int) -> Any:
        kernel = self.kernel
        arena = scratch.reserve(kernel.arena_bytes + 4 * (last - first))
        codes = arena + kernel.arena_bytes - 4 * first
        if kernel.call(kernel.pack(self.layout, first, last, arena, *pointers, codes)):
            return scratch.array(kernel.arena_bytes, last - first, np.int32).copy()
        return None
