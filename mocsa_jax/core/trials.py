"""A generation's trials, from their points to their scores."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.model.evaluation import Model


class Trials(NamedTuple):
    """What the stages of a generation hand on.

    Attributes:
        x: (T, n).
        values: (T, r); None until the trials are evaluated.
        given: (T,) the lane holds a start point of the user's.
        due: the minimizer runs in this generation. Plain True spares the program a branch.
        parents: (N_s, n) whose children take the lanes in turn.
        counts: (2,) the evaluations so far, and those of them with gradients.
    """

    x: Array
    values: Any
    given: Array
    due: Any
    parents: Array
    counts: Array

    def charged(self, evaluations: int, with_gradients: int) -> "Trials":
        return self._replace(counts=self.counts + np.array([evaluations, with_gradients], np.int32))


def typical_sizes(model: Model, values: Array) -> Array:
    """(r,) from values (T, r): an objective's mean deviation, a constraint's mean magnitude."""
    finite = jnp.isfinite(values)
    share = 1 / jnp.maximum(finite.sum(axis=0, keepdims=True, dtype=values.dtype), 1)
    centre = jnp.where(finite & model.is_objective[None], values * share, 0)
    sizes = jnp.where(finite, abs(values - centre.sum(axis=0, keepdims=True)) * share, 0).sum(
        axis=0
    )
    return jnp.where(sizes > 0, sizes, 1)


def scored(model: Model, config: Config, x: Array, values: Array, scales: Array) -> Solutions:
    """From x (k, n) and values (k, r). A point with a value that is not finite is an empty slot."""
    excess = jax.vmap(lambda row: model.excess(row, config.equality_tolerance))(values)
    violation, penalty = excess.sum(axis=1), (excess / scales[None]).sum(axis=1)
    limits = jnp.finfo(values.dtype)
    penalty = jnp.where(violation > 0, jnp.clip(penalty, limits.tiny, limits.max), 0)
    scores = jnp.column_stack([values[:, : model.sizes[0]], violation, penalty])
    return Solutions(x, scores).only(jnp.isfinite(values).all(axis=1))
