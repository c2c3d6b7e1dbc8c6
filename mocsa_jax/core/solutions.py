"""Sets of solutions in arrays of a fixed size."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.model.space import working_dtype

Tree = TypeVar("Tree")


class Solutions(NamedTuple):
    """k slots, each empty or holding a solution.

    Attributes:
        x: (k, n) in the user's units.
        scores: (k, m + 2) the columns `f`, `violation` and `penalty`. As one array they move in
            one kernel, and compile time grows with the number of kernels.
    """

    x: Array
    scores: Array

    @property
    def f(self) -> Array:
        """(k, m), all to be minimized."""
        return self.scores[..., :-2]

    @property
    def violation(self) -> Array:
        """(k,) the summed constraint violation in the user's units."""
        return self.scores[..., -2]

    @property
    def penalty(self) -> Array:
        """(k,) the violation with every constraint scaled; infinite in an empty slot."""
        return self.scores[..., -1]

    @property
    def present(self) -> Array:
        """(k,) the mask of the slots in use."""
        return self.penalty < np.inf

    def only(self, keep: Array) -> "Solutions":
        """Empty the slots where keep (k,) is false."""
        return Solutions(self.x, jnp.where(keep[..., None], self.scores, jnp.inf))


def empty(slots: int, n: int, m: int) -> Solutions:
    dtype = working_dtype()
    arrays: Any = np.zeros((slots, n), dtype), np.full((slots, m + 2), np.inf, dtype)
    return Solutions(*arrays)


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
