"""JAX arrays: the generic backend, with what `jit`, `vmap` and `grad` need besides."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .base import Backend, BackendUnavailableError
from .protocols import Array, Arrays, Computation


class JaxBackend(Backend):
    def to_numpy(self, x: Array) -> Any:
        return np.asarray(x)

    def synchronize(self) -> None:
        jax.block_until_ready(jax.live_arrays())

    def dtype_name(self, x: Array) -> str:
        return str(x.dtype.name)

    @property
    def index_dtype(self) -> str:
        return self._default("indexing")  # It changes with the x64 setting.

    def assign(self, out: Array, x: Array) -> None:
        raise TypeError("JAX arrays cannot be written to. Leave out= away, and use the result.")

    def any(self, info: Array) -> bool | None:
        try:
            return bool(jnp.any(info))
        except jax.errors.ConcretizationTypeError:
            return None

    def replacements(self) -> dict[str, Any]:
        # Constants without a device follow the arrays that they meet.
        return {"device": lambda x: None, "matmul": partial(jnp.matmul, precision="highest")}

    def varies(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def intercepts(self, operands: Sequence[Array]) -> bool:
        return any(map(self.varies, operands))

    def intercept(self, computation: Computation, operands: Sequence[Array]) -> Arrays:
        if not computation.varying(operands):
            return computation.primal(*map(self.constant, operands))
        function = jax.custom_jvp(computation.primal)

        @function.defjvp
        def _tangents(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
            results = function(*primals)
            smooth = partial(computation.smooth, tuple(map(self.constant, results)))
            changes = jax.jvp(smooth, primals, tangents)[1]
            fixed = (np.zeros(x.shape, jax.dtypes.float0) for x in results[len(changes) :])
            return results, (*changes, *fixed)

        return tuple(function(*operands))


@cache
def _on(device: Any) -> Backend:
    return JaxBackend("jax", jnp, device)


def of(x: Array) -> Backend:
    # JAX places and shards results itself, and refuses operands that it cannot bring together.
    return _on(None)


def named(device: Any) -> Backend:
    try:
        return _on(jax.devices(device)[0] if isinstance(device, str) else device)
    except RuntimeError as error:
        raise BackendUnavailableError(f"JAX has no device {device!r}: {error}") from error
