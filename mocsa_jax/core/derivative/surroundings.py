"""The slopes at each solution of a front, and its distances from the constraints and bounds."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree
from mocsa_jax.core.final_front import FinalFront
from mocsa_jax.local.dense import product
from mocsa_jax.local.linearization import STEEPEST
from mocsa_jax.model.evaluation import Model

# A constraint is active if it is nearer than the next solution, within these limits.
LEAST_REACH = 1e-5  # A hundred roundings of float32.
MOST_REACH = 0.02  # The spacing of fifty solutions across the box.
LEAST_SHARE = 0.01  # Of a solution's violation. A constraint with less is met, as far as it can be.
DOUBT = 0.5  # In deviations of one draw: how far inside a noisy limit a search may stay.
# Ends often lie just where a root or a norm has no derivative. So each real variable is moved by so
# many roundings, or at 0 by this share of its range.
NUDGE_ROUNDINGS = 4
LEAST_NUDGE = 1e-12


class Surroundings(NamedTuple):
    """Of one solution with c constraints.

    Attributes:
        slopes: (m + 1, n) of the objectives and the violation.
        normals: (c, n) the slopes of the constraints.
        slack: (c,) how far each is below its limit; infinite for one that is broken.
        to_bounds: (n,) the distance of each variable from its nearer bound.
        reach: the distance within which a constraint or a bound counts as active.
    """

    slopes: Array
    normals: Array
    slack: Array
    to_bounds: Array
    reach: Array


def surroundings_of(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Surroundings]:
    """(N, m + 1, r) how objectives and violation depend on the values, and N `Surroundings`."""
    slots, m = front.f.shape
    values, jacobians = _linearized(model, args, front.x)
    shares = jax.vmap(functools.partial(_shares_in_violation, model))(values, front.violation)
    objectives = jnp.eye(m, model.sizes.total, dtype=values.dtype)
    at_fixed_x = jnp.hstack([jnp.repeat(objectives[None], slots, axis=0), shares[:, None]])

    lower, upper = model.space.box()
    to_bounds = jnp.minimum(front.x - lower[None], upper[None] - front.x)
    return at_fixed_x, Surroundings(
        slopes=product(at_fixed_x, jacobians) / jnp.append(front.ranges, 1)[None, :, None],
        normals=jacobians[:, m:],
        slack=jnp.where(shares != 0, jnp.inf, _slack(model, front, values))[:, m:],
        to_bounds=to_bounds * model.space.inverse_widths()[None],
        reach=reaches(model, front),
    )


def reaches(model: Model, front: FinalFront) -> Array:
    """(N,) as in `Surroundings`."""
    is_other = front.mask[None] & ~np.eye(len(front.x), dtype=bool)
    squares = model.space.moves.squared_distances(front.x, front.x)
    nearest = jnp.sqrt(jnp.where(is_other, squares, jnp.inf).min(axis=1))
    return jnp.clip(nearest, LEAST_REACH, MOST_REACH)


def nudged(model: Model, x: Array) -> Array:
    """x (N, n), a few roundings nearer to the centre."""
    widths, centre = model.space.real_widths()[None], model.space.centre.astype(x.dtype)[None]
    step = jnp.maximum(NUDGE_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x), LEAST_NUDGE * widths)
    step = jnp.minimum(step, widths / 2)
    return jnp.where(x <= centre, x + step, x - step)


def _linearized(model: Model, args: PyTree, x: Array) -> tuple[Array, Array]:
    """The values (N, r) and Jacobians (N, r, n). A variable with no finite slope cannot move."""
    values, jacobians = model.over_lanes(lambda row: model.linearize(row, args), x)
    jacobians *= model.space.real_widths()[None, None]
    return values, jnp.where((abs(jacobians) < STEEPEST).all(axis=1, keepdims=True), jacobians, 0)


def _shares_in_violation(model: Model, values: Array, violation: Array) -> Array:
    """(r,) the slope of one solution's violation in each of its `values` (r,)."""
    is_broken = (violation > 0) & (model.excess(values, 0) > LEAST_SHARE * violation)
    return jnp.where(is_broken, jnp.sign(values), 0)


def _slack(model: Model, front: FinalFront, values: Array) -> Array:
    """(N, r) how far each value is below its limit of 0."""
    if front.deviations is not None:
        values += DOUBT * front.deviations
    return jnp.where(model.is_equality[None], 0, jnp.maximum(-values, 0))
