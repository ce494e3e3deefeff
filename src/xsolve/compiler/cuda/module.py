"""The CUDA target: the unrolled lowering with one lane, which is one matrix for each thread.

The kernel's parameters, all 64 bits wide, are the number of matrices; the sizes of the batch's axes
but the first; for each input its pointer and its strides in bytes (one for each axis of the batch,
then rows and columns); and for each output its pointer. Outputs are contiguous. The pointer of a
status output may be null.
"""

from ..lowering import turns, unrolled
from ..lowering.emitter import Emitter, Index
from ..processor import THREADS_PER_BLOCK
from ..slots import ITEM_SIZES, Slot
from ..tracing.graph import Node
from ..tracing.trace import Program

_MOST_OPERATIONS = 30_000
_REGISTERS_FOR_VALUES = 180
"""Of a thread's 255. `ptxas` needs the others for addresses, division and its own reordering."""
_GLOBAL = "ptr addrspace(1)"


def fit(program: Program) -> unrolled.Unrolled | None:
    """The program unrolled, if it runs within a thread's registers."""
    if unrolled.estimate(program) > _MOST_OPERATIONS:
        return None
    flat, words = unrolled.unroll(program), program.bits // 32
    flat = min(flat, flat.in_program_order(), key=lambda order: order.most_live(words))
    # ptxas issues loads early, so all inputs count as live together.
    inputs = sum(node.op == "input" for node in flat.nodes) * words
    return flat if max(flat.most_live(words), inputs) <= _REGISTERS_FOR_VALUES else None


def _element(out: Emitter, slot: Slot) -> str:
    return out.scalar if slot.is_floating else f"i{8 * ITEM_SIZES[slot.dtype]}"


def _coordinates(out: Emitter, index: str, axes: int) -> list[str]:
    coordinates = []
    for axis in reversed(range(1, axes)):
        coordinates.append(out.value(f"urem i64 {index}, %size{axis}"))
        index = out.value(f"udiv i64 {index}, %size{axis}")
    return [index, *reversed(coordinates)]


def _solve_one(
    out: Emitter, program: Program, flat: unrolled.Unrolled, status: bool, axes: int, index: str
) -> None:
    coordinates, matrices = _coordinates(out, index, axes), []
    for k in range(len(program.inputs)):
        offset: Index = 0
        for axis, coordinate in enumerate(coordinates):
            offset = out.add(offset, out.times(coordinate, f"%stride{k}.{axis}"))
        matrices.append(out.offset(f"%input{k}", offset, _GLOBAL))

    def load(k: int, position: int) -> str:
        slot = program.inputs[k]
        entry, component = divmod(position, slot.components)
        i, j = divmod(entry, slot.shape[1])
        offset = out.add(out.times(i, f"%stride{k}.{axes}"), out.times(j, f"%stride{k}.{axes + 1}"))
        address = out.offset(matrices[k], out.add(offset, component * out.nbytes), _GLOBAL)
        element = _element(out, slot)
        value = out.value(f"load {element}, {_GLOBAL} {address}")
        if element == out.scalar:
            return value
        return out.value(f"sitofp {element} {value} to {out.scalar}")

    def store(k: int) -> None:
        slot = program.outputs[k]
        element, item = _element(out, slot), ITEM_SIZES[slot.dtype] // slot.components
        matrix = out.offset(f"%output{k}", out.times(index, slot.nbytes), _GLOBAL)
        for position, value in enumerate(results[k]):
            if element != out.scalar:
                value = out.value(f"fptosi {out.scalar} {value} to {element}")
            address = out.offset(matrix, position * item, _GLOBAL)
            out.do(f"store {element} {value}, {_GLOBAL} {address}")

    values: dict[Node, str] = {}
    unrolled.emit(out, flat.nodes, values, load)
    results = [[values[node] for node in result] for result in flat.results]
    last = len(results) - 1
    for k in range(len(results) - status):
        store(k)
    if status:
        out.when(out.value(f"icmp ne {_GLOBAL} %output{last}, null"), lambda: store(last))


def lower(program: Program, flat: unrolled.Unrolled, status: bool, axes: int) -> str:
    """The LLVM module, for a batch with so many axes."""
    out = Emitter(program.bits, 1)
    registers = [f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "ntid", "tid")]
    block, width, thread = (
        out.value(f"zext i32 {out.value(f'call {register}')} to i64") for register in registers
    )
    index = str(out.add(out.times(block, width), thread))
    out.when(
        out.value(f"icmp slt i64 {index}, %count"),
        lambda: _solve_one(out, program, flat, status, axes, index),
    )
    parameters = ["i64 %count", *(f"i64 %size{axis}" for axis in range(1, axes))]
    for k in range(len(program.inputs)):
        parameters.append(f"{_GLOBAL} noalias readonly %input{k}")
        parameters += [f"i64 %stride{k}.{axis}" for axis in range(axes + 2)]
    parameters += [f"{_GLOBAL} noalias %output{k}" for k in range(len(program.outputs))]
    limits = f'"nvvm.maxntid"="{THREADS_PER_BLOCK}" "nvvm.minctasm"="1"'
    kernel = out.function(f"ptx_kernel void @kernel({', '.join(parameters)}) {limits}")
    text = "\n".join([kernel, *out.declarations(), *(f"declare {name}" for name in registers)])
    return "\n".join([text, *turns.definitions(text)])
