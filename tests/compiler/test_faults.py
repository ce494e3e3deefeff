"""Threads, forks, signals and damaged caches. Each case has its own process, and a deadline."""

import os
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import xsolve as xs
from matrices import run_python
from xsolve.compiler import cache, kernels
from xsolve.compiler.cpu import threads
from xsolve_backends.caches import Cache

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals and modes")
BORROWING = pytest.mark.skipif(
    sys.platform != "linux", reason="PyTorch's threads are borrowed only on Linux"
)
PRELUDE = """
import os, sys, threading, time, warnings
import numpy as np
import xsolve as xs
from xsolve.compiler import llvm

compiles, translate = [], llvm.translate
llvm.translate = lambda *args, **kwargs: compiles.append(1) or translate(*args, **kwargs)

def check(n=3, count=60_000):
    a = np.random.default_rng(n).standard_normal((count, n, n)) + 4 * n * np.eye(n)
    assert np.allclose(xs.solve(a, a.sum(-1), vector=True), 1)
"""


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def run(folder):
    def run(code, **environment):
        environment = {"XSOLVE_CACHE_DIR": folder, "XSOLVE_NUM_THREADS": 3} | environment
        return run_python(PRELUDE + code, **environment).split()

    return run


COUNT = "check(); print(len(compiles))"


def test_importing_loads_no_heavy_library():
    modules = run_python("import sys, xsolve; print(*sys.modules)").split()
    assert not {"torch", "cupy", "dask", "jax", "scipy", "llvmlite"} & set(modules)


def test_eight_threads_share_one_first_compile(run):
    code = """
from concurrent.futures import ThreadPoolExecutor
gate = threading.Barrier(8)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda _: (gate.wait(), check()), range(8)))
print(len(compiles))
"""
    assert run(code) == ["1"]


def test_several_processes_fill_one_cache(run, folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, ["check(2, 9); check(3, 9)"] * 4))
    assert len(list(folder.iterdir())) == 2
    assert run(COUNT) == ["0"]


@pytest.mark.parametrize("damage", ["truncated", "empty", "altered", "swapped", "stale"])
@pytest.mark.sampled(2)
def test_a_damaged_entry_is_rebuilt(run, folder, damage):
    run("check(3, 9)")
    (entry,) = folder.iterdir()
    data, prefix = entry.read_bytes(), ""
    if damage == "swapped":
        run("check(2, 9)")
        entry.write_bytes(next(path for path in folder.iterdir() if path != entry).read_bytes())
    elif damage == "stale":
        prefix = "from xsolve.compiler import cache; cache._source_digest = lambda: 'edited'\n"
    else:
        altered = data[:400] + bytes([data[400] ^ 1]) + data[401:]
        entry.write_bytes({"truncated": data[:-9], "empty": b"", "altered": altered}[damage])
    assert run(prefix + COUNT) == ["1"]
    assert run(prefix + COUNT) == ["0"]


@POSIX
def test_code_is_not_loaded_from_a_folder_that_others_can_write(run, folder):
    run(COUNT)
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert run(COUNT) == ["1"]
    folder.chmod(0o700)
    next(folder.iterdir()).chmod(0o666)
    assert run(COUNT) == ["1"]


@POSIX
def test_a_cache_that_cannot_be_written_is_done_without(run, folder, tmp_path):
    full = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""
    assert run(full + COUNT, PYTHONDONTWRITEBYTECODE=1) == ["1"]
    assert not list(folder.iterdir())
    # Modes do not bind root, so the refusal is injected too.
    read_only = """
def refuse(*args, **kwargs): raise PermissionError(13, "read-only")
os.open = refuse
"""
    folder.chmod(0o500)
    assert run(read_only + COUNT) == ["1"]
    (tmp_path / "file").touch()
    assert run(COUNT + "; xs.clear_cache()", XSOLVE_CACHE_DIR=tmp_path / "file" / "cache") == ["1"]
    folder.chmod(0o700)
    vanishing = "check(); import shutil; shutil.rmtree(os.environ['XSOLVE_CACHE_DIR']); check(2)"
    run(vanishing)


@POSIX
def test_a_user_without_a_home_solves_uncached(run, tmp_path):
    code = f"""
import pwd
def unknown(uid): raise KeyError(uid)
pwd.getpwuid = unknown
for name in ("HOME", "XDG_CACHE_HOME", "XSOLVE_CACHE_DIR"):
    os.environ.pop(name, None)
os.chdir({str(tmp_path)!r})
print((xs.inv(np.eye(2)) == np.eye(2)).all(), len(compiles), os.listdir())
xs.clear_cache()
"""
    assert run(code) == ["True", "1", "[]"]


