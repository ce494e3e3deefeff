"""Finding backends, and the parts of CuPy's that can be checked without a GPU."""

import ast
import importlib
import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import xsolve as xs
from matrices import DATA
from platforms import has_gpu
from xsolve_backends.cupy.swaps import composed


@pytest.mark.parametrize("name", ["numpy", "torch", "jax", "dask"])
def test_a_backend_converts_both_ways(name):
    backend = xs.get_backend(name)
    x = backend.asarray([[1.0, 2.0]], "float32")
    backend.synchronize()
    assert name in xs.available_backends()
    assert xs.get_backend(x).name == backend.name == name
    assert backend.to_numpy(backend.xp.abs(-x)).tolist() == [[1, 2]]


def test_a_missing_library_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(xs.BackendUnavailableError, match=r"pip install.*cupy"):
        xs.get_backend("cupy")


@pytest.mark.parametrize("name", ["torch", "cupy"])
def test_a_missing_gpu_is_named(name):
    pytest.importorskip(name)
    with pytest.raises(xs.BackendUnavailableError, match=r"no (such )?GPU"):
        xs.get_backend(name, "cuda:99")


def test_the_tests_for_a_gpu_can_run():
    if not has_gpu():
        pytest.skip("there is no NVIDIA GPU, so no test marked gpu was collected")
    assert xs.get_backend("cupy").memory == "cuda"


def test_the_tests_on_public_data_can_run():
    if not DATA.is_dir():
        pytest.skip("XSOLVE_TEST_DATA names no folder, so no test marked data was collected")
    assert {"nist", "mtx"} & {path.name for path in DATA.iterdir()}


def test_every_cupy_name_that_we_use_exists():
    cupy = pytest.importorskip("cupy")
    folder = Path(inspect.getfile(composed)).parent
    for name in ("backend.py", "linalg.py"):
        for node in ast.walk(ast.parse((folder / name).read_text())):
            dotted = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            if dotted.startswith("cupy.") and "(" not in dotted:
                assert eval(dotted, {"cupy": cupy}) is not None
    private = importlib.import_module("cupy.linalg._decomposition")._lu_factor
    assert list(inspect.signature(private).parameters) == ["a_t", "dtype"]


def test_cupys_namespace_has_all_that_the_algorithms_use():
    xp = pytest.importorskip("array_api_compat.cupy")
    added = vars(xs.get_backend("numpy").namespace).keys() - dir(np) | {"device"}
    added.add("sweep")  # Only the tracer has lengths that are not known.
    for path in (Path(xs.__file__).parent / "algorithms").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "xp":
                assert node.attr in added or hasattr(xp, node.attr)


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_row_swaps_compose_to_lapacks_permutation(rng, n):
    a = rng.standard_normal((n, n))
    packed, swaps = scipy.linalg.lu_factor(a)
    product = (np.tril(packed, -1) + np.eye(n)) @ np.triu(packed)
    np.testing.assert_allclose(a[composed(np, swaps, np.arange(n))], product, atol=1e-14)
