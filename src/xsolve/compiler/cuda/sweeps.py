"""A CUDA kernel for scans: a system for each thread, with scratch interleaved across all threads.

Its parameters are those of `operands`, with the result as the last input and the status as the only
output; and then the length, the number of right-hand sides, and the bytes between them in the last
operand and in the result.
"""

from ..lowering.emitter import Emitter, Index
from ..lowering.sweeps import Swept
from ..slots import Slot
from . import operands
from .operands import Matrix
from .threads import GLOBAL, for_each_problem, module


class _Memory:
    def __init__(self, out: Emitter, thread: str, matrices: list[Matrix]) -> None:
        self.out, self.thread, self.matrices = out, thread, matrices

    def entry(self, place: Index) -> str:
        out = self.out
        number = out.add(out.times(place, "%count"), self.thread)
        return f"{GLOBAL} {out.offset('%scratch', out.times(number, out.nbytes), GLOBAL)}"

    def read(self, operand: int, row: int, column: Index) -> list[str]:
        matrix = self.matrices[operand]
        return [matrix.load(row, column, part) for part in range(matrix.slot.components)]

    def write(self, row: int, column: Index, values: list[str]) -> None:
        for part, value in enumerate(values):
            self.matrices[-1].store(row, column, part, value)


def lower(swept: Swept, inputs: tuple[Slot, ...], axes: int) -> str:
    out, right = Emitter(swept.traced.bits, 1), swept.operands - 1

    def work(thread: str, problem: str) -> None:
        matrices = operands.inputs_of(out, [*inputs, inputs[-1]], problem, axes)
        memory, firsts = _Memory(out, thread, matrices), [x.start for x in matrices[right:]]

        def right_side(k: Index) -> None:
            for matrix, first, step in zip(matrices[right:], firsts, ("%b", "%x"), strict=True):
                matrix.start = out.offset(first, out.times(k, step), GLOBAL)
            swept.emit_all(out, memory, "%n", of_right_side=True)

        swept.emit_all(out, memory, "%n", of_right_side=False)
        out.loop("%k", right_side)
        codes = Matrix.contiguous(out, Slot("int32", (1, 1)), "%output0", problem, False)
        codes.store(0, 0, 0, swept.status(out, memory))

    for_each_problem(out, work)
    written = f"readonly %input{right + 1}"
    parameters = [
        x.replace(written, f"%input{right + 1}") for x in operands.parameters(axes, right + 2, 1)
    ]
    return module(out, [*parameters, "i64 %n", "i64 %k", "i64 %b", "i64 %x"])
