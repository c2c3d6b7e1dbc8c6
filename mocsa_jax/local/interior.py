"""The primal-dual interior-point method.

Each limit but the equalities has a slack and a multiplier, whose product is led down to 0. So no
step needs to guess which limits hold as equalities, and every lane does the same work.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.local.linearization import Limits, Point
from mocsa_jax.local.newton import System

ACCURACY = 1e-5  # Of the cost, which is in spreads of the front.
TO_BOUNDARY = 0.99


class Duals(NamedTuple):
    """
    Attributes:
        slack, multipliers: (L,).
        barrier: the product of the two that is aimed at; 0 while the constraints are far.
    """

    slack: Array
    multipliers: Array
    barrier: Array


def opening(limits: Limits, point: Point, radius: Array) -> tuple[Duals, Array]:
    """The first duals, and the curvature with which a step is `radius` long."""
    slope = jnp.maximum((limits.weights * point.slopes).sum(), 1e-10)
    barrier = 0.2 * slope * radius / len(point.limits)
    norms = jnp.pad(point.norms, (0, 2 * limits.n), constant_values=1)
    slack = jnp.maximum(-point.limits, 0.1 * radius / limits.n**0.5 * norms)
    multipliers = jnp.where(limits.in_use(point)[1], barrier / slack, 0)
    return Duals(slack, multipliers, barrier), slope / radius


def usable(limits: Limits, point: Point, duals: Duals) -> Duals:
    """A limit that has just come into use gets a multiplier, and one out of use has none."""
    used, paired = limits.in_use(point)
    least = jnp.where(paired, 1e-3 * duals.barrier / duals.slack, -jnp.inf)
    return duals._replace(multipliers=jnp.where(used, jnp.maximum(duals.multipliers, least), 0))


def system(limits: Limits, point: Point, duals: Duals, restoring: Array) -> System:
    """Newton's. When `restoring`, it only mends the constraints."""
    (used, paired), (slack, multipliers, _) = limits.in_use(point), duals
    misses = point.limits - limits.softness * multipliers
    misses += jnp.where(paired, _aim(duals, restoring), 0)
    give = jnp.where(paired, slack / multipliers + limits.softness, 0)
    lower, upper = multipliers[limits.r :].reshape(2, limits.n)
    gradient = (forces(limits, duals)[:, None] * point.rows).sum(axis=0) - lower + upper
    return System(
        jnp.where(restoring, 0, gradient),
        jnp.where(used, misses, 0),
        jnp.where(used, give, jnp.inf),
    )


def forces(limits: Limits, duals: Duals) -> Array:
    """(r,) the weight of each value in the Lagrangian."""
    return limits.weights + duals.multipliers[: limits.r]


def _aim(duals: Duals, restoring: Array) -> Array:
    return jnp.where(restoring, duals.slack, duals.barrier / duals.multipliers)


def moved(
    duals: Duals, paired: Array, changes: Array, most: Array, restoring: Array
) -> tuple[Array, Duals]:
    """The share of a step, up to `most`, that keeps the slacks positive, and the duals after it.

    Newton's whole step has `changes` (L,) of the multipliers, of which `paired` (L,) have a slack.
    """
    slack, multipliers, barrier = duals
    widening = jnp.where(paired, _aim(duals, restoring) - slack - slack / multipliers * changes, 0)
    rates = jnp.where(paired[None], jnp.stack([widening / slack, changes / multipliers]), 0)
    share, dual_share = TO_BOUNDARY / jnp.maximum(-rates.min(axis=1), TO_BOUNDARY)
    share = jnp.minimum(share, most)
    dual_share = jnp.where(restoring, 0, jnp.where(paired, dual_share, share))
    return share, Duals(slack + share * widening, multipliers + dual_share * changes, barrier)


def tightened(limits: Limits, point: Point, duals: Duals, gain: Array, share: Array) -> Duals:
    """At a new point. The barrier follows the `gain` still foreseen, as far as the step went."""
    wanted = 0.3 * jnp.maximum(gain, ACCURACY) / len(point.limits)
    barrier = jnp.clip(wanted, duals.barrier * jnp.maximum(1 - share, 0.15), duals.barrier)
    room = limits.softness * duals.multipliers - point.limits
    slack = jnp.where(room > 0.3 * duals.slack, room, duals.slack)
    most = jnp.where(limits.equality, jnp.inf, 1e8 * barrier / slack)
    return Duals(slack, jnp.minimum(duals.multipliers, most), barrier)
