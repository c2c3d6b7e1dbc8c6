"""Points worth evaluating, by what is already evaluated: screened trials, steps and leaps."""

from typing import NamedTuple

import numpy as np

from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.core.probing import REPEATED_LEAPS
from mocsa_jax.local import model_steps, surrogate
from mocsa_jax.model.evaluation import Model

MOST_POINTS = 100  # In one fit.
STEPS_PER_FIT = 24
TOURNAMENT = 10
ENDS = 0.25  # The share of fits at an end of the front.


class Known(NamedTuple):
    """k points that did not fail, the first `members` of them leading in the bank.

    Attributes:
        u: (k, n) in the unit box.
        values: (k, r) with objectives in spreads of the front and constraints scaled.
    """

    model: Model
    u: np.ndarray
    values: np.ndarray
    members: int

    @property
    def front(self) -> np.ndarray:
        return self.values[: self.members, : self.model.sizes[0]]

    def penalty(self, values: np.ndarray) -> np.ndarray:
        above = np.where(self.model.is_equality, abs(values), np.maximum(values, 0))
        return above[:, self.model.sizes[0] :].sum(axis=1)

    def gains(self, values: np.ndarray) -> np.ndarray:
        """(j,) how far values (j, r) lie ahead of the front, or of its violation if it has any."""
        columns = zip(self.front.T, values.T, strict=False)
        lead = np.max([theirs[:, None] - ours for theirs, ours in columns], axis=0).min(axis=0)
        behind = self.penalty(values) - self.penalty(self.values[: self.members]).min()
        return np.where(behind == 0, np.minimum(lead, 1), -behind - 10 * (behind > 0))


def screened(known: Known, u: np.ndarray, count: int) -> np.ndarray:
    """Rows of the trials u (j, n): the most promising of each of `count` tournaments."""
    size = min(len(u) // count, TOURNAMENT)
    rows = np.unique(np.append(np.arange(known.members), -np.arange(1, MOST_POINTS) % len(known.u)))
    values = known.values[rows]
    # A few wild values would be all that the model sees.
    values = np.minimum(
        values, 3 * abs(np.partition(values, -len(rows) // 8, axis=0)[-len(rows) // 8]) + 1
    )
    model = surrogate.fit(known.u[rows], values, roughness=1e-3)
    gains = known.gains(model(u[: count * size])).reshape(count, size)
    return gains.argmax(axis=1) + size * np.arange(count)


def stepped(known: Known, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, n) steps from a few members, each on a model of its own surroundings."""
    movable, n = known.model.space.movable_numbers, known.u.shape[1]
    enough = min((n + 1) * (n + 2) * 2 // 3 + 2, MOST_POINTS, len(known.u))
    found = []
    for lanes in np.array_split(np.arange(count), -(-count // STEPS_PER_FIT)):
        member, aims = _aims(known, len(lanes), rng)
        apart = ((known.u - known.u[member]) ** 2).sum(axis=1)
        apart[member] = -np.inf
        near = np.argpartition(apart, [0, enough - 1])[:enough]
        model = surrogate.fit(known.u[near], known.values[near])
        variables = rng.permutation(movable)[: model_steps.MOST_VARIABLES]
        found.append(model_steps.steps(model, aims, known.model.is_equality, variables))
    return np.concatenate(found)


def leapt(known: Known, count: int, strides: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(count, n) members with one variable moved far, which no smooth model would advise."""
    u, lanes = known.u[rng.integers(known.members, size=count)], np.arange(count)
    variables = rng.choice(known.model.space.movable_numbers, count)
    stride = rng.choice(strides, count)
    kind, length, scale, anywhere = rng.random((4, count))
    length = 2 * length - 1
    again = stride * (0.98 * np.sign(length) + 0.04 * length)
    moved = u[lanes, variables] + np.where(
        (kind < REPEATED_LEAPS) & (stride > 0), again, length * np.exp(-2 * scale)
    )
    u[lanes, variables] = np.where((moved < 0) | (moved > 1), anywhere, moved)
    return u


def _aims(known: Known, count: int, rng: np.random.Generator) -> tuple[int, model_steps.Aims]:
    """A member, and goals for it: to extend an end, or to gain on the way to a neighbour."""
    front = known.front
    radius, m = np.geomspace(0.1, 1.5, 64)[rng.integers(64, size=count)], front.shape[1]
    if len(front) == 1:
        weights = rng.dirichlet(np.ones(m), count)
        return 0, model_steps.Aims(weights, np.full((count, m), np.inf), radius)
    if rng.random() < ENDS:
        weights = np.where(
            np.arange(m) == rng.integers(m), 1, TRADEOFF_BOUND ** rng.random((count, m))
        )
        aims = model_steps.Aims(weights, np.full((count, m), np.inf), radius)
        return int((front @ weights.mean(axis=0)).argmin()), aims
    member = int(rng.integers(len(front)))
    nearest = np.argsort(abs(front - front[member]).sum(axis=1))[1 : 2 * m + 1]
    towards = front[rng.choice(nearest, count)] - front[member]
    weights = 1 / (abs(towards) + 0.1 * abs(towards).sum(axis=1, keepdims=True) + 1e-12)
    ceilings = front[member] + rng.uniform(0, 0.6, (count, 1)) * towards
    return member, model_steps.Aims(weights / weights.sum(axis=1, keepdims=True), ceilings, radius)
