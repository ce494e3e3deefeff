"""The entry of a CPU kernel, which cuts a batch into groups of SIMD lanes.

    i32 kernel(i64 *arguments)

The arguments are the number of matrices, the arena, and a (pointer, bytes between matrices) pair
for each input and output. Outputs are contiguous. The last may be a status: then the kernel
returns whether any status was nonzero.

The work itself, `@groups`, sees only whole groups of adjacent matrices. Other inputs (broadcast,
spaced out, or the last few) are first copied into the arena, where spare lanes repeat the last
matrix. So no memory outside the arrays is touched, and one code serves the whole batch.
"""

from functools import partial
from itertools import accumulate

from ..lowering.emitter import Emitter, Index
from ..tracing.trace import Program

_ALIGNMENT = 64
_DECLARATIONS = (
    "declare void @llvm.x86.avx.vzeroupper()",
    "declare i64 @llvm.umin.i64(i64, i64)",
    "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
)

_REPLICATE = """
define internal void @replicate(ptr %to, ptr %from, i64 %stride, i64 %nbytes, i64 %count) {{
entry:
  %last = sub i64 %count, 1
  br label %copy
copy:
  %lane = phi i64 [0, %entry], [%next, %copy]
  %matrix = call i64 @llvm.umin.i64(i64 %lane, i64 %last)
  %read = mul i64 %matrix, %stride
  %written = mul i64 %lane, %nbytes
  %source = getelementptr i8, ptr %from, i64 %read
  %target = getelementptr i8, ptr %to, i64 %written
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 %nbytes, i1 false)
  %next = add i64 %lane, 1
  %more = icmp ne i64 %next, {lanes}
  br i1 %more, label %copy, label %done
done:
  ret void
}}
"""


def header(program: Program) -> str:
    """Of the work: `%groups` groups, with input k at `%operand{k}` and then every `%step{k}`."""
    inputs, operands = len(program.inputs), len(program.inputs + program.outputs)
    parameters = [f"ptr %operand{k}, i64 %step{k}" for k in range(inputs)]
    parameters += [f"ptr noalias %operand{k}" for k in range(inputs, operands)]
    return f"internal i32 @groups(ptr noalias %arena, i64 %groups, {', '.join(parameters)})"


def entry(program: Program, lanes: int, arena_bytes: int, has_avx: bool) -> tuple[str, int]:
    """The kernel, and the size of the arena with its room for copies."""
    out, inputs = Emitter(program.bits, lanes), len(program.inputs)
    sizes = [slot.nbytes for slot in program.inputs + program.outputs]
    rooms = [arena_bytes, *(lanes * size for size in sizes)]
    *spares, total = accumulate(-(-room // _ALIGNMENT) * _ALIGNMENT for room in rooms)

    def argument(position: int, kind: str) -> str:
        return out.value(f"load {kind}, ptr {out.offset('%arguments', 8 * position)}, align 1")

    def choose(condition: str, kind: str, x: Index, y: Index) -> str:
        return out.value(f"select i1 {condition}, {kind} {x}, {kind} {y}")

    def run(first: str, failed: str) -> tuple[str, list[str]]:
        """As many groups as can be read in place, or else one."""
        left = out.value(f"sub i64 {count}, {first}")
        whole = together = out.value(f"icmp uge i64 {left}, {lanes}")
        passed, returning = [], []
        for k, size in enumerate(sizes):
            pointer, stride = argument(2 + 2 * k, "ptr"), argument(3 + 2 * k, "i64")
            start, spare = (
                out.offset(pointer, out.times(first, stride)),
                out.offset(arena, spares[k]),
            )
            if k >= inputs:
                returning.append((start, spare, size))
                passed.append(f"ptr {choose(whole, 'ptr', start, spare)}")
                continue
            adjacent = out.value(f"icmp eq i64 {stride}, {size}")
            in_place = out.value(f"and i1 {adjacent}, {whole}")
            copy = f"ptr {spare}, ptr {start}, i64 {stride}, i64 {size}, i64 {left}"
            elsewhere = out.value(f"xor i1 {in_place}, true")
            out.when(elsewhere, partial(out.do, f"call void @replicate({copy})"))
            steady = out.value(f"or i1 {adjacent}, {out.value(f'icmp eq i64 {stride}, 0')}")
            together = out.value(f"and i1 {together}, {steady}")
            passed.append(f"ptr {choose(in_place, 'ptr', start, spare)}")
            passed.append(f"i64 {choose(in_place, 'i64', lanes * size, 0)}")
        groups = choose(together, "i64", out.value(f"udiv i64 {left}, {lanes}"), 1)
        flag = out.value(f"call i32 @groups(ptr {arena}, i64 {groups}, {', '.join(passed)})")
        if has_avx:  # LLVM is told not to clear the registers' upper halves around each routine.
            out.do("call void @llvm.x86.avx.vzeroupper()")
        for start, spare, size in returning:
            copy = f"ptr {start}, ptr {spare}, i64 {out.times(left, size)}, i1 false"
            pending = out.value(f"xor i1 {whole}, true")
            out.when(pending, partial(out.do, f"call void @llvm.memcpy.p0.p0.i64({copy})"))
        first = str(out.add(first, out.times(groups, lanes)))
        failed = out.value(f"or i32 {failed}, {flag}")
        return out.value(f"icmp ult i64 {first}, {count}"), [first, failed]

    count, arena = argument(0, "i64"), argument(1, "ptr")
    out.do(f"br i1 {out.value(f'icmp eq i64 {count}, 0')}, label %empty, label %some")
    out.begin("empty")
    out.do("ret i32 0")
    out.begin("some")
    _, failed = out.repeat(run, ["0", "0"], ["i64", "i32"])
    kernel = out.function("i32 @kernel(ptr %arguments) nounwind", f"ret i32 {failed}")
    return "\n".join([kernel, _REPLICATE.format(lanes=lanes), *_DECLARATIONS]), total
