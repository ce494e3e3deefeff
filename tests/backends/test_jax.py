"""JAX arrays, plain and under transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xsolve as xs
from matrices import METHODS, close, conditioned, normal

FUNCTIONS = {
    "solve": xs.solve,
    "givens": lambda a, b: xs.solve(a, b, method="givens"),
    "inv": lambda a, b: xs.inv(a),
    "det": lambda a, b: xs.det(a),
    "slogdet": lambda a, b: xs.slogdet(a).logabsdet,
    "cholesky": lambda a, b: xs.cholesky((a + a.mT) / 2),
    "qr": lambda a, b: xs.qr(a).Q,
    "lstsq": lambda a, b: xs.lstsq(a[..., :1], b).solution,
    "factor": lambda a, b: xs.lu_factor(a).solve(b),
}


@pytest.mark.parametrize("method", METHODS)
def test_jit_and_vmap_solve_in_the_default_precision(rng, method):
    a, b = conditioned(rng, 5, 3, 3, definite=True), normal(rng, 5, 3)
    x = jax.jit(jax.vmap(lambda a, b: xs.solve(a, b, method=method)))(a, b)
    assert (isinstance(x, jax.Array), x.dtype) == (True, jnp.float32)
    close(x, np.linalg.solve(a, b[..., None])[..., 0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_grad_agrees_with_finite_differences(rng, name):
    a, b, step = conditioned(rng, 2, 2, definite=True), normal(rng, 2), normal(rng, 2, 2)
    ahead, behind = (np.sin(FUNCTIONS[name](a + h * step, b)).sum() for h in (1e-6, -1e-6))
    with jax.enable_x64():
        gradient = jax.jit(jax.grad(lambda a, b: jnp.sin(FUNCTIONS[name](a, b)).sum()))(a, b)
    np.testing.assert_allclose((np.asarray(gradient) * step).sum(), (ahead - behind) / 2e-6, 1e-6)


def test_failure_raises_where_values_can_be_read_and_is_nan_elsewhere():
    a, b = jnp.stack([jnp.eye(2), jnp.zeros((2, 2))]), jnp.ones(2)
    with pytest.raises(xs.SingularMatrixError, match="index 1"):
        xs.solve(a, b)
    assert np.isnan(jax.jit(xs.solve)(a, b)).tolist() == [[False] * 2, [True] * 2]
    ga, gb = jax.jit(jax.grad(lambda a, b: (xs.solve(a, b) ** 2).sum(), (0, 1)))(a, b)
    assert (ga[1].tolist(), gb.tolist()) == ([[0, 0], [0, 0]], [2, 2])


def test_det_has_its_gradient_at_a_singular_matrix():
    close(jax.jit(jax.grad(xs.det))(jnp.array([[0.0, 1], [0, 1]])), [[1, 0], [-1, 0]])
