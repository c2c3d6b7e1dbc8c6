"""Steps towards the constraints from afar, by Levenberg and Marquardt. The goal plays no part.

Out there the linearized constraints may contradict each other, which stalls an interior method.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.linearization import Limits, Point
from mocsa_jax.local.newton import System

OVERSHOOT = 1.1  # So that a step ends inside an inequality.


def system(limits: Limits, point: Point, radius: Array) -> System:
    """For a Hessian of 1. A variable near the bound that it is pulled to moves less."""
    r, n, norms = limits.r, limits.n, point.norms
    outside = limits.equality[:r] | (limits.inequality[:r] & (point.limits[:r] > 0))
    outside &= point.slopes > 0
    apart = jnp.where(outside, point.limits[:r] / norms, 0)
    damping = jnp.clip(0.01 * (apart**2).sum() / radius**2, 1e-5, 10)
    pull = ((apart / norms)[:, None] * point.rows).sum(axis=0)
    pull = jnp.append(pull, -pull)
    held = jnp.where(pull > 0, damping * (1e-9 - point.limits[r:]) / pull, jnp.inf)
    misses = apart * norms * np.where(limits.inequality[:r], OVERSHOOT, 1)
    give = jnp.append(jnp.where(outside, damping * norms**2, jnp.inf), held)
    return System(jnp.zeros(n, apart.dtype), jnp.pad(misses, (0, 2 * n)), give)
