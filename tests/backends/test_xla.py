"""Our kernels as steps of JAX's compiled programs, and JAX's LAPACK as the native engine."""

import gc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import xsolve as xs
from cases import CASES, operands
from matrices import close, conditioned, normal, run_python
from platforms import jax_in_double_precision
from xsolve.engines import choice
from xsolve_backends.jax import ffi

solve = partial(xs.solve, check=False)


def system(rng, *batch, n=5, k=1):
    return (normal(rng, *batch, n, size, dtype="float32") for size in (n, k))


def listed(results):
    return results if isinstance(results, tuple) else (results,)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(2)
def test_every_operation_has_the_bits_that_it_has_on_numpy(rng, name):
    a, b = (x.numpy() for x in operands(rng, name, batch=(9,), b_batch=(9,)))
    function = partial(CASES[name][1], engine="fused")
    with jax_in_double_precision():
        assert "xsolve_" in jax.jit(function).lower(a, b).as_text()
        found = jax.jit(function)(a, b)
    # In these, XLA computes an operand, and contracts its multiply-adds.
    is_prepared = name in ("solve by cholesky", "Cholesky", "lstsq, weighted")
    for x, y in zip(listed(found), listed(function(a, b)), strict=True):
        close(x, y) if is_prepared else np.testing.assert_equal(np.asarray(x), y)


@pytest.mark.parametrize(
    ("a_batch", "b_batch", "k"),
    [
        ((200_001,), (200_001,), 1),
        ((), (5000,), 1),
        ((7, 1), (1, 9), 2),
        ((3,), (3,), 70),
        ((0,), (), 1),
    ],
)
def test_any_batch_gives_numpys_bits_with_and_without_jit(rng, a_batch, b_batch, k):
    a, b = (
        normal(rng, *a_batch, 3, 3, dtype="float32"),
        normal(rng, *b_batch, 3, k, dtype="float32"),
    )
    a[..., 0, 0] = 0
    expected = solve(a, b)
    assert np.array_equal(jax.jit(solve)(a, b), expected)
    assert np.array_equal(solve(jnp.asarray(a), jnp.asarray(b)), expected)


def test_subnormal_numbers_are_kept_and_xla_goes_on_flushing_them(rng):
    a, b = system(rng, 50_000, n=2)
    b *= 1e-39
    x, doubled = jax.jit(lambda a, b: (x := solve(a, b), x * 2))(a, b)
    assert np.array_equal(x, solve(a, b))
    assert np.count_nonzero(x) > 0.9 * b.size
    assert np.array_equal(doubled, jax.jit(lambda x: x * 2)(x))


def test_integers_and_bands_and_tall_matrices_come_through(rng):
    a, b = normal(rng, 5000, 3, dtype="float32"), normal(rng, 5000, dtype="float32")
    fit = jax.jit(xs.lstsq)(a, b)
    close(fit.solution, np.linalg.lstsq(a, b)[0], 1e3)
    assert fit.rank == 3
    band = a[:, 0], a[:, 1] + 9, a[:, 2], b
    assert np.array_equal(jax.jit(xs.solve_tridiagonal)(*band), xs.solve_tridiagonal(*band))
    factors = jax.jit(xs.lu_factor)(a[:3])
    assert factors.perm.tolist() == xs.lu_factor(a[:3]).perm.tolist()


def test_threads_share_an_executable_that_outlives_our_cache(rng, tmp_path, monkeypatch):
    monkeypatch.setenv("XSOLVE_CACHE_DIR", str(tmp_path))
    systems = [tuple(system(rng, 20_000)) for _ in range(4)]
    expected, compiled = [solve(*x) for x in systems], jax.jit(solve).lower(*systems[0]).compile()
    xs.clear_cache()
    gc.collect()
    xs.inv(np.eye(2))  # Loading a kernel frees those that were dropped.
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda x: np.asarray(compiled(*x)), systems * 10)
        assert all(map(np.array_equal, found, expected * 10))


def test_a_donated_operand_is_read_before_it_is_reused(rng):
    a, b = system(rng, 10_001, k=5)
    given = jnp.array(a), jnp.array(b)
    assert np.array_equal(jax.jit(solve, donate_argnums=1)(*given), solve(a, b))
    assert given[1].is_deleted()


