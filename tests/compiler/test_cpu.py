"""CPU kernels: every vector width, every tail, and no step outside the arrays."""

import ctypes
import mmap
import sys
import tracemalloc
from itertools import product

import numpy as np
import pytest

import xsolve as xs
from acceptance import residual
from launching import launch, source_for
from matrices import DTYPES, METHODS, close, conditioned, normal, suited
from xsolve.compiler import kernels, llvm
from xsolve.compiler.cpu import module as cpu
from xsolve.compiler.processor import Processor

X86 = "x86_64-unknown-linux-gnu"
PROCESSORS = {
    "avx512": Processor(X86, "x86-64-v4", "+avx,+avx2,+fma,+avx512f,+avx512dq,+avx512vl"),
    "avx2": Processor(X86, "x86-64-v3", "+avx,+avx2,+fma"),
    "baseline": Processor(X86, "x86-64", "+sse2"),
    "arm": Processor("aarch64-unknown-linux-gnu", "generic", "+neon"),
}
LOWERINGS = pytest.mark.parametrize("unroll", [True, False], ids=["unrolled", "looped"])


def runnable(name):
    processor, host = PROCESSORS[name], llvm.host()
    if not set(processor.features.split(",")) <= set(host.features.split(",")):
        pytest.skip(f"this processor cannot run {name} code")
    return processor._replace(triple=host.triple)


@pytest.mark.parametrize(("n", "unroll"), [(3, True), (7, True), (3, False)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["avx512", "avx2", "baseline"])
@pytest.mark.sampled(3)
def test_every_batch_size_on_every_x86(rng, name, dtype, n, unroll):
    n, processor = min(n, 5) if "complex" in dtype else n, runnable(name)
    a, b = normal(rng, 70_001, n, n, dtype=dtype), normal(rng, 70_001, n, 1, dtype=dtype)
    kernel = kernels.cpu_kernel(source_for(xs.solve, a, b), processor, unroll)
    everything, _ = launch(kernel, [a, b])
    assert residual(a, everything, b) < 30
    for count in (0, 1, kernel.lanes - 1, kernel.lanes, kernel.lanes + 1):
        x, info = launch(kernel, [a[:count], b[:count]])
        assert (x == everything[:count]).all()
        assert not info.any()


@LOWERINGS
def test_spaced_reversed_and_shared_operands(rng, unroll):
    a, b = conditioned(rng, 300, 3, 3), normal(rng, 300, 3, 1)
    kernel = kernels.cpu_kernel(source_for(xs.solve, a, b), None, unroll)
    forms = [
        lambda x: x[:100],
        lambda x: x[::3],
        lambda x: x[:199:-1],
        lambda x: np.broadcast_to(x[7], (100, *x.shape[1:])),
    ]
    for first, second in product(forms, repeat=2):
        close(launch(kernel, [first(a), second(b)])[0], np.linalg.solve(first(a), second(b)))


@LOWERINGS
@pytest.mark.parametrize(("name", "register"), [("arm", b".2d"), ("avx512", b"%zmm")])
def test_kernels_compile_for_other_processors(name, register, unroll):
    program = source_for(xs.solve, np.eye(7), np.ones(7)).simplified()
    text = cpu.lower(program, PROCESSORS[name], True, unroll).text
    assert register in llvm.translate(text, PROCESSORS[name], assembly=True)


def fenced(shape, dtype, at_end):
    """An array that begins or ends at a page which faults when touched."""
    nbytes, page = int(np.prod(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
    pages = -(-nbytes // page)
    memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * page), np.uint8)
    for offset in (0, (pages + 1) * page):
        assert (
            ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + offset), page, 0) == 0
        )
    start = (pages + 1) * page - nbytes if at_end else page
    return memory[start : start + nbytes].view(dtype).reshape(shape)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@LOWERINGS
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("n", [1, 3, 5])
@pytest.mark.sampled(3)
def test_kernels_stay_between_protected_pages(rng, n, dtype, unroll):
    a, b = conditioned(rng, 70, n, n, dtype=dtype), normal(rng, 70, n, 1, dtype=dtype)
    for function, operands in [(xs.solve, (a, b)), (xs.lu_factor, (a,))]:
        kernel = kernels.cpu_kernel(source_for(function, *operands), None, unroll)
        expected = launch(kernel, operands)
        for count in range(1, 2 * kernel.lanes + 1):
            for at_end in (False, True):
                copies = [fenced(x[:count].shape, dtype, at_end) for x in operands]
                for copy, x in zip(copies, operands, strict=True):
                    copy[...] = x[:count]
                found = launch(kernel, copies, lambda *like, at_end=at_end: fenced(*like, at_end))
                assert all((x == y[:count]).all() for x, y in zip(found, expected, strict=True))


def test_a_damaged_permutation_cannot_lead_a_kernel_astray(rng):
    factors = xs.lu_factor(conditioned(rng, 20, 20), engine="fused")
    factors._parts[3][:, 0] = [-(10**9), 10**12, 20, -1] * 5
    assert np.isfinite(factors.solve(np.ones(20))).all()


@pytest.fixture
def threads():
    before = xs.get_num_threads()
    yield xs.set_num_threads
    xs.set_num_threads(before)


