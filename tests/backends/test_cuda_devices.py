"""Streams, a second device and graph capture. These need a GPU."""

import numpy as np
import pytest

import xsolve as xs
from matrices import close, conditioned, normal
from platforms import backend_named

pytestmark = pytest.mark.gpu


@pytest.fixture
def system(rng):
    a, b = conditioned(rng, 10_000, 3, 3), normal(rng, 10_000, 3, 1)
    return a, b, np.linalg.solve(a, b)


@pytest.mark.parametrize("name", ["cupy:0", "torch:cuda:0", "cupy:1", "torch:cuda:1"])
def test_each_device_runs_the_fused_engine(system, name):
    backend = backend_named(name)
    x = xs.solve(*map(backend.asarray, system[:2]), engine="fused")
    assert xs.get_backend(x) is backend
    close(backend.to_numpy(x), system[2])


def test_cupy_streams_and_graphs(system):
    backend = backend_named("cupy")
    import cupy

    a, b = map(backend.asarray, system[:2])
    backend.synchronize()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        close(xs.solve(a, b * 2, engine="fused").get(), 2 * system[2])
        stream.begin_capture()
        x = xs.solve(a, b, engine="fused")
        graph = stream.end_capture()
        b *= 3
        graph.launch()
        close(x.get(), 3 * system[2])


def test_torch_streams_and_graphs(system):
    backend = backend_named("torch:cuda")
    import torch

    a, b = map(backend.asarray, system[:2])
    backend.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        close(backend.to_numpy(xs.solve(a, b * 2, engine="fused")), 2 * system[2])
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        x = xs.solve(a, b, engine="fused")
    b *= 3
    graph.replay()
    close(backend.to_numpy(x), 3 * system[2])


def test_an_unchecked_call_does_not_wait(system):
    backend = backend_named("torch:cuda")
    import torch

    a, b = map(backend.asarray, system[:2])
    xs.solve(a, b)
    torch.cuda.set_sync_debug_mode("error")
    try:
        x = xs.solve(a, b, check=False)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    close(backend.to_numpy(x), system[2])
