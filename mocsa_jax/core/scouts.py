"""Scouts: searches that each keep one goal and their own best point over many generations.

The bank forgets whatever is dominated, and with it every basin that is slow to pay. A scout goes on
as long as it improves, by the minimizer and by probes that move one variable. Most aim at an end
of the front, a gap or a member. *Explorers* start afar, with a plain weighted sum for a goal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import indices, take, where, working_dtype
from mocsa_jax.core import solutions
from mocsa_jax.core.reductions import row_of_least
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.local.goal import Goal

RETIRE, RESTART, GO_ON = range(3)


class Scouts(NamedTuple):
    """S searches.

    Attributes:
        best: the best point for the goal; an empty slot at the start point until that is evaluated.
        memory: the minimizer's, or None.
        mark: (S, 2) the penalty and the cost at the last review.
        stride: (S,) the last leap that paid, as a share of its variable's range; or 0.
        age: (S,) generations with this goal.
        idle: (S,) reviews since it last improved.
        orders: (S,) what to do when next due: GO_ON, RESTART or RETIRE.
        rest, pause: the outings still to skip, and the length of the last such rest.
        unreported: (2,) the evaluations of the last outing, and those of them with gradients.
    """

    best: Solutions
    goal: Goal
    memory: Any
    mark: Array
    stride: Array
    age: Array
    idle: Array
    orders: Array
    rest: Array
    pause: Array
    unreported: Array

    @property
    def exploring(self) -> Array:
        return self.goal.stiffness == 0


def empty(count: int, n: int, m: int, memory: Any) -> Scouts:
    """`memory` gives the shapes of one scout's."""
    dtype = working_dtype()
    ones: Any = np.ones((count, m), dtype)
    counters: Any = [np.zeros(shape, np.int32) for shape in (count, count, count, (), (), 2)]
    memory = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), memory)
    mark: Any = np.zeros((count, 2), dtype)
    goal = Goal(ones, ones, ones, ones[:, 0])
    return Scouts(solutions.empty(count, n, m), goal, memory, mark, mark[:, 0], *counters)


def costs(goal: Goal, found: Solutions) -> Array:
    """(k, S) for k solutions of each scout; infinite in an empty slot."""
    cost = jax.vmap(jax.vmap(Goal.cost), in_axes=(None, 0))(goal, found.f)
    return jnp.where(found.present, cost, jnp.inf)


def cheapest(goal: Goal, found: Solutions) -> Array:
    """(S,) the row of each scout's best in `found` (k, S), and of equals the first."""
    cost, feasible = jnp.clip(costs(goal, found), -1e18, 1e18), found.penalty == 0
    order = jnp.where(feasible.any(axis=0)[None], jnp.where(feasible, cost, jnp.inf), found.penalty)
    return row_of_least(order)


def adopt(scouts: Scouts, found: Solutions) -> Scouts:
    """Each keeps the best of its own and `found` (k, S): the least violating, then cheapest."""
    scores = jnp.concatenate([scouts.best.scores[None], found.scores])
    row = cheapest(scouts.goal, Solutions(scores[..., :0], scores))
    chosen = take(found, (jnp.maximum(row - 1, 0), indices(len(row))))
    return scouts._replace(best=where(row > 0, chosen, scouts.best))


def news(scouts: Scouts, bank: Solutions) -> Solutions:
    """Their best points, but for those that the bank holds already."""
    held = (scouts.best.scores[:, None] == bank.scores[None]).all(axis=2).any(axis=1)
    return scouts.best.only(~held)
