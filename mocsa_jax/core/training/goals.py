"""What each member of the curve lowers: a weighted sum of its values, whose weights adapt.

The objectives' weights are those of a smooth Chebyshev goal (Lin et al., 2024). For a member at
position t, whose place on the straight line between the front's ends is r,

    weight = (t + LEAST_WEIGHT) * exp((f - r) / unit / SOFTNESS),   scaled to a sum of 1.

So the members spread evenly, also over a hollow front. The constraints' weights are those of an
augmented Lagrangian. Under noise all weights come from running means, since those of a single draw
would be correlated with its gradient.
"""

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

WINDOWS = 8  # A running mean covers one in so many of all visits so far.
FASTEST_CHANGE = 2.0  # Of a unit in one generation.
MOST_STIFFENING = 1e6
RESOLUTION = 100  # Roundings. A range of fewer tells nothing.


def newest_share(course: Course, training: Training) -> Array:
    """(r,) the share of a new draw in each running mean; 1 for a value with no noise."""
    visits = training.steps.astype(training.noise.dtype) / len(course.curve.groups)
    return jnp.where(training.noise > 0, 1 / (1 + visits / WINDOWS), 1)


def standard_errors(course: Course, training: Training) -> Array:
    """(r,) of the running means."""
    share = newest_share(course, training)
    return training.noise * jnp.sqrt(share / (2 - share))


def after_visit(course: Course, training: Training, members: Array, drawn: Array) -> Training:
    """With the values `drawn` (L, r) for these `members` (L,) in their means and multipliers."""
    m = course.model.sizes.objectives
    before, jitter, multipliers = take(
        (training.values, training.jitter, training.multipliers), members
    )
    drawn = jnp.where(jnp.isfinite(drawn), drawn, before)
    share = newest_share(course, training)[None]
    values = jnp.where(share == 1, drawn, before + share * (drawn - before))
    jitter += JITTER_RATE * (abs(values - before)[:, m:] - jitter)

    stepped = _pushed(
        course, training, multipliers, drawn, jitter, DUAL_RATE * jnp.sqrt(share[:, m:])
    )
    return training._replace(
        values=training.values.at[members].set(values),
        jitter=training.jitter.at[members].set(jitter),
        multipliers=training.multipliers.at[members].set(stepped),
    )


def weights(course: Course, training: Training, members: Array) -> Array:
    """(L, r) of the values of these `members` (L,), for each of the user's units."""
    m = course.model.sizes.objectives
    values, jitter, multipliers, positions = take(
        (training.values, training.jitter, training.multipliers, course.curve.positions), members
    )
    units = training.units[None, :m]
    on_the_line = positions @ training.values[course.curve.corners, :m]
    softness = SOFTNESS * units + standard_errors(course, training)[None, :m]
    behind = values[:, :m] - on_the_line
    behind -= (behind / units).mean(axis=1, keepdims=True) * units
    shares = (positions + LEAST_WEIGHT) * jnp.exp(
        jnp.clip(behind / softness, -MOST_TILT, MOST_TILT)
    )
    of_objectives = shares / shares.sum(axis=1, keepdims=True) / units
    return jnp.hstack([of_objectives, _pushed(course, training, multipliers, values, jitter, 1)])


def _pushed(
    course: Course,
    training: Training,
    multipliers: Array,
    values: Array,
    jitter: Array,
    rate: Array | float,
) -> Array:
    """(L, c) the multipliers after `rate` of the augmented Lagrangian's step.

    An inequality is tightened by what it jitters and by its noise, so that the average meets it.
    """
    m = course.model.sizes.objectives
    is_equality = course.model.is_equality[None, m:]
    errors = standard_errors(course, training)[None, m:]
    margin = jnp.where(errors > 0, SAFETY * errors, MARGIN_IN_JITTERS * jitter)
    excess = values[:, m:] + jnp.where(is_equality, 0, margin)
    units = training.units[None, m:]
    pushed = multipliers + rate * PENALTY * (excess / units) / units
    return jnp.where(is_equality, pushed, jnp.maximum(pushed, 0))


def next_units(course: Course, training: Training, first_units: Array) -> Array:
    """(r,) a step nearer to the front's ranges, and to where each largest multiplier is 1."""
    m = course.model.sizes.objectives
    f = training.values[:, :m]
    unresolved = RESOLUTION * jnp.finfo(f.dtype).eps * abs(f).max(axis=0)
    ranges = jnp.maximum(jnp.ptp(f, axis=0), unresolved)
    largest = abs(training.multipliers).max(axis=0)
    worth_a_range = jnp.where(largest > 0, 1 / largest, training.units[m:])
    worth_a_range = jnp.minimum(worth_a_range, first_units[m:] * 10)
    wanted = jnp.concatenate([ranges, worth_a_range])
    change = jnp.clip(jnp.sqrt(wanted / training.units), 1 / FASTEST_CHANGE, FASTEST_CHANGE)
    return jnp.maximum(training.units * change, first_units / MOST_STIFFENING)
