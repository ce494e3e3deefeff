"""Who is timed: xsolve in each configuration, the installed peers, and bare memory traffic."""

import importlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import xsolve as xs

from .workloads import Cell

PEERS = ("numpy", "scipy", "torch", "jax", "cupy", "memory")
_MOST_LOOPED = 1000


class Unsupported(Exception):
    """A contender cannot take a problem."""


class Variant(NamedTuple):
    """One way to call xsolve. None leaves an argument at its default."""

    method: str | None
    schedule: str | None
    engine: str


class Contender(NamedTuple):
    name: str
    library: str
    call: Callable[[], Any]
    """The timed work, which waits for its device."""
    fetch: Callable[[Any], list[Any]] | None
    """From what `call` returned to NumPy arrays to check; None if there is no answer."""
    engine: str | None = None
    """None for all but xsolve."""


def _waiting(call: Callable[[], Any], backend: xs.Backend) -> Callable[[], Any]:
    if backend.name == "jax":
        return lambda: importlib.import_module("jax").block_until_ready(call())
    if backend.name == "dask":
        return lambda: importlib.import_module("dask").compute(call())[0]
    if str(backend.device) == "cpu":
        return call

    def waited() -> Any:
        result = call()
        backend.synchronize()
        return result

    return waited


def _fetcher(cell: Cell) -> Callable[[Any], list[Any]]:
    def fetch(result: Any) -> list[Any]:
        if isinstance(result, xs.LU | xs.QR):
            result = result.packed if isinstance(result, xs.LU) else result.R
        parts = result if isinstance(result, tuple | list) else [result]
        return [xs.get_backend(x).to_numpy(x) for x in parts[: 2 if cell.operation == "qr" else 1]]

    return fetch


def _with_gradients(solve: Callable[..., Any], a: Any, b: Any) -> Any:
    torch = importlib.import_module("torch")
    a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
    x = solve(a, b)
    return torch.autograd.grad(x, (b, a), torch.ones_like(x))


def backend_on(name: str, device: str) -> xs.Backend:
    if name == "cupy" and device == "cpu":
        raise xs.BackendUnavailableError("CuPy has no CPU device. Pass --devices cuda.")
    backend = xs.get_backend(name, device)
    if name == "jax":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    return backend


def ours(cell: Cell, operands: tuple[Any, ...], library: str, variant: Variant) -> Contender:
    backend = backend_on(library, cell.device)
    if cell.operation == "backward" and library != "torch":
        raise Unsupported("gradients are timed on tensors")
    arrays = [backend.asarray(x) for x in operands]
    given = variant._asdict() | {
        "bandwidth": cell.bandwidth if variant.method == "givens" else None
    }
    options = {key: value for key, value in given.items() if value not in (None, "auto")}
    function = getattr(xs, "solve" if cell.operation == "backward" else cell.operation)
    try:
        engine = xs.explain(function, *arrays, **options).engine
    except (TypeError, ValueError) as error:
        raise Unsupported(str(error)) from error
    call = partial(function, **options)
    if cell.operation == "backward":
        call = partial(_with_gradients, call)
    elif library == "jax" and not cell.operation.endswith("_factor"):
        call = importlib.import_module("jax").jit(call)
    name = " ".join(["xsolve", library, *(str(value) for value in options.values())])
    return Contender(
        name, library, _waiting(partial(call, *arrays), backend), _fetcher(cell), engine
    )


def _routine(peer: str, cell: Cell) -> Callable[..., Any]:
    modules = {"jax": "jax.numpy.linalg"}
    linalg = importlib.import_module(modules.get(peer, f"{peer}.linalg"))
    operation, single = cell.operation, cell.batch == 1
    old = peer == "scipy" and np.lib.NumpyVersion(sys.modules[peer].__version__) < "1.16.0"
    if old and not single and operation not in ("det", "lstsq"):
        # Some of its routines would misread a batch in silence.
        raise Unsupported("it takes batches from version 1.16")
    if peer == "torch" and operation == "backward":
        return partial(_with_gradients, linalg.solve)
    if peer == "torch" and operation == "qr_factor":
        return importlib.import_module("torch").geqrf  # type: ignore[no-any-return]
    if peer == "scipy" and operation in ("qr", "qr_factor"):
        mode = "economic" if operation == "qr" else "r"
        return partial(linalg.qr, mode=mode, check_finite=False)
    if peer == "scipy" and operation == "cholesky":
        return partial(linalg.cholesky, lower=True, check_finite=False)
    if not hasattr(linalg, operation):
        raise Unsupported(f"it has no {operation}")
    function: Callable[..., Any] = getattr(linalg, operation)
    if peer == "jax":
        jax = importlib.import_module("jax")
        return jax.jit(jax.vmap(function) if operation == "lstsq" and not single else function)  # type: ignore[no-any-return]
    if peer == "scipy":
        function = partial(function, check_finite=False)
    if operation == "lstsq" and peer != "torch" and not single:
        if cell.batch > _MOST_LOOPED:
            raise Unsupported("its lstsq takes no batch")
        stack = importlib.import_module("cupy" if peer == "cupy" else "numpy").stack
        return lambda a, b: stack([function(*pair)[0] for pair in zip(a, b, strict=True)])
    return function


def _memory_limit(cell: Cell, operands: tuple[Any, ...], threads: int) -> Callable[[], Any]:
    """Read the inputs and write outputs of the right size, once."""
    m, n = cell.m, cell.n
    entries = {"solve": n, "lstsq": n, "det": 1, "qr": (m + n) * min(m, n)}.get(
        cell.operation, m * n
    )
    nbytes = cell.batch * entries * operands[0].itemsize
    words = [x.reshape(-1).view(np.int32) for x in operands]
    if cell.device != "cpu":
        backend = backend_on("cupy" if "cupy" in xs.available_backends() else "torch", cell.device)
        xp, resident = backend.xp, [backend.asarray(x) for x in words]
        zeros = partial(xp.zeros, nbytes // 4, dtype=xp.int32, device=backend.device)
        return _waiting(lambda: ([xp.max(x) for x in resident], zeros()), backend)
    threads = threads if operands[0].nbytes > 1 << 22 else 1
    pool = ThreadPoolExecutor(threads)

    def touch(part: int, output: Any) -> None:
        for x in words:
            x[len(x) * part // threads : len(x) * (part + 1) // threads].max()
        output[nbytes * part // threads : nbytes * (part + 1) // threads].fill(1)

    def call() -> None:
        output = np.empty(nbytes, np.uint8)
        others = [pool.submit(touch, part, output) for part in range(1, threads)]
        touch(0, output)
        for other in others:
            other.result()

    return call


def peer(cell: Cell, operands: tuple[Any, ...], name: str, threads: int) -> Contender:
    if name == "memory":
        return Contender("memory limit", name, _memory_limit(cell, operands, threads), None)
    backend = backend_on("numpy" if name == "scipy" else name, cell.device)
    call = partial(_routine(name, cell), *map(backend.asarray, operands))
    title = "jax.jit" if name == "jax" else f"{name}.linalg"
    return Contender(title, name, _waiting(call, backend), _fetcher(cell))


def variants(methods: list[str], schedules: list[str], engines: list[str]) -> Iterator[Variant]:
    for method in methods or [None]:  # type: ignore[list-item]
        for schedule in schedules if method == "givens" and schedules else [None]:
            for engine in engines:
                yield Variant(method, schedule, engine)
