"""Steps towards the constraints from afar, by Levenberg and Marquardt. The goal plays no part.

Out there the linearized constraints may contradict each other, which stalls an interior method.
With c the distances to the broken constraints and J their unit normals, the step d minimizes

    |c + J d|**2 + damping * |d|**2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.linearization import Limits, Linearization
from mocsa_jax.local.newton import System

OVERSHOOT = 1.1  # So that a step ends inside an inequality.
# The damping is this times (distance / radius)**2: it sets in once a step is far past the radius.
DAMPING = 0.01
LEAST_DAMPING = 1e-5  # Keeps constraints that repeat each other solvable in float32.
MOST_DAMPING = 10  # Beyond it the step is plain steepest descent anyway.
LEAST_ROOM = 1e-9  # To a bound. A variable that lies on one must not get a compliance of 0.


def system(limits: Limits, point: Linearization, radius: Array) -> System:
    """That step, as a Newton system for a Hessian of 1."""
    r, n = limits.r, limits.n
    broken = limits.is_equality[:r] | (limits.is_inequality[:r] & (point.limits[:r] > 0))
    broken &= point.slopes > 0
    norms = point.norms
    distances = jnp.where(broken, point.limits[:r] / norms, 0)
    damping = jnp.clip(DAMPING * (distances**2).sum() / radius**2, LEAST_DAMPING, MOST_DAMPING)

    gradient = ((distances / norms)[:, None] * point.jacobian).sum(axis=0)
    of_bounds = _compliance_of_bounds(point.limits[r:], gradient, damping)
    of_values = jnp.where(broken, damping * norms**2, jnp.inf)
    residuals = distances * norms * np.where(limits.is_inequality[:r], OVERSHOOT, 1)
    return System(
        gradient=jnp.zeros(n, distances.dtype),
        residuals=jnp.pad(residuals, (0, 2 * n)),
        compliance=jnp.append(of_values, of_bounds),
    )


def _compliance_of_bounds(bounds: Array, gradient: Array, damping: Array) -> Array:
    """(2n,) affine scaling: a variable near the bound that it is pulled to moves less."""
    pull = jnp.append(gradient, -gradient)
    return jnp.where(pull > 0, damping * (LEAST_ROOM - bounds) / pull, jnp.inf)
