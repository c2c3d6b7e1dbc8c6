"""Sets of solutions in arrays of a fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import filled, indices, join
from mocsa_jax.randomness import digests

# A penalty from here on marks a point that breaks a constraint and has no objectives. It ranks
# behind all that have them, and leads the search towards where they are defined.
WITHOUT_VALUES = 1e19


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

    @property
    def has_values(self) -> Array:
        """(k,) the slots in use whose objectives are real. The others of them hold zeros."""
        return self.penalty < WITHOUT_VALUES

    def only(self, keep: Array) -> "Solutions":
        """Empty the slots where keep (k,) is false."""
        return Solutions(self.x, jnp.where(keep[..., None], self.scores, jnp.inf))


def empty(slots: int, n: int, m: int) -> Solutions:
    """Empty slots, for n variables and m objectives."""
    return Solutions(filled((slots, n), 0), filled((slots, m + 2), np.inf))


def without_duplicates(solutions: Solutions, held: Solutions) -> Solutions:
    """Empty the slots whose x is among those `held`, or comes in an earlier slot.

    A sort by the hash of x brings duplicates together, and a second one restores the order.
    """
    both = join(held, solutions)
    count = len(both.x)
    rows = indices(count)
    # An empty slot sorts behind its duplicates, so that it hides none of them.
    tiebreak = jnp.where(both.present, rows, rows + count)
    hashes, tiebreak = lax.sort((digests(both.x), tiebreak), num_keys=2)
    is_first = jnp.append(True, hashes[1:] != hashes[:-1])
    # The flag rides in the last bit of its row's number, which spares a scatter.
    flags = lax.sort(2 * lax.rem(tiebreak, np.int32(count)) + is_first.astype(jnp.int32))
    return solutions.only(flags[len(held.x) :] % 2 == 1)
