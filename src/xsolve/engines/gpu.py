"""The fused engine on a CUDA device: one kernel for each call."""

import math
from collections.abc import Sequence
from functools import cache

from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.compiler import kernels
from xsolve.compiler.cuda import launcher
from xsolve.compiler.layout import Layout
from xsolve.operation import Task, slots_of
from xsolve_backends import Backend
from xsolve_backends.base import CudaBackend

from . import fused
from .batches import batch_of
from .fused import Report
from .probe import DeviceFailure

MOST_ENTRIES = 256
"""No larger problem can fit in registers, so none is traced to find out."""

device = cache(launcher.Device)


def _kernel(
    backend: Backend, task: Task, operands: Sequence[Array], layout: Layout | None = None
) -> kernels.CudaKernel:
    source = fused.source_of(task, slots_of(backend, operands))
    return kernels.cuda_kernel(source, len(layout.batch) if layout else 1)


def overflow(backend: Backend, task: Task, operands: Sequence[Array]) -> str | None:
    """Why one matrix is too much for one thread, if it is."""
    m, n, k, _ = task.size(slots_of(backend, operands))
    if max(m, n) * (min(m, n) + k) <= MOST_ENTRIES and _kernel(backend, task, operands).ptx:
        return None
    return f"this {m}×{n} problem does not fit in the registers of a GPU thread"


def missing() -> str | None:
    try:
        launcher.driver()
    except launcher.DriverError as error:
        return str(error)
    return None


def launch(backend: CudaBackend, ptx: bytes, count: int, values: Sequence[int]) -> None:
    try:
        device(backend.ordinal).launch(ptx, count, [count, *values], backend.stream())
    except launcher.DriverError as error:
        raise DeviceFailure(str(error)) from error


def run(backend: Backend, task: Task, operands: Sequence[Array], report: Report) -> Results:
    assert isinstance(backend, CudaBackend)
    with backend.on_device():
        layout, batch = fused.layout_of(backend, operands), batch_of(operands)
        kernel = _kernel(backend, task, operands, layout)
        lean = task.status and report is Report.NEVER
        slots = kernel.outputs[: len(kernel.outputs) - lean]
        results = [backend.allocator(batch + slot.shape, slot.dtype)() for slot in slots]
        pointers = [backend.pointer(x) for x in (*operands, *results)] + [0] * lean
        count = math.prod(batch)
        launch(backend, kernel.ptx, count, launcher.parameters(layout, pointers))
        return *results, *[None] * lean
