"""From the changes of the values at fixed solutions to the changes of the front."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree, indices, where
from mocsa_jax.core.derivative import sliding
from mocsa_jax.core.derivative.following import Surroundings, follow
from mocsa_jax.core.derivative.sliding import Slide
from mocsa_jax.core.final_front import FinalFront
from mocsa_jax.local.linearization import STEEPEST
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import digests

# A constraint is active if it is nearer than the next solution, within these limits.
LEAST_REACH = 1e-5
MOST_REACH = 0.02
LEAST_SHARE = 0.01  # Of a solution's violation. A constraint with less is met, as far as it can be.
DOUBT = 0.5  # In deviations of one draw: how far inside a noisy limit a search may stay.


class Motion(NamedTuple):
    """The linear map from the changes of the r values to those of N solutions.

    Attributes:
        response: (N, m + 1, r) of the objectives and the violation, with the constraints followed.
        ranges: (m,) of the front, in which `slide` works.
        slide: None if the solutions cannot move along the front.
    """

    response: Array
    ranges: Array
    slide: Slide | None


def motion_of(model: Model, args: PyTree, front: FinalFront) -> Motion:
    """It takes the Jacobian at each solution, where that can tell anything."""
    slots, m = front.f.shape
    extents = jnp.ptp(where(~front.mask, front.f[:1], front.f), axis=0)
    ranges = jnp.where(extents > 0, extents, 1)
    # Noisy solutions and networks are not converged enough to show the front's normal.
    slides = m > 1 and not (model.noisy or model.trainable or model.space.all_discrete)
    at_fixed_x = np.eye(m + 1, model.sizes.total, dtype=front.f.dtype)
    at_fixed_x[m] = 0
    response = jnp.broadcast_to(at_fixed_x[None], (slots, *at_fixed_x.shape))
    if not (slides or model.sizes.constraints):
        return Motion(response, ranges, None)

    values, jacobians = _linearized(model, args, front.x)
    shares = jax.vmap(functools.partial(_shares_in_violation, model))(values, front.violation)
    response = response.at[:, m].set(shares)
    units = jnp.append(ranges, 1)[None, :, None]
    slopes = (response[:, :, :, None] * jacobians[:, None]).sum(axis=2) / units
    around = Surroundings(
        slopes=slopes,
        normals=jacobians[:, m:],
        slack=jnp.where(shares != 0, jnp.inf, _slack(model, front, values))[:, m:],
        to_bounds=_to_bounds(model, front.x),
        reach=_reach(model, front),
    )
    following = jax.vmap(follow)(around)
    response = response.at[:, :, m:].add(following.response * units)
    if not slides:
        return Motion(response, ranges, None)
    frames = sliding.frames_of(following.freedom[:, :m, :m], following.unconstrained[:, :m].sum(1))
    slide = sliding.fit(front.f / ranges[None], frames, _on_same_piece(model, front))
    return Motion(response, ranges, slide)


def front_changes(front: FinalFront, motion: Motion, value_changes: Array) -> tuple[Array, Array]:
    """Those of f (N, m) and of the violation (N,), from those of the values (N, r)."""
    value_changes = jnp.where(front.mask[:, None], value_changes, 0)
    changes = (motion.response * value_changes[:, None]).sum(axis=2)
    of_f, of_violation = changes[:, :-1], changes[:, -1]
    if motion.slide is not None:
        ranges = motion.ranges[None]
        holds_best = indices(len(of_f))[:, None] == front.f.argmin(axis=0)[None]
        of_f = jnp.where(holds_best, of_f, motion.slide.added_to(of_f / ranges) * ranges)
    return jnp.where(front.mask[:, None], of_f, 0), of_violation


def _linearized(model: Model, args: PyTree, x: Array) -> tuple[Array, Array]:
    """The values (N, r) and Jacobians (N, r, n). A variable with no finite slope cannot move."""
    lower, upper = model.space.home()
    widths = np.where(model.space.integer, 0, upper - lower)
    values, jacobians = model.over_lanes(lambda row: model.linearize(row, args), x)
    jacobians *= widths[None, None]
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


def _to_bounds(model: Model, x: Array) -> Array:
    lower, upper = model.space.box()
    return jnp.minimum(x - lower[None], upper[None] - x) * model.space.inverse_widths()[None]


def _reach(model: Model, front: FinalFront) -> Array:
    """(N,) for `Surroundings`."""
    is_other = front.mask[None] & ~np.eye(len(front.x), dtype=bool)
    squares = model.space.moves.squared_distances(front.x, front.x)
    nearest = jnp.sqrt(jnp.where(is_other, squares, jnp.inf).min(axis=1))
    return jnp.clip(nearest, LEAST_REACH, MOST_REACH)


def _on_same_piece(model: Model, front: FinalFront) -> Array:
    """(N, N) the pairs of different solutions that agree in their discrete variables."""
    pieces = digests(jnp.where(model.space.integer[None], front.x, 0))
    both_count = front.mask[:, None] & front.mask[None] & ~np.eye(len(pieces), dtype=bool)
    return both_count & (pieces[:, None] == pieces[None])
