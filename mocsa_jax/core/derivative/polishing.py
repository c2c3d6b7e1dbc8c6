"""A few steps of the minimizer from each solution, at whose ends the derivatives are taken.

The objectives are flat across the set of optimal points, and their derivatives are not. So a
solution that is within 0.01% of the front can be 1% off in its derivative.
"""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, where
from mocsa_jax.core.derivative.sliding import Frames
from mocsa_jax.core.derivative.surroundings import reaches
from mocsa_jax.core.final_front import FinalFront
from mocsa_jax.local.descent import Descent
from mocsa_jax.local.goal import STIFFNESS, Goal
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.evaluation import Model

ITERATIONS = 9  # Twice as many gain nothing more in a valley of condition 100.


def polished(model: Model, args: PyTree, front: FinalFront, frames: Frames) -> Array:
    """x (N, n). An end follows its objective alone, and any other solution its normal."""
    values = model.evaluate(front.x, args)
    # The run's own tolerance is not known here, but its solutions show it.
    tolerance = 2 * abs(values[:, model.sizes.equality_rows]).max(initial=0)
    problem, descent = LocalProblem(model, args, tolerance, front.scales), Descent()

    is_end = front.holds_best.any(axis=1)
    weights = where(is_end, front.holds_best.astype(values.dtype), abs(frames.normals))
    goals = Goal(
        reference=front.f,
        unit=jnp.broadcast_to(front.ranges[None], front.f.shape),
        weights=weights / weights.sum(axis=1, keepdims=True),
        stiffness=jnp.where(is_end, 0, STIFFNESS).astype(values.dtype),
    )

    def lane(goal: Goal, x: Array, values: Array, first_step: Array) -> Array:
        memory, best = descent.start(problem, x, first_step), problem.rated(goal, x, values)
        return descent.advance(problem, goal, memory, best, ITERATIONS)[1].x

    x = model.over_lanes(lane, goals, front.x, values, reaches(model, front))
    return where((is_end | frames.has_one_normal) & (front.violation == 0), x, front.x)