def test_each_chunk_is_claimed_once_even_if_threads_switch_at_every_line():
    """Tracing gives up the GIL between any two lines, as if there were none."""

    def switch(frame, event, argument):
        time.sleep(0)
        return switch

    done = []
    job = threads._Job(done.append, 500)
    helpers = [
        threading.Thread(target=lambda: (sys.settrace(switch), job.assist())) for _ in range(6)
    ]
    for helper in helpers:
        helper.start()
    for helper in helpers:
        helper.join()
    assert sorted(done) == list(range(500))


@POSIX
def test_fork_during_and_after_a_solve_or_a_compile(run):
    code = """
warnings.simplefilter("ignore", DeprecationWarning)
def in_child(n):
    pid = os.fork()
    if pid == 0:
        try:
            check(); check(n, 99); os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0

check()
in_child(2)
def busy():
    for n in range(4, 11):
        check(n, 20_000)
thread = threading.Thread(target=busy)
thread.start()
forks = 0
while thread.is_alive() and forks < 6:
    time.sleep(0.07)
    in_child(12 + forks)
    forks += 1
thread.join()
print(forks > 0)
"""
    assert run(code) == ["True"]


@POSIX
def test_tensors_are_solved_in_a_child_whose_parent_used_openmp(run):
    code = """
import torch
warnings.simplefilter("ignore", DeprecationWarning)
torch.set_num_threads(2)
a = 2 * torch.eye(3).repeat(200_000, 1, 1)
for _ in range(2):
    pid = os.fork()
    right = (xs.det(a).numpy() == 8).all()
    if pid == 0:
        os._exit(int(not right))
    print(right, os.waitpid(pid, 0)[1])
"""
    assert run(code) == ["True", "0"] * 2


@pytest.mark.parametrize("before", ["", "check()"])
def test_a_call_at_interpreter_exit(run, before):
    code = f"import atexit\natexit.register(lambda: (check(4), print('done')))\n{before}"
    assert run(code) == ["done"]


def test_without_llvmlite_auto_warns_once_and_goes_on(run):
    code = """
sys.modules["llvmlite"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    check(3, 99); check(4, 99)
print(len(caught), "llvmlite" in str(caught[0].message))
try:
    xs.inv(np.eye(2), engine="fused")
except ValueError as error:
    print("llvmlite" in str(error))
"""
    assert run(code) == ["1", "True", "True"]


@POSIX
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_ctrl_c_stops_a_batch_and_leaves_no_thread_writing(run, library):
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
from xsolve.compiler import kernels
backend = xs.get_backend(os.environ["LIBRARY"])
if backend.name == "torch":
    from xsolve_backends.torch import threads as borrowed
    borrowed._team.is_idle = lambda: False
a = backend.xp.broadcast_to(backend.asarray(np.eye(64) + 1), (10**8, 64, 64))  # Minutes of work.
xs.det(a[:99])
(kernel,) = kernels._in_memory.values()
call, running, started, unsent = kernel.call, [], [], threading.Lock()
def counted(arguments):
    started.append(1)
    if threading.current_thread() is threading.main_thread():
        return call(arguments)
    running.append(1)
    if len(started) > 8 and unsent.acquire(blocking=False):
        os.kill(os.getpid(), signal.SIGINT)
    try:
        return call(arguments)
    finally:
        running.pop()
kernel.call = counted
try:
    xs.det(a)
except KeyboardInterrupt:
    chunks = len(started)
    print(len(running), chunks < 100)
    time.sleep(0.3)
    print(len(started) - chunks)
check()
"""
    threads = {"OMP_NUM_THREADS": 2, "MKL_NUM_THREADS": 2}
    assert run(code, LIBRARY=library, **threads) == ["0", "True", "0"]


@BORROWING
def test_ctrl_c_is_not_lost_while_pytorchs_threads_start(run):
    code = """
import torch
from xsolve.compiler.cpu import threads
from xsolve_backends.torch import threads as borrowed
torch.set_num_threads(2)
borrowed._team.is_idle = lambda: False
start, end = borrowed._runtime()
def interrupted(*arguments):
    start(*arguments)
    raise KeyboardInterrupt
