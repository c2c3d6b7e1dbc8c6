"""Probes: trials that move one variable of a scout, in search of a lower basin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.scouts import Scouts, adopt
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.randomness import Dice

SHORTEST_LEAP = 0.01  # Of a variable's range.
REPEATED_LEAPS = 0.4  # Basins are often evenly spaced, so a leap that paid may pay again.


class Probes(NamedTuple):
    """Points x (k, n) to mutate, by `leaps` (k,) of a range, or as usual where that is 0."""

    x: Array
    leaps: Array


def probes(scouts: Scouts, effort: Effort, dice: Dice) -> Probes:
    """The scouts take turns. Short steps are left to the minimizer, if there is one."""
    kind, length, scale = dice.uniform("probes", 3, effort.probes * effort.scouts)
    length, stride = 2 * length - 1, take(scouts.stride, (scale * effort.scouts).astype(jnp.int32))
    wide = length * jnp.exp(-2 * scale) if effort.minimizer is not None else 0
    again = stride * (0.95 * jnp.sign(length) + 0.1 * length)
    leaps = jnp.where((kind < REPEATED_LEAPS) & (stride > 0), again, wide)
    return Probes(jnp.tile(scouts.best.x, (effort.probes, 1)), leaps)


def probing_lanes(count: int, config: Config) -> slice:
    """Those of the last crossovers."""
    return slice(config.parents * config.crossovers - count, config.parents * config.crossovers)


def adopt_probes(scouts: Scouts, effort: Effort, trials: Solutions) -> Scouts:
    """Each takes up its best probe among the generation's trials, and notes how far that leapt."""
    lanes = probing_lanes(effort.probes * effort.scouts, effort.config)
    after = adopt(
        scouts, jax.tree.map(lambda a: a[lanes].reshape(effort.probes, effort.scouts, -1), trials)
    )
    stretch = effort.model.space.stretch()
    leapt = (abs(after.best.x - scouts.best.x) * stretch[None]).max(axis=1)
    return after._replace(stride=jnp.where(leapt > SHORTEST_LEAP, leapt, scouts.stride))
