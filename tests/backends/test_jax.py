"""JAX arrays, plain and under transforms."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import xsolve as xs
from cases import EVERY_CASE, operands, scalar
from matrices import METHODS, close, conditioned, normal, run_python
from platforms import jax_in_double_precision


@pytest.mark.parametrize("method", METHODS)
def test_jit_and_vmap_solve_in_the_default_precision(rng, method):
    a, b = conditioned(rng, 5, 3, 3, definite=True), normal(rng, 5, 3)
    x = jax.jit(jax.vmap(lambda a, b: xs.solve(a, b, method=method)))(a, b)
    assert (isinstance(x, jax.Array), x.dtype) == (True, jnp.float32)
    close(x, np.linalg.solve(a, b[..., None])[..., 0])


@EVERY_CASE
@pytest.mark.sampled(8)
def test_every_operation_passes_through_jit_grad_and_export(rng, name):
    (a, b), function = (x.numpy() for x in operands(rng, name, batch=(3,))), scalar(name)
    step = normal(rng, *a.shape)
    ahead, behind = (function(a + h * step, b) for h in (1e-6, -1e-6))
    with jax_in_double_precision(), jax.numpy_rank_promotion("raise"):
        shapes = jax.export.symbolic_args_specs((a, b), ("batch, ...", "..."))
        exported = jax.export.export(jax.jit(jax.value_and_grad(function)))(*shapes)
        value, gradient = exported.call(a, b)
    close(value, function(a, b))
    np.testing.assert_allclose((np.asarray(gradient) * step).sum(), (ahead - behind) / 2e-6, 1e-6)


@pytest.mark.parametrize("name", ["solve", "det", "inv"])
def test_complex_second_derivatives_agree_with_jaxs_own(rng, name):
    a, b, step = (normal(rng, *shape, dtype="complex128") for shape in ((2, 2), (2,), (2, 2)))

    def derivatives(library):
        def loss(a):
            return jnp.sin(
                getattr(library, name)(*(a, jnp.asarray(b))[: 1 + (name == "solve")])
            ).real.sum()

        reverse = jax.grad(lambda a: (jax.grad(loss)(a) * step).real.sum())(a)
        return *jax.jvp(jax.grad(loss), (a,), (step,)), reverse

    with jax_in_double_precision():
        close(*(np.array(jax.jit(derivatives, static_argnums=0)(x)) for x in (xs, jnp.linalg)), 1e4)


@pytest.mark.parametrize("maker", [xs.lu_factor, xs.cholesky_factor, xs.qr_factor])
def test_factor_objects_go_in_and_out_of_jit_and_vmap(rng, maker):
    a, b = jnp.asarray(conditioned(rng, 5, 2, 2, definite=True)), jnp.ones((5, 2, 1))
    for factors in (maker(a), jax.jit(jax.vmap(maker))(a)):
        close(jax.jit(jax.vmap(lambda f, b: f.solve(b)))(factors, b), np.linalg.solve(a, b))


def test_a_sharded_batch_is_solved_and_differentiated_in_place():
    code = """
import jax, numpy as np, xsolve as xs
from jax.sharding import Mesh, PartitionSpec as P
a = np.eye(2, dtype="f") * np.arange(1, 5, dtype="f")[:, None, None]
mesh = Mesh(jax.devices(), "x")
if not hasattr(jax, "shard_map"):
    from jax.experimental.shard_map import shard_map
    jax.shard_map = lambda *args, **specs: shard_map(*args, **specs, check_rep=False)
solve = jax.shard_map(xs.solve, mesh=mesh, in_specs=(P("x"), P()), out_specs=P("x"))
step = jax.value_and_grad(lambda a, b: solve(a, b).sum(), (0, 1))
value, (ga, gb) = jax.jit(step)(a, np.ones(2, "f"))
print(*(f"{x:.3f}" for x in (value, ga[1, 0, 0], gb[0])))
"""
    flags = "--xla_force_host_platform_device_count=2"
    assert run_python(code, XLA_FLAGS=flags).split() == ["4.167", "-0.250", "2.083"]


def test_failure_raises_where_values_can_be_read_and_is_nan_elsewhere():
    a, b = jnp.stack([jnp.eye(2), jnp.zeros((2, 2))]), jnp.ones(2)
    with pytest.raises(xs.SingularMatrixError, match="index 1"):
        xs.solve(a, b)
    assert np.isnan(jax.jit(xs.solve)(a, b)).tolist() == [[False] * 2, [True] * 2]
    ga, gb = jax.jit(jax.grad(lambda a, b: (xs.solve(a, b) ** 2).sum(), (0, 1)))(a, b)
    assert (ga[1].tolist(), gb.tolist()) == ([[0, 0], [0, 0]], [2, 2])


def test_det_has_its_gradient_at_a_singular_matrix():
    close(jax.jit(jax.grad(xs.det))(jnp.array([[0.0, 1], [0, 1]])), [[1, 0], [-1, 0]])


def test_a_version_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 4, 30))
    with pytest.raises(xs.BackendUnavailableError, match=r"JAX 0\.5\.0 or later"):
        jax.jit(lambda a: xs.inv(a))(jnp.eye(2))
    close(xs.inv(jnp.eye(2)), np.eye(2))
