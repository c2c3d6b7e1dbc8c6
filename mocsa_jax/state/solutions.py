"""Sets of solutions in arrays of a fixed size, and the scores that they get for their values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.model.evaluation import Model
from mocsa_jax.tools.arrays import filled, indices, join, rough_geometric_mean
from mocsa_jax.tools.randomness import digests

# A penalty from here on marks a point that breaks a constraint and has no objectives. It ranks
# behind all that have them, and leads the search towards where they are defined.
WITHOUT_VALUES = 1e19
# Points without objectives are ranked by penalties from 1 / this to this. Moved behind all others,
# that range still fits float32.
PENALTY_RANGE = 1e9
MOST_SKEW = 1e3  # Only values that span many decades come to it.


class Solutions(NamedTuple):
    """k slots, each empty or holding a solution.

    Attributes:
        x: (k, n) in the user's units.
        scores: (k, m + 2) the columns `f`, `violation` and `penalty`. As one array they move in
            one kernel, and compile time grows with the number of kernels.
        constraints: (k, c) the values of the user's constraints, or None if there are none. They
            are only carried to the result, which would else have to evaluate its points again.
    """

    x: Array
    scores: Array
    constraints: Array | None = None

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

    def is_among(self, others: "Solutions") -> Array:
        """(k,) whether one of the `others` has the very same scores."""
        return (self.scores[:, None] == others.scores[None]).all(axis=2).any(axis=1)

    def only(self, keep: Array) -> "Solutions":
        """Empty the slots where keep (k,) is false."""
        return self._replace(scores=jnp.where(keep[..., None], self.scores, jnp.inf))


def empty_slots(slots: int, model: Model) -> Solutions:
    """Making them compiles nothing."""
    stated = model.stated_sizes
    return Solutions(
        x=filled((slots, model.space.size), 0),
        scores=filled((slots, stated.objectives + 2), np.inf),
        constraints=filled((slots, stated.constraints), np.nan) if stated.constraints else None,
    )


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


def typical_sizes(model: Model, values: Array) -> Array:
    """(r,) from values (T, r): an objective's mean deviation, a constraint's mean magnitude.

    A few points on a steep wall would set a mean alone, so it may pass the geometric mean of the
    differences between points by no more than MOST_SKEW.
    """
    finite = jnp.isfinite(values)
    share = 1 / jnp.maximum(finite.sum(axis=0, keepdims=True, dtype=values.dtype), 1)
    weighted = jnp.where(finite & model.is_objective[None], values * share, 0)
    deviations = abs(values - weighted.sum(axis=0, keepdims=True))
    sizes = jnp.where(finite, deviations * share, 0).sum(axis=0)

    differences = abs(values[1:] - values[:-1])
    counts = jnp.isfinite(differences) & (differences > 0)
    most = MOST_SKEW * rough_geometric_mean(differences, counts)
    sizes = jnp.where((most > 0) & (most < sizes), most, sizes)
    return jnp.where(sizes > 0, sizes, 1)


def scored(model: Model, config: Config, x: Array, values: Array, scales: Array) -> Solutions:
    """From x (k, n) and values (k, r). A point with a value that is not finite is an empty slot."""
    return _scored_anyway(model, config, x, values, scales).only(jnp.isfinite(values).all(axis=1))


def scored_with_guides(
    model: Model, config: Config, x: Array, values: Array, scales: Array
) -> Solutions:
    """As `scored`, but a point without objectives stays if it is known to break a constraint."""
    if not model.sizes.constraints:
        return scored(model, config, x, values, scales)
    m, found = model.sizes.objectives, _scored_anyway(model, config, x, values, scales)
    is_finite = jnp.isfinite(values)
    has_objectives = is_finite[:, :m].all(axis=1)
    penalty = jnp.clip(found.penalty, 2 / PENALTY_RANGE, PENALTY_RANGE)
    behind = WITHOUT_VALUES * PENALTY_RANGE * penalty
    as_guide = jnp.column_stack([jnp.zeros_like(found.f), found.violation, behind])
    scores = jnp.where(has_objectives[:, None], found.scores, as_guide)
    stays = is_finite[:, m:].all(axis=1) & (has_objectives | (found.violation > 0))
    return found._replace(scores=scores).only(stays)


def without_guides(model: Model, solutions: Solutions) -> Solutions:
    """Without the points that only guide the search, which there are only under constraints."""
    return solutions.only(solutions.has_values) if model.sizes.constraints else solutions


def _scored_anyway(
    model: Model, config: Config, x: Array, values: Array, scales: Array
) -> Solutions:
    excess = model.excess(values, config.equality_tolerance)
    violation = excess.sum(axis=1)
    penalty = (excess / scales[None]).sum(axis=1)
    # Scaling must not make a violation look feasible, nor like a point without values.
    least, most = jnp.finfo(values.dtype).tiny, WITHOUT_VALUES / 2
    penalty = jnp.where(violation > 0, jnp.clip(penalty, least, most), 0)
    scores = jnp.column_stack([values[:, : model.sizes.objectives], violation, penalty])
    has_constraints = model.stated_sizes.constraints > 0
    return Solutions(x, scores, model.stated_constraints(values) if has_constraints else None)
