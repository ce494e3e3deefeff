"""Finds the kernel for a function: in memory, on disk, or by compiling it.

The tracer, the lowerings and the disk cache are imported when needed, so importing is quick.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from . import llvm
from .processor import GPU, Processor
from .slots import Slot

if TYPE_CHECKING:
    from .cache import Entry
    from .cpu.placements import Placement
    from .lowering.sweeps import Swept
    from .tracing.trace import Program

MOST_IN_MEMORY = 512
T = TypeVar("T")


class Source(NamedTuple):
    """What to compile. `name` must tell `function` from every other, in any process."""

    name: str
    function: Callable[..., Sequence[Any]]
    inputs: tuple[Slot, ...]
    bits: int
    status: bool
    """Whether the last output is a 1×1 code, zero for success."""

    @property
    def key(self) -> str:
        return repr((self.name, self.inputs, self.bits, self.status))

    def trace(self) -> Program:
        from .tracing.trace import trace

        return trace(self.function, self.inputs, self.bits)


def _outputs(facts: dict[str, Any]) -> tuple[Slot, ...]:
    return tuple(Slot(dtype, (m, n)) for dtype, (m, n) in facts["outputs"])


class CudaKernel(NamedTuple):
    outputs: tuple[Slot, ...]
    ptx: bytes
    """Empty if the program does not fit in a thread's registers."""


class Code:
    """A function in executable memory that takes its arguments as one buffer."""

    def __init__(self, code: bytes) -> None:
        self._loaded = llvm.Loaded(code, "kernel")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p)(self._loaded.address)


class CpuKernel(Code):
    def __init__(self, source: Source, facts: dict[str, Any], code: bytes) -> None:
        super().__init__(code)
        self.inputs, self.status = source.inputs, source.status
        self.outputs = _outputs(facts)
        self.lanes: int = facts["lanes"]
        self.arena_bytes: int = facts["arena_bytes"]
        self.work: int = facts["work"]


class SweepKernel(Code):
    def __init__(self, facts: dict[str, Any], code: bytes) -> None:
        super().__init__(code)
        self.fixed_bytes: int = facts["fixed_bytes"]
        self.step_bytes: int = facts["step_bytes"]
        self.step_work: int = facts["step_work"]


_in_memory: dict[str, Any] = {}


def remembered(key: str, make: Callable[[], T]) -> T:
    """Make a thing once, however many threads ask. The oldest things make room for new ones."""
    found: T | None = _in_memory.get(key)
    if found is None:
        with llvm.lock:
            found = _in_memory.get(key)
            if found is None:
                found = _in_memory[key] = make()
                while len(_in_memory) > MOST_IN_MEMORY:
                    del _in_memory[next(iter(_in_memory))]
    return found


def stored(key: str, build: Callable[[], Entry]) -> Entry:
    from . import cache

    key += llvm.version()
    entry = cache.read(key)
    if entry is None:
        entry = build()
        cache.write(key, entry)
    return entry


def cpu_kernel(
    source: Source,
    processor: Processor | None = None,
    unroll: bool | None = None,
    placed: tuple[Placement | None, ...] = (),
) -> CpuKernel:
    """The kernel for this machine, or for a `processor` whose instructions it can run."""

    def make() -> CpuKernel:
        target = processor or llvm.host()

        def build() -> Entry:
            from .cpu import module

            program = source.trace()
            facts = module.lower(program, target, source.status, unroll, placed)._asdict()
            code = llvm.translate(facts.pop("text"), target)
            return facts | {"outputs": program.outputs}, code

        return CpuKernel(source, *stored(f"{source.key}{target}{unroll}{placed}", build))

    return remembered(f"{source.key}{processor}{unroll}{placed}", make)


def cuda_kernel(source: Source, axes: int) -> CudaKernel:
    """The kernel for a batch with so many axes."""
    key = f"{source.key}{GPU}{axes}"

    def build() -> Entry:
        from .cuda import module

        program, ptx = source.trace(), b""
        if flat := module.fit(program):
            text = module.lower(program, flat, source.status, axes)
            ptx = llvm.translate(text, GPU, assembly=True, level=2)
        return {"outputs": program.outputs}, ptx

    def make() -> CudaKernel:
        facts, ptx = stored(key, build)
        return CudaKernel(_outputs(facts), ptx)

    return remembered(key, make)


def _swept(source: Source) -> Swept:
    from .lowering.sweeps import Swept
    from .tracing import sweeps

    return Swept(sweeps.trace(source.function, source.inputs, source.bits), len(source.inputs))


def cpu_sweep_kernel(source: Source, lanes: int) -> SweepKernel:
    """For a source whose inputs are long. See `tracing.sweeps`."""
    key = f"sweeps{source.key}{lanes}"

    def build() -> Entry:
        from .cpu import sweeps

        text, fixed, each = sweeps.lower(swept := _swept(source), llvm.host(), lanes)
        facts = {"fixed_bytes": fixed, "step_bytes": each, "step_work": swept.work}
        return facts, llvm.translate(text, llvm.host())

    return remembered(key, lambda: SweepKernel(*stored(f"{key}{llvm.host()}", build)))


def cpu_pair_kernel(make: Source, apply: Source) -> Code:
    key = f"pairs{make.key}{apply.key}"

    def build() -> Entry:
        from .cpu import pairs

        return {}, llvm.translate(
            pairs.lower(make.trace(), apply.trace(), llvm.host()), llvm.host()
        )

    return remembered(key, lambda: Code(stored(f"{key}{llvm.host()}", build)[1]))


def cuda_pair_kernel(source: Source) -> bytes:
    key = f"pairs{source.key}{GPU}"

    def build() -> Entry:
        from .cuda import pairs

        return {}, llvm.translate(pairs.lower(source.trace()), GPU, assembly=True, level=2)

    return remembered(key, lambda: stored(key, build)[1])


def clear() -> None:
    from . import cache

    with llvm.lock:
        _in_memory.clear()
        cache.clear()
