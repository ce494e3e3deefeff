"""The CUDA target: the unrolled lowering with one lane, which is one matrix for each thread.

The kernel's parameters, all 64 bits wide, are the number of matrices; the sizes of the batch's axes
but the first; for each input its pointer and its strides in bytes (one for each axis of the batch,
then rows and columns); and for each output its pointer. Outputs are contiguous. The pointer of a
status output may be null.
"""

from functools import partial

from ..lowering import unrolled
from ..lowering.emitter import Emitter, Index
from ..slots import ITEM_SIZES, Slot
from ..tracing.graph import Node
from ..tracing.trace import Program
from .threads import GLOBAL, for_each_thread, module

_MOST_OPERATIONS = 30_000
_REGISTERS_FOR_VALUES = 180
"""Of a thread's 255. `ptxas` needs the others for addresses, division and its own reordering."""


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
        matrices.append(out.offset(f"%input{k}", offset, GLOBAL))

    def load(k: int, position: int) -> str:
        slot = program.inputs[k]
        entry, component = divmod(position, slot.components)
        i, j = divmod(entry, slot.shape[1])
        offset = out.add(out.times(i, f"%stride{k}.{axes}"), out.times(j, f"%stride{k}.{axes + 1}"))
        address = out.offset(matrices[k], out.add(offset, component * out.nbytes), GLOBAL)
        element = _element(out, slot)
        value = out.value(f"load {element}, {GLOBAL} {address}")
        if element == out.scalar:
            return value
        return out.value(f"sitofp {element} {value} to {out.scalar}")

    def store(k: int) -> None:
        slot = program.outputs[k]
        element, item = _element(out, slot), ITEM_SIZES[slot.dtype] // slot.components
        matrix = out.offset(f"%output{k}", out.times(index, slot.nbytes), GLOBAL)
        for position, value in enumerate(results[k]):
            if element != out.scalar:
                value = out.value(f"fptosi {out.scalar} {value} to {element}")
            address = out.offset(matrix, position * item, GLOBAL)
            out.do(f"store {element} {value}, {GLOBAL} {address}")

    values: dict[Node, str] = {}
    unrolled.emit(out, flat.nodes, values, load)
    results = [[values[node] for node in result] for result in flat.results]
    last = len(results) - 1
    for k in range(len(results) - status):
        store(k)
    if status:
        out.when(out.value(f"icmp ne {GLOBAL} %output{last}, null"), lambda: store(last))


def lower(program: Program, flat: unrolled.Unrolled, status: bool, axes: int) -> str:
    """The LLVM module, for a batch with so many axes."""
    out = Emitter(program.bits, 1)
    for_each_thread(out, partial(_solve_one, out, program, flat, status, axes))
    parameters = [f"i64 %size{axis}" for axis in range(1, axes)]
    for k in range(len(program.inputs)):
        parameters.append(f"{GLOBAL} noalias readonly %input{k}")
        parameters += [f"i64 %stride{k}.{axis}" for axis in range(axes + 2)]
    parameters += [f"{GLOBAL} noalias %output{k}" for k in range(len(program.outputs))]
    return module(out, parameters)
