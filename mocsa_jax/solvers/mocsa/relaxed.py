"""The relaxed front: the best points if there were no constraints. It crosses infeasible bands.

In the bank any feasible point beats an infeasible one, so no member crosses a band. This front
takes the best of all trials by their objectives alone, and some trials are its children. It
*pushes* on through the band, and those children that are feasible enter the bank. Those that have a
member for a mate *pull* back towards the constraints. The idea is that of Fan and others (2019).

It serves runs with no minimizer. With one, a few scouts push far sooner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.model.evaluation import Model
from mocsa_jax.solvers.mocsa.scouts import OPENING
from mocsa_jax.solvers.scaled_space import even_weights
from mocsa_jax.state.solutions import Solutions, empty_slots
from mocsa_jax.state.state import State
from mocsa_jax.tools.arrays import (
    filled,
    greatest_of_few,
    indices,
    join,
    least,
    row_of_least,
    sum_over_objectives,
    take,
    take_entries,
    where,
)
from mocsa_jax.tools.randomness import RandomStreams, integer_below

SLOTS = 20
SUM_WEIGHT = 0.05  # Beside the Chebyshev cost, so that a gain in any objective counts.
ADVANCE = 5e-3  # In spreads of the front. A slot that gains less in a generation has not advanced.
PATIENCE = 10  # Generations with no advance, after which the front is taken to have arrived.
# Shares of the trials that are its children, before and after that.
PUSHING_SHARE = 0.5
RESTING_SHARE = 0.1
PULLING = 0.2  # Of those children, the share with a member for a mate.


class RelaxedFront(NamedTuple):
    """The best point in each of SLOTS directions, and the generations since one has advanced."""

    points: Solutions
    idle: Array

    @classmethod
    def blank(cls, model: Model) -> "RelaxedFront":
        """Making it compiles nothing."""
        return cls(empty_slots(SLOTS, model)._replace(constraints=None), filled((), 0, jnp.int32))

    def updated(self, state: State, trials: Solutions) -> "RelaxedFront":
        """With the trials. An advance counts only if it is outside the constraints."""
        pool = join(self.points, trials._replace(constraints=None))
        y = jnp.where(pool.has_values[:, None], state.normalization.scaled(pool.f), jnp.inf)
        weights = even_weights(SLOTS, y.shape[1]).astype(y.dtype)
        terms = (y - least(y)[None])[:, None] * weights[None]
        costs = (
            greatest_of_few(jnp.unstack(terms, axis=2))
            + SUM_WEIGHT * sum_over_objectives(y)[:, None]
        )
        costs = jnp.where(pool.has_values[:, None], costs, jnp.inf)

        rows, slots = row_of_least(costs), indices(SLOTS)
        points = take(pool, rows)
        gains = take_entries(costs, slots, slots) - take_entries(costs, rows, slots)
        has_advanced = ((gains > ADVANCE) & (points.penalty > 0)).any()
        is_idle = ~has_advanced & (state.generation > OPENING)
        return RelaxedFront(points, jnp.where(is_idle, self.idle + 1, 0))

    def in_matings(
        self, state: State, points: tuple[Array, ...], rng: RandomStreams
    ) -> tuple[Array, ...]:
        """The parents, mates and bases (T, n) of the trials, with its own points for some.

        The opening is left to the bank, which must first find a front to be stuck on.
        """
        whether, pulls, *draws = rng.uniform("relaxed", 5, len(points[0]))
        share = jnp.where(self.idle < PATIENCE, PUSHING_SHARE, RESTING_SHARE)
        is_its_child = (whether < share) & (state.generation > OPENING) & self.points.present[0]
        masks = is_its_child, is_its_child & (pulls > PULLING), is_its_child
        own = (take(self.points.x, integer_below(draw, SLOTS)) for draw in draws)
        return tuple(map(where, masks, own, points))
