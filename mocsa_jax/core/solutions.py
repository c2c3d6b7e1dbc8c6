"""Sets of solutions in arrays of a fixed size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import indices, join, working_dtype
from mocsa_jax.randomness import digests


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


def unlike(held: Solutions, others: Solutions) -> Solutions:
    """`others`, without those whose x is held or comes earlier among them."""
    both = join(held, others)
    rows = indices(len(both.x))
    # An empty slot sorts behind its twins, so that it hides none of them.
    keys, rows = lax.sort(
        (digests(both.x), jnp.where(both.present, rows, rows + len(rows))), num_keys=2
    )
    first = jnp.append(True, keys[1:] != keys[:-1])
    by_row = lax.sort(2 * lax.rem(rows, np.int32(len(rows))) + first.astype(jnp.int32))
    return others.only(by_row[len(held.x) :] % 2 == 1)
