"""What each member of the curve lowers: a weighted sum of its values, whose weights adapt.

The objectives' weights are those of a smooth Chebyshev goal (Lin et al., 2024). For a member at
position t, whose place on the straight line between the front's ends is r,

    weight = (t + LEAST_WEIGHT) * exp((f - r) / unit / SOFTNESS),   scaled to a sum of 1.

So the members spread evenly, also over a hollow front. The constraints' weights are those of an
augmented Lagrangian. Under noise all weights come from running means, since those of a single draw
would be correlated with its gradient.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.core.training.state import Course, Training
from mocsa_jax.model.noise import SAFETY

LEAST_WEIGHT = (
    0.005  # An end gives up a whole range of the others for no less of its own objective.
)
SOFTNESS = 0.1  # In ranges. Less would spread the members more exactly, and make them zigzag.
MOST_TILT = 5.0  # Of the exponent, so that no objective is ever ignored.

PENALTY = 10.0  # The curvature of a constraint's penalty, in its units.
DUAL_RATE = (
    0.1  # The share of the textbook step that a multiplier takes, since x has not converged.
)
JITTER_RATE = 0.1
MARGIN_IN_JITTERS = 1.0

WINDOWS = 4  # A running mean covers one in so many of all visits so far.
PERSISTENT = 3.0
OUTDATED = 5.0
LARGE = 3.0
STIFFENING = 1.2
MARGIN_IN_ERRORS = 1.5
BEARABLE_NOISE = 0.05
FASTEST_CHANGE = 4.0  # Of a unit in one generation.
MOST_STIFFENING = 1e12
RESOLUTION = 100  # Roundings. A range of fewer tells nothing.


def standard_errors(course: Course, training: Training) -> Array:
    """(r,) of the running means."""
    share = _newest_share(course, training)
    return training.noise * jnp.sqrt(share / (2 - share))


def _newest_share(course: Course, training: Training) -> Array:
    """(r,) the share of a new draw in each running mean; 1 for a value with no noise."""
    visits = training.steps.astype(training.noise.dtype) / len(course.curve.groups)
    return jnp.where(training.noise > 0, 1 / (1 + visits / WINDOWS), 1)


def _recent_share(course: Course, training: Training) -> Array:
    """(r,) the same in a mean of just so many draws that its noise is bearable."""
    bearable = (BEARABLE_NOISE * training.units / training.noise) ** 2
    return jnp.clip(bearable, _newest_share(course, training), 1)


def after_visit(course: Course, training: Training, members: Array, drawn: Array) -> Training:
    """With the values `drawn` (L, r) for these `members` (L,) in their means and multipliers."""
    m = course.model.sizes.objectives
    values, recent, jitter = take((training.values, training.recent, training.jitter), members)
    drawn = jnp.where(jnp.isfinite(drawn), drawn, recent)
    jitter += JITTER_RATE * (abs(drawn - recent)[:, m:] - jitter)
    values = _blended(values, drawn, _newest_share(course, training))
    recent = _blended(recent, drawn, _recent_share(course, training))
    values = jnp.where(abs(values - recent) > OUTDATED * training.noise[None], recent, values)
    heat = take(course.curve.basis, members) @ training.heat
    rates = DUAL_RATE * heat[:, None] * jnp.sqrt(_newest_share(course, training))[None, m:]
    multipliers = jax.vmap(functools.partial(_pushed, course, training))(rates, members, drawn)
    return training._replace(
        values=training.values.at[members].set(values),
        recent=training.recent.at[members].set(recent),
        jitter=training.jitter.at[members].set(jitter),
        multipliers=training.multipliers.at[members].set(multipliers),
    )


def _blended(means: Array, drawn: Array, share: Array) -> Array:
    return jnp.where(share[None] == 1, drawn, means + share[None] * (drawn - means))


def weights(course: Course, training: Training, member: Array, values: Array) -> Array:
    """(r,) of one member whose `values` (r,) are these, for each of the user's units."""
    m = course.model.sizes.objectives
    position, units = take(course.curve.positions, member), training.units[:m]
    best, worst = training.recent[:, :m].min(axis=0), training.recent[:, :m].max(axis=0)
    on_the_line = worst + position * (best - worst)
    behind = (values[:m] - on_the_line) / units
    softness = SOFTNESS + (training.errors / training.units)[:m].max()
    tilt = jnp.clip((behind - behind.mean()) / softness, -MOST_TILT, MOST_TILT)
    shares = (position + LEAST_WEIGHT) * jnp.exp(tilt)
    # A mean lags, and a stiff penalty would swing with it.
    stiffness = jnp.sqrt(_recent_share(course, training)[m:])
    of_constraints = _pushed(course, training, stiffness, member, values)
    return jnp.concatenate([shares / shares.sum() / units, of_constraints])


def _pushed(course: Course, training: Training, rate: Array, member: Array, values: Array) -> Array:
    """(c,) one member's multipliers after `rate` (c,) of the augmented Lagrangian's step.

    An inequality is tightened by what it jitters or by its noise, so that the average meets it.
    """
    m = course.model.sizes.objectives
    multipliers, jitter = take((training.multipliers, training.jitter), member)
    is_equality, errors, units = course.model.is_equality[m:], training.errors[m:], training.units[m:]
    margin = jnp.where(training.noise[m:] > 0, MARGIN_IN_ERRORS * errors, MARGIN_IN_JITTERS * jitter)
    excess = values[m:] + jnp.where(is_equality, 0, margin)
    pushed = multipliers + rate * PENALTY * (excess / units) / units
    return jnp.where(is_equality, pushed, jnp.maximum(pushed, 0))


def next_units(course: Course, training: Training) -> Array:
    """(r,) a step nearer to the front's ranges, and to where each largest multiplier is 1."""
    m = course.model.sizes.objectives
    f = training.values[:, :m]
    unresolved = RESOLUTION * jnp.finfo(f.dtype).eps * abs(f).max(axis=0)
    ranges = jnp.maximum(jnp.ptp(f, axis=0), unresolved)
    change = jnp.clip(ranges / training.units[:m], 1 / FASTEST_CHANGE, FASTEST_CHANGE)

    largest = abs(training.multipliers).max(axis=0) * training.units[m:]
    wobble = jnp.maximum(training.jitter, training.errors[None, m:])
    is_broken = course.model.excess(training.values, 0)[:, m:] > PERSISTENT * wobble
    stiffens = is_broken.any(axis=0) & ((largest > LARGE) | (largest < 1 / LARGE))
    relaxes = (largest < 1) & (largest > 0) & ~is_broken.any(axis=0)
    of_constraints = jnp.where(stiffens, 1 / STIFFENING, jnp.where(relaxes, STIFFENING, 1))
    units = training.units * jnp.concatenate([jnp.sqrt(change), of_constraints])
    return jnp.maximum(units, training.first_units / MOST_STIFFENING)
