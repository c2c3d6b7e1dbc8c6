"""Probes: trials that move one variable of a scout by a *leap*, in search of a lower basin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.config import Config, crossover_trials
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.scouts.state import Scouts, adopt
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.randomness import RandomStreams, integer_below

SHORTEST_LEAP = 0.01  # Of a variable's range. A shorter move is a step within one basin.
LEAP_SCALES = 2  # A new leap is up to the range times exp(-LEAP_SCALES * u), for a uniform u.
REPEATED_LEAPS = 0.4  # Basins are often evenly spaced, so a leap that paid may pay again.
# A repeated leap is from 0.95 to 1.05 of the length, since that was not quite the spacing.
SHORTEST_REPEAT = 0.95
REPEAT_JITTER = 0.1


class Probes(NamedTuple):
    """Points x (k, n) to mutate, by `leaps` (k,) of a range, or as usual where that is 0."""

    x: Array
    leaps: Array


def probes(scouts: Scouts, effort: Effort, rng: RandomStreams) -> Probes:
    """A generation's probes, with the scouts taking turns."""
    whether_repeated, length, scale = rng.uniform("probes", 3, effort.probes)
    signed_length = 2 * length - 1
    new: Array | int = 0
    if effort.minimizer is not None:  # Short steps are then left to it.
        new = signed_length * jnp.exp(-LEAP_SCALES * scale)
    paid = take(scouts.last_leap, integer_below(scale, effort.scouts))
    repeated = paid * (SHORTEST_REPEAT * jnp.sign(signed_length) + REPEAT_JITTER * signed_length)
    leaps = jnp.where((whether_repeated < REPEATED_LEAPS) & (paid > 0), repeated, new)
    return Probes(jnp.tile(scouts.best.x, (effort.probes_per_scout, 1)), leaps)


def probing_lanes(count: int, config: Config) -> slice:
    """The lanes of `count` probes: those of the last crossovers."""
    return slice(crossover_trials(config) - count, crossover_trials(config))


def adopt_probes(scouts: Scouts, effort: Effort, trials: Solutions) -> Scouts:
    """Each scout takes up its best probe among the trials, and notes how far that leapt."""
    lanes = probing_lanes(effort.probes, effort.config)

    def by_scout(array: Array) -> Array:
        return array[lanes].reshape(effort.probes_per_scout, effort.scouts, -1)

    after = adopt(scouts, jax.tree.map(by_scout, trials))
    inverse_widths = effort.model.space.inverse_widths()
    leap = (abs(after.best.x - scouts.best.x) * inverse_widths[None]).max(axis=1)
    return after._replace(last_leap=jnp.where(leap > SHORTEST_LEAP, leap, scouts.last_leap))
