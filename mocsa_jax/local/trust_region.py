"""Whether the descent takes a step that it has tried, and how long the next may be.

As in a filter method, a step is taken on either of two grounds: it lowers the Lagrangian about as
the model predicted and stays near the constraints, or it comes clearly nearer to them. The radius
then follows the usual rule: it grows after a step that went well, and shrinks after a refusal.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.model.space import Space

# The model's error, as a share of the decrease that it predicted.
ACCEPTABLE_ERROR = 0.95  # Any real gain is kept, since a Jacobian has been paid for it.
SMALL_ERROR = 0.6  # Up to here the model deserves a longer step.

# A whole Newton step should close the distance to the constraints; this share of it must be closed.
SUFFICIENT_APPROACH = 0.1
SUFFICIENT_APPROACH_FROM_AFAR = 0.001  # Damped steps promise far less.
DRIFT = 0.3  # Off curved constraints, for each unit of a step's length. The next step mends it.
MOSTLY_RESTORING = 0.3  # A distance of this share of Newton's step makes closing it a gain alone.

# A step that the slacks cut to almost nothing, with the constraints several steps away, is jammed.
JAMMED_SHARE = 0.01
JAMMED_DISTANCE = 3

GROWTH = 3  # Of the radius over a good step, so that a few steps reach across the box.
SHRINKAGE = 0.3  # About its inverse.
LARGEST_RADIUS = 0.3  # Of the box's diagonal. A longer step is no longer a local one.


class TriedStep(NamedTuple):
    """What came of a step. All are scalars, and lengths are in the unit box.

    Attributes:
        share: of Newton's step, that was tried.
        newton_length: of the whole of that; 0 if its system could not be solved.
        predicted_decrease: of the Lagrangian, with an allowance for rounding.
        model_error: how much higher the Lagrangian came out than predicted.
        distance_before, distance_after: to the constraints.
        finite: all values at the new point are.
        from_afar: it was a step of `approach`, and not of the interior method.
        restoring: it sought feasibility alone, as every step from afar does.
        nudge: no variable had a finite derivative, so the step was a blind one.
    """

    share: Array
    newton_length: Array
    predicted_decrease: Array
    model_error: Array
    distance_before: Array
    distance_after: Array
    finite: Array
    from_afar: Array
    restoring: Array
    nudge: Array

    @property
    def length(self) -> Array:
        return self.share * self.newton_length


def is_accepted(step: TriedStep) -> Array:
    """Whether the search moves to the new point."""
    lowers_goal = _decreases_enough(step) & _stays_near_constraints(step) & ~step.from_afar
    return step.finite & (lowers_goal | _restores(step) | step.nudge)


def is_jammed(step: TriedStep) -> Array:
    """Whether the constraints are far after all, so that the search must approach them anew."""
    far = step.distance_before > JAMMED_DISTANCE * step.length
    return (step.share < JAMMED_SHARE) & far & ~step.restoring


def largest_radius(space: Space) -> float:
    """With no bounds, the way may be many diagonals long."""
    return math.inf if space.unbounded.any() else LARGEST_RADIUS * space.size**0.5


def next_radius(
    step: TriedStep, accepted: Array, jammed: Array, radius: Array, largest: float
) -> Array:
    """The radius after the step."""
    went_well = (step.model_error <= SMALL_ERROR * step.predicted_decrease) | _restores(step)
    grown = jnp.maximum(radius, jnp.where(went_well, GROWTH, 1) * step.length)
    resized = jnp.where(accepted, grown, SHRINKAGE * step.length)
    resized = jnp.minimum(resized, largest)
    # Neither a step that was never made nor a small correction tells how far the model holds.
    tells_nothing = (step.newton_length == 0) | (step.restoring & accepted & ~step.from_afar)
    resized = jnp.where(tells_nothing, radius, resized)
    return jnp.where(jammed, GROWTH * step.distance_before, resized)


def _decreases_enough(step: TriedStep) -> Array:
    return step.model_error <= ACCEPTABLE_ERROR * step.predicted_decrease


def _nears_constraints(step: TriedStep) -> Array:
    sufficient = jnp.where(step.from_afar, SUFFICIENT_APPROACH_FROM_AFAR, SUFFICIENT_APPROACH)
    return step.distance_after < (1 - sufficient * step.share) * step.distance_before


def _stays_near_constraints(step: TriedStep) -> Array:
    allowed = DRIFT * step.length + step.distance_before * (1 - SUFFICIENT_APPROACH * step.share)
    return _nears_constraints(step) | (step.distance_after <= allowed)


def _restores(step: TriedStep) -> Array:
    """Whether the step was mainly towards the constraints, and came nearer to them."""
    mainly = step.restoring | (step.distance_before > MOSTLY_RESTORING * step.newton_length)
    return _nears_constraints(step) & mainly
