"""The constraints of a trained run, by an augmented Lagrangian with multipliers at the knots.

A constraint's weight is  multiplier + PENALTY * excess / unit**2,  and not below 0 for an
inequality. Its *level* at each knot is fitted to the draws of the members nearby, which averages
far more noise than one member could. A curve that meets a convex limit at its knots meets it
everywhere. For any other, and for noise, the limit is tightened by a margin.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.solvers.curve.curve import Duals, Setup, Training, newest_share
from mocsa_jax.tools.arrays import take

PENALTY = 5.0  # Stiff enough to hold a limit, and soft enough for Adam to move along it.
DUAL_RATE = 0.02  # The share of the textbook step that a multiplier takes in each of ours.
FITTING_RATE = 0.3  # Of a level with no noise. More would overshoot where knots share members.
BEARABLE_NOISE = 0.05  # Of a draw, in its constraint's unit, for the whole of that penalty.

MARGIN_IN_ERRORS = 0.8  # Of a member's mean: two of a knot's, which has six times the draws.
MARGIN_RATE = 0.5  # The share of each generation's measurement in a margin.

PERSISTENT = 2.0  # Margins. A limit that is passed by more is not met by waiting.
LARGE = 3.0  # A multiplier is about 1 in a fitting unit, and within this factor is left alone.
STIFFENING = 1.2  # Of a unit in one generation.
STIFFEST = 1e-6  # Of a first unit, where nothing is feasible.


def weights(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(c,) of the constraints of one member, at its finite values just `drawn` (r,)."""
    m, duals = setup.model.sizes.objectives, training.duals
    shares = take(setup.curve.basis, member)
    push = _push(setup, training, drawn[m:] + shares @ duals.margins)
    return _signed(setup, shares @ duals.multipliers + push)


def after_step(setup: Setup, training: Training, members: Array, drawn: Array) -> Duals:
    """With the finite values `drawn` (L, r) of these `members` (L,)."""
    m, curve, duals = setup.model.sizes.objectives, setup.curve, training.duals
    basis = take(curve.basis, members)
    usual_shares = curve.basis[curve.groups].sum(axis=1).mean(axis=0)
    misfit = basis.T @ (drawn[:, m:] - basis @ duals.levels) / usual_shares[:, None]

    push = _push(setup, training, duals.levels + misfit + duals.margins)
    # A multiplier must not run ahead of knots that have cooled.
    multipliers = duals.multipliers + DUAL_RATE * training.heat[:, None] * push
    rates = FITTING_RATE * newest_share(setup, training)[None, m:]
    return duals._replace(
        levels=duals.levels + rates * misfit, multipliers=_signed(setup, multipliers)
    )


def after_generation(setup: Setup, training: Training) -> tuple[Duals, Array]:
    """The duals with new margins, and the constraints' next units (c,)."""
    duals, needed = training.duals, _needed_margins(setup, training)
    margins = duals.margins + MARGIN_RATE * (needed - duals.margins)
    is_equality = setup.model.is_equality[None, setup.model.sizes.objectives :]
    units = _next_units(setup, training, _is_broken(setup, training, needed))
    return duals._replace(margins=jnp.where(is_equality, 0, margins)), units


def _needed_margins(setup: Setup, training: Training) -> Array:
    """(K, c) for the noise, or else for the member nearby that lies most above the levels."""
    m, basis = setup.model.sizes.objectives, setup.curve.basis
    errors = training.errors[None, m:]
    above_levels = jnp.maximum(training.values[:, m:] - basis @ training.duals.levels, 0)
    most_nearby = jnp.where(basis[:, :, None] > 0, above_levels[:, None], 0).max(axis=0)
    return jnp.where(errors > 0, MARGIN_IN_ERRORS * errors, most_nearby)


def _is_broken(setup: Setup, training: Training, needed_margins: Array) -> Array:
    """(c,) whether some knot passes the limit by far more than its `needed_margins` (K, c)."""
    m, levels = setup.model.sizes.objectives, training.duals.levels
    excess = jnp.where(setup.model.is_equality[None, m:], abs(levels), levels)
    return (excess > PERSISTENT * (needed_margins + training.errors[None, m:])).any(axis=0)


def _next_units(setup: Setup, training: Training, is_broken: Array) -> Array:
    """(c,) smaller, so that the penalty is stiffer, where a multiplier fails to hold its limit."""
    m = setup.model.sizes.objectives
    units = training.units[m:]
    largest_multiplier = abs(training.duals.multipliers).max(axis=0) * units
    stiffens = is_broken & ((largest_multiplier > LARGE) | (largest_multiplier < 1 / LARGE))
    relaxes = ~is_broken & (largest_multiplier > 0) & (largest_multiplier < 1)
    units *= jnp.where(stiffens, 1 / STIFFENING, jnp.where(relaxes, STIFFENING, 1))
    return jnp.maximum(units, STIFFEST * training.first_units[m:])


def _push(setup: Setup, training: Training, excess: Array) -> Array:
    """(..., c) the slope of the penalty at this `excess` (..., c).

    Under noise it is softer. A mean in place of the draw would lag, and the curve would swing.
    """
    m = setup.model.sizes.objectives
    units = training.units[m:]
    stiffness = PENALTY * jnp.minimum(BEARABLE_NOISE * units / training.noise[m:], 1)
    return excess / _like(excess, units) * _like(excess, stiffness / units)


def _like(array: Array, row: Array | np.ndarray) -> Array:
    return jnp.broadcast_to(row, array.shape)


def _signed(setup: Setup, weights: Array) -> Array:
    """(..., c) with none below 0 for an inequality."""
    is_equality = setup.model.is_equality[setup.model.sizes.objectives :]
    return jnp.where(_like(weights, is_equality), weights, jnp.maximum(weights, 0))