def test_a_fused_loop_runs_in_a_scan_and_has_its_gradient(rng):
    @xs.fuse(vectors="z")
    def decayed(a, z):
        return xs.scan(lambda x, y: (np.linalg.solve(a, x) + y, None), np.ones(2), z)[0]

    def plain(a, z):
        return jax.lax.scan(lambda x, y: (jnp.linalg.solve(a, x) + y, None), jnp.ones(2), z)[0]

    def loss(function, a):
        return jax.lax.scan(lambda total, z: (total + function(a, z).sum(), None), 0.0, zs)[0]

    with jax_in_double_precision():
        a, zs = normal(rng, 6, 2, 2) / 4 + 2 * np.eye(2), normal(rng, 3, 6, 100)
        ours, theirs = (jax.jit(jax.grad(partial(loss, f))) for f in (decayed, jax.vmap(plain)))
        assert "xsolve_" in ours.lower(a).as_text()
        close(ours(a), np.asarray(theirs(a)), 1e4)


def test_the_persistent_cache_is_hit_by_another_process(tmp_path):
    code = """
import jax, numpy as np, xsolve as xs
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
x = jax.jit(xs.inv)(np.eye(2, dtype="f") * 4)
print(np.asarray(x)[0, 0], any(name.endswith("cache_hits") for name in events))
"""
    runs = [run_python(code, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).split() for _ in range(2)]
    assert runs == [["0.25", "False"], ["0.25", "True"]]


def test_an_exported_program_needs_none_of_our_code():
    exported = jax.export.export(jax.jit(partial(xs.inv, engine="fused")))(jnp.eye(2))
    assert "custom_call" not in exported.mlir_module()
    close(exported.call(jnp.eye(2) * 2), np.eye(2) / 2)


def test_another_device_gets_the_vendors_routine():
    traced = jax.jit(xs.inv).trace(jnp.ones((100, 4, 4)))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert ("LuDecomposition" in text, "xsolve_" in text) == (True, False)


def test_an_unknown_interface_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(ffi.INTERFACE, "version", (1, 0))
    monkeypatch.setattr(choice, "_warned", set())
    with pytest.warns(RuntimeWarning, match=r"version \(1, 0\)") as caught:
        found = [jax.jit(lambda a: xs.inv(a))(jnp.eye(n) * 2) for n in (2, 3)]
    assert (len(caught), found[1][0, 0]) == (1, 0.5)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_native_engine_agrees_with_numpys(rng, dtype):
    a, b = conditioned(rng, 2, 6, 6, dtype=dtype), normal(rng, 2, 6, 2, dtype=dtype)

    def everything(a, b):
        native = {"engine": "native"}
        return (
            xs.solve(a, b, **native),
            xs.cholesky(a @ a.conj().mT, **native),
            *xs.slogdet(a, **native),
            *xs.qr(b, **native),
            *xs.eigh(a, **native),
            *xs.svd(b, full_matrices=False, **native),
            xs.lstsq(b, a, pivot=False, **native).solution,
        )

    with jax_in_double_precision():
        for found, expected in zip(jax.jit(everything)(a, b), everything(a, b), strict=True):
            close(found, expected, 1e4)
    assert xs.explain(xs.inv, jnp.eye(300)).engine == "native"


def test_the_native_cholesky_names_the_step_that_failed():
    a = jnp.asarray([np.diag(x) for x in ([1.0, 1, 1], [-1, 1, 1], [1, 1, 0], [1, np.nan, 1])])
    assert xs.cholesky_factor(a, check=False, engine="native").info.tolist() == [0, 1, 3, 2]


@pytest.mark.parametrize("jit", [jax.jit, lambda f: f], ids=["jit", "plain"])
@pytest.mark.parametrize(
    "function",
    [
        lambda a: jnp.sin(a),
        pytest.param(
            lambda a: jnp.linalg.inv(a),
            marks=pytest.mark.skipif(jax.__version_info__ < (0, 6), reason="JAX raises first"),
        ),
        lambda a: jnp.stack([a, a]),
        lambda a: a.at[0].set(1),
    ],
)
def test_jaxs_functions_of_an_argument_are_refused_with_the_remedy(jit, function):
    with pytest.raises(xs.Refusal, match="NumPy"):
        jit(xs.fuse(function))(jnp.ones((3, 2, 2)))


@pytest.mark.parametrize("jit", [jax.jit, lambda f: f], ids=["jit", "plain"])
def test_jaxs_constants_work_inside_fuse(jit):
    ones = jnp.ones(2)
    found = jit(xs.fuse(lambda a: jnp.eye(2) * 2 @ a + ones * a[0, 0]))(jnp.ones((3, 2, 2)))
    assert (found == 3).all()
