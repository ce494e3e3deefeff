"""What a machine without a GPU can show of the PTX: that it assembles, and does not spill."""

import re
import subprocess

import numpy as np
import pytest

import xsolve as xs
from launching import source_for
from matrices import DTYPES, METHODS, QR_METHODS
from xsolve.compiler import llvm
from xsolve.compiler.cuda import module as cuda
from xsolve.compiler.processor import GPU
from xsolve.engines import gpu

ARCHITECTURES = ["sm_75", "sm_80", "sm_90"]
# A function, its options, the rows for each column, and its right-hand sides.
SOLVES = [("solve", {"method": method}, 1, 1) for method in METHODS]
OTHERS = [
    *(("qr", {"method": method}, 1, 0) for method in QR_METHODS),
    ("lstsq", {}, 2, 1),
    *((name, {}, 1, 0) for name in ("inv", "det", "cholesky", "lu_factor")),
    ("solve_triangular", {}, 1, 1),
    ("solve", {}, 1, 8),
    ("pinv", {}, 1, 0),
    ("slogdet", {}, 1, 0),
]
SWEEP = [
    pytest.param(
        problem,
        dtype,
        i + j,
        id="-".join(map(str, (problem[0], *problem[1].values(), problem[3], dtype))),
        marks=[pytest.mark.whole] if (i + j) % (2 if problem in SOLVES else 4) else [],
    )
    for i, problem in enumerate(SOLVES + OTHERS)
    for j, dtype in enumerate(DTYPES)
]


def fitted(problem, n, dtype):
    name, options, tallness, k = problem
    operands = [np.ones((tallness * n, n), dtype), np.ones((tallness * n, k), dtype)][: 1 + bool(k)]
    source = source_for(getattr(xs, name), *operands, **options)
    program = source.simplified()
    flat = cuda.fit(program) if tallness * n * (n + k) <= gpu.MOST_IN_REGISTERS else None
    return flat and (program, source.status)


def assemble(ptxas, path, fit, axes, architectures):
    lowered = cuda.lower(*fit, axes, packed=[True] * len(fit[0].inputs) * (axes == 1))
    ptx = llvm.translate(*lowered.texts, GPU, assembly=True, level=2)
    assert (lowered.thread_bytes, b".maxntid 128" in ptx) == (0, True)
    assert not re.search(rb"\.ftz|\.approx|\.local", ptx)
    path.write_bytes(ptx)
    for architecture in architectures:
        command = [ptxas, "-v", f"-arch={architecture}", path, "-o", path.with_suffix(".cubin")]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}, log


@pytest.mark.parametrize(("problem", "dtype", "place"), SWEEP)
@pytest.mark.sampled(6)
def test_nothing_spills_up_to_the_limit(ptxas, tmp_path, whole, problem, dtype, place):
    fits = []
    while fit := fitted(problem, len(fits) + 1, dtype):
        fits.append(fit)
    assert len(fits) >= 2
    assert not fitted(problem, len(fits) + 2, dtype)
    every = whole or problem in SOLVES
    architectures = ARCHITECTURES if every else [ARCHITECTURES[place // 4 % 3]]
    for fit in fits if whole else fits[-1:]:
        for axes in (1, 3) if whole else (1 + place % 3,):
            assemble(ptxas, tmp_path / "kernel.ptx", fit, axes, architectures)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_lu_solve_fits_up_to_eight(dtype):
    assert all(fitted(SOLVES[0], n, dtype) for n in range(1, 9))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_fused_functions_assemble_without_spills(ptxas, tmp_path, dtype):
    def kalman(x, P, z, F, H, Q, R):
        x, P = F @ x, F @ P @ F.T + Q
        K = xs.solve(H @ P @ H.T + R, H @ P, method="cholesky").T
        return x + K @ (z - H @ x), P - K @ H @ P

    def elementary(x):
        return np.atan2(np.sin(x), np.cos(x)) ** np.tanh(np.log(np.exp(x) + 1))

    shapes = (4,), (4, 4), (2,), (4, 4), (2, 4), (4, 4), (2, 2)
    for function, operands in [
        (xs.fuse(kalman, vectors=("x", "z")), [np.ones(shape, dtype) for shape in shapes]),
        (xs.fuse(elementary), [np.ones((1, 2), dtype)]),
    ]:
        program = source_for(function, *operands).simplified()
        assemble(ptxas, tmp_path / "kernel.ptx", (program, True), 1, ARCHITECTURES)


@pytest.mark.parametrize(("name", "widths"), [("solve", (4, 1)), ("inv", (4,))])
def test_packed_matrices_move_sixteen_bytes_at_a_time(name, widths):
    source = source_for(getattr(xs, name), *(np.ones((4, k), "float32") for k in widths))
    lowered = cuda.lower(source.simplified(), True, 1, packed=[True] * len(widths))
    ptx = llvm.translate(*lowered.texts, GPU, assembly=True, level=2).decode()
    moves = re.findall(r"\b(ld|st)\.global(?:\.nc)?\.(v\d\.)?[a-z](\d+)", ptx)
    sizes = sorted((kind, int(count[1:2] or 1) * int(bits) // 8) for kind, count, bits in moves)
    status = [("st", 4)]
    assert sizes == [("ld", 16)] * sum(widths) + status + [("st", 16)] * widths[-1]
