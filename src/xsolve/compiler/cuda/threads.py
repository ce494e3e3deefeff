"""What every CUDA kernel has: 64-bit parameters, the first of which counts the work items."""

from collections.abc import Callable, Sequence

from ..lowering import turns
from ..lowering.emitter import Emitter
from ..processor import THREADS_PER_BLOCK

GLOBAL = "ptr addrspace(1)"
_REGISTERS = [f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "ntid", "tid")]


def thread_number(out: Emitter) -> str:
    block, width, thread = (
        out.value(f"zext i32 {out.value(f'call {x}')} to i64") for x in _REGISTERS
    )
    return str(out.add(out.times(block, width), thread))


def for_each_thread(out: Emitter, work: Callable[[str], None]) -> None:
    index = thread_number(out)
    out.when(out.value(f"icmp slt i64 {index}, %count"), lambda: work(index))


def module(out: Emitter, parameters: Sequence[str], definitions: Sequence[str] = ()) -> str:
    limits = f'"nvvm.maxntid"="{THREADS_PER_BLOCK}" "nvvm.minctasm"="1"'
    kernel = out.function(
        f"ptx_kernel void @kernel({', '.join(['i64 %count', *parameters])}) {limits}"
    )
    text = "\n".join(
        [kernel, *definitions, *out.declarations(), *(f"declare {x}" for x in _REGISTERS)]
    )
    return "\n".join([text, *turns.definitions(text)])
