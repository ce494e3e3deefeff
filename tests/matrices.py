"""Test matrices, and the public data sets if they lie beside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DTYPES = ["float32", "float64", "complex64", "complex128"]
QR_METHODS = ["householder", "givens", "gram-schmidt"]
GENERAL_METHODS = ["lu", "crout", *QR_METHODS]
METHODS = [*GENERAL_METHODS, "cholesky"]
ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("XSOLVE_TEST_DATA", ROOT.parent / "shared" / "data"))


def normal(rng, *shape, dtype="float64"):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if "complex" in dtype else x).astype(dtype)


def adjoint(a):
    return a.conj().mT


def conditioned(rng, *shape, dtype="float64", condition=10.0, definite=False):
    """Matrices whose singular values fall geometrically from 1."""
    *batch, m, n = shape
    k, wide = min(m, n), np.result_type(dtype, "float64").name
    u, v = (np.linalg.qr(normal(rng, *batch, size, k, dtype=wide)).Q for size in (m, n))
    a = (u * np.geomspace(1, 1 / condition, k)) @ adjoint(u if definite else v)
    return ((a + adjoint(a)) / 2 if definite else a).astype(dtype)


def suited(rng, method, *shape, dtype="float64"):
    return conditioned(rng, *shape, dtype=dtype, definite=method == "cholesky")


def of_rank(rng, count, m, n, rank, dtype="float64"):
    return normal(rng, count, m, rank, dtype=dtype) @ normal(rng, count, rank, n, dtype=dtype)


def close(actual, expected, roundings=300):
    """Same shape, and equal to within so many roundings of the largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    tolerance = roundings * np.finfo(actual.dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def data_file(name):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"{name} is missing from the folder that XSOLVE_TEST_DATA names")
    return path


def market(name):
    import scipy.io

    matrix = scipy.io.mmread(data_file(f"mtx/{name}.mtx"))
    return (matrix.toarray() if hasattr(matrix, "toarray") else matrix) * 1.0


def run_python(code, *arguments, timeout=240, **environment):
    """Run code in a new interpreter, which must succeed quietly, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *(["-c", code] if isinstance(code, str) else [code]), *arguments],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout
