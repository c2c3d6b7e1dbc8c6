"""Small tools for arrays and pytrees of them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


def working_dtype() -> np.dtype:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def indices(count: int) -> Array:
    return lax.iota(jnp.int32, count)


def take(tree: Tree, index: Any) -> Tree:
    """Index the first axis of every array in a pytree. The indices must be in range."""

    def gather(array: Array) -> Array:
        # Plain indexing would compile a wrap for negative indices and a bounds check.
        chosen = jnp.asarray(array).at[index]
        return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, tree)


def where(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Choose between two pytrees along their leading axes; `other` sets the shapes."""

    def blend(a: Array, b: Array) -> Array:
        spread = lax.broadcast_in_dim(mask, b.shape, tuple(range(mask.ndim)))
        return lax.select(spread, jnp.broadcast_to(a, b.shape), b)

    return jax.tree.map(blend, chosen, other)


def join(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)