borrowed._runtime = lambda: (interrupted, end)
done = []
try:
    threads.run(lambda k: done.append(time.sleep(0.01)), 1000, 2, xs.get_backend("torch"))
except KeyboardInterrupt:
    print(len(done) < 1000)
borrowed._runtime = lambda: (start, end)
both = threading.Barrier(2, timeout=60)
threads.run(lambda k: both.wait(), 2, 2, xs.get_backend("torch"))
"""
    assert run(code) == ["True"]


@BORROWING
def test_pytorchs_threads_are_borrowed_only_while_their_clocks_run(run):
    """Whether a spinning thread has a core is up to the machine, so that clock is a stand-in."""
    code = """
import itertools, torch
torch.set_num_threads(2)
def lent():
    return xs.get_backend("torch").lend_threads(lambda: None, lambda: None, 2)
assert lent(), "the first call finds the threads"
assert any(time.sleep(0.05) or not lent() for _ in range(600)), "they fall asleep"
other = threading.Thread(target=lambda: print(lent()))
other.start()
other.join()
ticks = itertools.count()
time.clock_gettime_ns = lambda clock: next(ticks)
print(lent())
def ended(clock):
    raise OSError
time.clock_gettime_ns = ended
print(lent())
"""
    assert run(code, OMP_WAIT_POLICY="passive") == ["True"] * 3


def test_memory_stays_level_over_many_calls(run):
    code = """
import gc
a, b = np.eye(3), np.ones(3)
def blocks(calls):
    for _ in range(calls):
        xs.solve(a, b)
    gc.collect()
    return sys.getallocatedblocks()
print(-blocks(1000) + blocks(100_000))
"""
    assert int(run(code)[0]) < 100


def test_kernels_are_bounded_in_memory_and_on_disk(folder, monkeypatch):
    monkeypatch.setenv("XSOLVE_CACHE_DIR", str(folder))
    monkeypatch.setattr(kernels, "_in_memory", Cache(2, holds_kernels=True))
    monkeypatch.setattr(cache, "MOST_ENTRIES", 3)
    for rtol in np.linspace(0.011, 0.012, 5):
        assert xs.matrix_rank(np.eye(1), rtol=rtol) == 1
    assert (len(kernels._in_memory), len(os.listdir(folder))) == (2, 3)
    (folder / "notes.txt").touch()
    xs.clear_cache()
    assert (kernels._in_memory, os.listdir(folder)) == ({}, ["notes.txt"])


@pytest.mark.parametrize(
    ("ours", "openmp", "count"), [("5", "3", 5), ("", "3,1", 3), ("x", "7", 7)]
)
def test_the_default_number_of_threads(monkeypatch, ours, openmp, count):
    monkeypatch.setattr("xsolve.compiler.cpu.threads._chosen", None)
    monkeypatch.setenv("XSOLVE_NUM_THREADS", ours)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    assert xs.get_num_threads() == count


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores on Linux"
)
def test_helpers_keep_off_the_callers_core_and_within_its_bounds():
    code = """
import os, threading, numpy as np, xsolve as xs
xs.set_num_threads(2)
a, every = np.ones((10**6, 1, 1)) * np.eye(3), os.sched_getaffinity(0)
for allowed in (every, {min(every)}):
    os.sched_setaffinity(0, allowed)
    xs.det(a)
    (helper,) = (x for x in threading.enumerate() if x.name == "xsolve")
    cores = os.sched_getaffinity(helper.native_id)
    print(cores <= allowed == os.sched_getaffinity(0), len(allowed - cores))
"""
    assert run_python(code).split() == ["True", "1", "True", "0"]


def test_clearing_the_cache_drops_every_kind_of_kernel():
    code = """
import gc, numpy as np, xsolve as xs
from xsolve.compiler.llvm import Loaded
def loaded():
    gc.collect()
    return sum(isinstance(x, Loaded) for x in gc.get_objects())
a, fused = np.random.default_rng(0).random((150, 150)), xs.fuse(lambda a: a @ a)
for _ in range(2):
    xs.qr(a, method="givens"), xs.qr(a, method="gram-schmidt"), fused(a[:2, :2]), xs.inv(a[:2, :2])
    xs.solve_tridiagonal(a[0], a[1] + 2, a[2], a[3])
before = loaded()
xs.clear_cache()
print(before >= 6, loaded())
"""
    with tempfile.TemporaryDirectory() as folder:
        assert run_python(code, XSOLVE_CACHE_DIR=folder) == "True 0\n"
