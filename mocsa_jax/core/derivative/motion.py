"""From the changes of the values at fixed solutions to the changes of the front."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree
from mocsa_jax.core.derivative import sliding
from mocsa_jax.core.derivative.following import follow
from mocsa_jax.core.derivative.polishing import polished
from mocsa_jax.core.derivative.sliding import Frames, Slide
from mocsa_jax.core.derivative.surroundings import nudged, surroundings_of
from mocsa_jax.core.final_front import FinalFront
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.randomness import digests


class Motion(NamedTuple):
    """The linear map from the changes of the r values at x (N, n) to those of the N solutions.

    Attributes:
        response: (N, m + 1, r) of the objectives and the violation, with the constraints followed.
        slide: None if the solutions do not move along the front.
    """

    x: Array
    response: Array
    slide: Slide | None


def motion_of(model: Model, args: PyTree, front: FinalFront) -> Motion:
    """It takes Jacobians only where they can tell anything, and polishes only a cheap problem."""
    slots, m = front.f.shape
    front = front._replace(x=nudged(model, front.x))
    # Noisy solutions and networks are not converged enough to show the front's normal.
    has_normals = not (model.noisy or model.trainable or model.space.all_discrete)
    if not (has_normals or model.sizes.constraints):
        at_fixed_x = jnp.eye(m + 1, m, dtype=front.f.dtype)
        return Motion(front.x, jnp.broadcast_to(at_fixed_x[None], (slots, m + 1, m)), None)

    if has_normals and model.work <= CHEAP_WORK:
        _, frames = _followed(model, args, front)
        front = front._replace(x=nudged(model, polished(model, args, front, frames)))
    response, frames = _followed(model, args, front)
    if not has_normals or m == 1:
        return Motion(front.x, response, None)
    f = front.f / front.ranges[None]
    return Motion(front.x, response, sliding.fit(f, frames, _on_same_piece(model, front)))


def front_changes(front: FinalFront, motion: Motion, value_changes: Array) -> tuple[Array, Array]:
    """Those of f (N, m) and of the violation (N,), from those of the values (N, r)."""
    value_changes = jnp.where(front.mask[:, None], value_changes, 0)
    changes = (motion.response * value_changes[:, None]).sum(axis=2)
    of_f, of_violation = changes[:, :-1], changes[:, -1]
    if motion.slide is not None:
        ranges = front.ranges[None]
        of_f = jnp.where(front.holds_best, of_f, motion.slide.added_to(of_f / ranges) * ranges)
    return jnp.where(front.mask[:, None], of_f, 0), of_violation


def _followed(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Frames]:
    """`Motion.response`, and the directions in which each solution is still free to go."""
    m = model.sizes.objectives
    at_fixed_x, around = surroundings_of(model, args, front)
    following = jax.vmap(follow)(around)
    units = jnp.append(front.ranges, 1)[None, :, None]
    response = at_fixed_x.at[:, :, m:].add(following.response * units)
    unconstrained = following.unconstrained[:, :m].sum(axis=1)
    return response, sliding.frames_of(following.freedom[:, :m, :m], unconstrained)


def _on_same_piece(model: Model, front: FinalFront) -> Array:
    """(N, N) the pairs of different solutions that agree in their discrete variables."""
    pieces = digests(jnp.where(model.space.integer[None], front.x, 0))
    both_count = front.mask[:, None] & front.mask[None] & ~np.eye(len(pieces), dtype=bool)
    return both_count & (pieces[:, None] == pieces[None])
