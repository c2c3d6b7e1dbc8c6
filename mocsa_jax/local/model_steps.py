"""The local search of a black box: trust-region steps on a surrogate, in place of gradients."""

from typing import NamedTuple

import numpy as np

from mocsa_jax.local.surrogate import Surrogate

MOST_VARIABLES = 60  # In one step, whose time goes by their cube.
ROUNDS = 3  # Of finding which bounds and limits hold.
FIRMNESS = 1e3  # Of a constraint, beside the damping.
MARGIN = 0.01  # Inside an inequality, as a share of the step.


class Aims(NamedTuple):
    """k goals, for objectives in spreads of the front.

    Attributes:
        weights: (k, m).
        ceilings: (k, m) soft limits on the objectives; infinite for none.
        radius: (k,) about how long the step may be, in the model's coordinates.
    """

    weights: np.ndarray
    ceilings: np.ndarray
    radius: np.ndarray


def steps(model: Surrogate, aims: Aims, equality: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """(k, n) points of the unit box that differ from the centre in `variables` (j,).

    Each is a damped Newton step, with a quadratic charge on every limit that it would break.
    `equality` (r,) marks the values that must be 0.
    """
    (k, m), j = aims.weights.shape, len(variables)
    slopes, centre, unit = (
        model.slopes[:, variables],
        model.centre[variables],
        model.unit[variables],
    )
    low, high = -centre / unit, (1 - centre) / unit
    bends, axes = np.linalg.eigh([model.hessian(value, variables) for value in range(m)])
    convex = (axes * np.maximum(bends, 0)[:, None]) @ axes.mT
    hessian, gradient = np.tensordot(aims.weights, convex, 1), aims.weights @ slopes[:m]

    norms = np.linalg.norm(slopes, axis=1) + 1e-300
    rows, distance = slopes / norms[:, None], np.tile(model.level, (k, 1))
    distance[:, :m] -= aims.ceilings
    distance = np.clip(distance, -1e6 * norms, 1e6 * norms) / norms
    distance[:, m:] += MARGIN * aims.radius[:, None] * ~equality[m:]
    distance = np.minimum(distance, aims.radius[:, None])  # No limit is chased beyond the radius.
    firmness = np.where(np.arange(len(rows)) < m, 3, FIRMNESS)

    step, fixed, active = np.zeros((k, j)), np.zeros((k, j), bool), (distance > 0) | equality
    pull = np.linalg.norm(gradient, axis=1) + 1e-12
    damping = pull / aims.radius
    for _ in range(ROUNDS):
        stiffness = active * firmness * (pull / aims.radius)[:, None]
        matrix = hessian + (rows.T * stiffness[:, None]) @ rows
        # Where the model is flat, rounding must not swallow the damping.
        matrix += (damping + 1e-13 * matrix.trace(axis1=1, axis2=2))[:, None, None] * np.eye(j)
        right = -gradient - (stiffness * distance) @ rows
        held = np.where(fixed[:, :, None], np.eye(j), matrix)
        free = np.linalg.solve(held, np.where(fixed, step, right)[:, :, None])[:, :, 0]
        step = np.clip(free, low, high)
        fixed |= step != free
        active = equality | (distance + step @ rows.T > 0)
        length = np.linalg.norm(step, axis=1) + 1e-12
        damping *= np.clip(length / aims.radius, 0.3, 3) ** 2
    points = np.tile(model.centre, (k, 1))
    points[:, variables] += step * unit
    return points