@pytest.mark.parametrize(("n", "dtype"), [(3, "complex128"), (11, "float32")])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(3)
def test_a_matrix_gives_the_same_bits_in_any_company(rng, threads, method, n, dtype):
    a, b = suited(rng, method, 4001, n, n, dtype=dtype), normal(rng, 4001, n, 2, dtype=dtype)

    def solve(a, b):
        return xs.solve(a, b, method=method, engine="fused", check=False)

    threads(1)
    expected = solve(a, b)
    for count in (2, 3, 7):
        threads(count)
        assert solve(a, b).tobytes() == expected.tobytes()
    order = rng.permutation(4001)[:1234]
    assert solve(a[order], b[order]).tobytes() == expected[order].tobytes()
    assert solve(a[5], b[5]).tobytes() == expected[5].tobytes()
    assert solve(a[5], b[:9])[5].tobytes() == expected[5].tobytes()
    a[0::4], a[1::4, 1, 0], a[2::4, 0, 0] = 0, np.nan, np.inf
    spoiled = solve(a, b)
    assert spoiled[3::4].tobytes() == expected[3::4].tobytes()
    assert np.isnan(np.delete(spoiled, np.s_[3::4], 0)).all()


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_skipping_the_second_qr_changes_no_bit(rng, dtype):
    a, b = normal(rng, 200, 12, 7, dtype=dtype), normal(rng, 200, 12, 2, dtype=dtype)
    nodes = source_for(xs.lstsq, a, b).simplified().nodes
    assert max(len(node.loop.body.nodes) for node in nodes if node.op.name == "loop") > 50
    alone = xs.lstsq(a, b).solution
    a[::50, :, 3] = a[::50, :, 1]
    mixed = xs.lstsq(a, b).solution
    assert (np.delete(mixed, np.s_[::50], 0) == np.delete(alone, np.s_[::50], 0)).all()
    close(mixed[::50], np.linalg.pinv(a[::50], 1e-5) @ b[::50])


@pytest.mark.parametrize("n", [17, 32, 64])
def test_the_largest_matrices(rng, n):
    a, b = conditioned(rng, 19, n, n), normal(rng, 19, n, 1)
    close(xs.solve(a, b, engine="fused"), np.linalg.solve(a, b))


def test_code_does_not_grow_with_the_matrix_or_its_right_sides():
    def instructions(n, k):
        program = source_for(xs.solve, np.eye(n), np.ones((n, k))).simplified()
        return cpu.lower(program, llvm.host(), True).text.count("\n")

    assert instructions(64, 64) < 1.5 * instructions(24, 8)


LAYOUTS = {
    "transposed": lambda x: x.mT.copy().mT,
    "sliced": lambda x: np.pad(x, ((0, 0), (0, 1), (0, 1)))[:, :-1, :-1],
    "batch last": lambda x: np.moveaxis(np.moveaxis(x, 0, -1).copy(), -1, 0),
    "reversed": lambda x: x[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "in short runs": lambda x: np.repeat(x.reshape(-1, 3, *x.shape[1:]), 2, 0)[::2],
    "in long runs": lambda x: np.repeat(x.reshape(3, -1, *x.shape[1:]), 2, 0)[::2],
}


@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), (2, "complex128"), (12, "float64")])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_matrix_gives_the_same_bits_in_any_layout(rng, layout, n, dtype):
    a, b = conditioned(rng, 3003, n, n, dtype=dtype), normal(rng, 3003, n, 1, dtype=dtype)
    for count in (3003, 21):
        x = xs.solve(*(LAYOUTS[layout](y[:count]) for y in (a, b)))
        assert x.tobytes() == xs.solve(a, b)[:count].tobytes()


@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), (2, "complex128"), (12, "float64")])
@pytest.mark.parametrize("name", ["solve", "solve_triangular", "lstsq"])
@pytest.mark.sampled(3)
def test_a_column_gives_the_same_bits_among_any_number(rng, monkeypatch, name, n, dtype):
    a, b = conditioned(rng, 11, n, n, dtype=dtype), normal(rng, 11, n, 5000, dtype=dtype)

    def solve(a, b):
        x = getattr(xs, name)(a, b, engine="fused")
        return x.solution if name == "lstsq" else x

    expected = solve(a, b)
    assert (solve(a[2], b[2]) == expected[2]).all()
    assert (solve(a, b[..., :1]) == expected[..., :1]).all()
    assert (solve(a[2], b[2].T[..., None])[..., 0] == expected[2].T).all()
    assert (solve(a, b.mT.copy().mT) == expected).all()
    monkeypatch.setattr(llvm, "translate", None)
    for k in (9, 13, 17, 64, 1001):
        assert (solve(a, b[..., :k]) == expected[..., :k]).all()


def test_a_program_has_few_forms_however_many_layouts_it_meets(rng, monkeypatch):
    translate, compiles, a = llvm.translate, [], conditioned(rng, 9000, 2, 2, dtype="float32")
    monkeypatch.setattr(llvm, "translate", lambda *x, **k: compiles.append(1) or translate(*x, **k))
    for pad in range(20):
        assert (xs.det(np.pad(a, ((0, 0), (0, 0), (0, pad)))[..., :2]) == xs.det(a)).all()
    assert len(compiles) <= 8


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_a_batch_is_never_repacked(rng, layout):
    a = layout(normal(rng, 1_000_000, 3, 3, dtype="float32") + 9 * np.eye(3, dtype="float32"))
    b = np.ones(3, "float32")
    xs.solve(a[:9], b)
    tracemalloc.start()
    x = xs.solve(a, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - x.nbytes < 3e6
    close(x[-5:], np.linalg.solve(a[-5:], b))


@pytest.mark.whole
def test_a_batch_of_more_than_two_to_the_31_entries(rng):
    """It needs 11 GB of memory."""
    a = np.empty((2**31 // 16 + 1001, 4, 4), "float32")
    a[...] = np.eye(4)
    a[-1] = conditioned(rng, 4, 4)
    x = xs.solve(a, np.ones(4, "float32"))
    close(x[-1], np.linalg.solve(a[-1], np.ones(4)))
    assert (x[-1000:-1] == 1).all()
