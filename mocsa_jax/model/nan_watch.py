"""Under `jax_debug_nans`, noting the first point at which a function returns NaN.

JAX's own check sees only what a program returns, and a search passes over such points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class NanWatch:
    """Sees every evaluation of the functions that hold it.

    Attributes:
        first: the codes (n,) of the first such point, once there is one.
    """

    def __init__(self) -> None:
        self.first: np.ndarray | None = None

    def passed(self, x: jax.Array, values: jax.Array) -> jax.Array:
        """The `values` at x (n,) as they are, once the host has seen them."""
        has_nan = jax.pure_callback(
            self._note,
            jax.ShapeDtypeStruct((), bool),
            lax.stop_gradient(x),
            jnp.isnan(values).any(),
            vmap_method="broadcast_all",
        )
        # The compiler would drop a call whose answer is not used.
        return jnp.where(jnp.isnan(values) & ~has_nan, 0, values)

    def _note(self, x: jax.Array, has_nan: jax.Array) -> np.ndarray:
        points, flags = np.asarray(x), np.asarray(has_nan)
        failed = points[flags & np.isfinite(points).all(axis=-1)]
        if self.first is None and len(failed):
            self.first = failed[0].copy()
        return flags
