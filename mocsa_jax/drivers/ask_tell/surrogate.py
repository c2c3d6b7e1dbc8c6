"""Quadratic models of a black box, fitted on the host to points that are already evaluated.

It is kernel ridge regression. For points z around a centre, with the polynomial kernel

    k(a, b) = a.b + COUPLED * (a.b)**2 + SEPARATE * n / 3 * (a**2).(b**2),

the model is at_centre + k(z, points) @ weights, where (K + diag(noise)) @ weights = the rises.
So the cost goes by the points and not by the coefficients. With too few points to fix a quadratic,
the fit is the one that bends least.
"""

from typing import NamedTuple

import numpy as np

# The weights that curvature has beside a slope: in any direction, and along the axes.
COUPLED = 0.3
SEPARATE = 0.3
ROUGHNESS = 1e-3  # The squared error allowed at a typical distance, for what is not quadratic.
RIDGE = 1e-8  # Added to the noise, so that points that all but coincide can be fitted.
# A variable's unit is the points' spread in it, plus this share of the mean spread: one in which
# they agree must not be blown up.
SHARED_SPREAD = 0.1
LEAST_SPREAD = 1e-15  # For points that agree in all.
LARGEST_VALUE = 1e30  # Scaled. A larger one would overflow in a fit.


class Surrogate(NamedTuple):
    """A model around `centre` (n,) in the unit box, where the values are `at_centre` (r,).

    Attributes:
        unit: (n,) of the model's coordinates z, in which the points lie about 1 from the centre.
        points: (k, n) in z.
        weights: (k, r).
    """

    centre: np.ndarray
    at_centre: np.ndarray
    unit: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        """(r, n) the gradients at the centre, in z."""
        return self.weights.T @ self.points

    def hessian(self, value: int, variables: np.ndarray) -> np.ndarray:
        """(j, j) the Hessian of one value in z, for j of the variables."""
        z, weights = self.points[:, variables], self.weights[:, value]
        along_axes = _separate_weight(len(self.unit)) * weights @ z**2
        return 2 * (COUPLED * (z.T * weights) @ z + np.diag(along_axes))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """(j, r) the predicted values at u (j, n)."""
        return self.at_centre + _kernel((u - self.centre) / self.unit, self.points) @ self.weights


def fit(u: np.ndarray, values: np.ndarray, roughness: float | None = None) -> Surrogate:
    """The model of values (k, r) at u (k, n), around the first point.

    The noise allowed grows as a cubic's error would, so that the model is best near its centre.
    With a `roughness` it is about that much everywhere. Any point but the first may have NaN for
    its objectives, and then counts for the constraints alone.
    """
    offsets = u[1:] - u[0]
    spread = np.sqrt((offsets**2).mean(axis=0))
    unit = (spread + SHARED_SPREAD * spread.mean() + LEAST_SPREAD) * u.shape[1] ** 0.5
    z = offsets / unit
    squares = (z**2).sum(axis=1)
    noise = ROUGHNESS * squares**3 if roughness is None else roughness * (1 + squares)
    matrix = _kernel(z, z)
    matrix[np.diag_indices(len(z))] += noise + RIDGE
    return Surrogate(u[0], values[0], unit, z, _weights(matrix, values[1:] - values[0]))


def on_likelier_scale(
    u: np.ndarray, values: np.ndarray, others: np.ndarray, slopes: np.ndarray
) -> Surrogate:
    """As `fit`, but each objective may be modelled by `others` (k, m), a rising function of it.

    An exponential is a plane in its logarithm, but an error near its optimum is a bowl without.
    As in Box and Cox's method the greater likelihood decides, which takes that function's `slopes`.
    """
    (k, r), m = values.shape, others.shape[1]
    is_usable = (abs(others) < LARGEST_VALUE) | np.isnan(values[:, :m])
    both = np.hstack([values, np.where(is_usable.all(axis=0), others, values[:, :m])])
    model = fit(u, both)
    with np.errstate(all="ignore"):
        roughness = np.log(np.nansum((both[1:] - both[0]) * model.weights, axis=0))
        evidence = (k - 1) / 2 * (roughness[:m] - roughness[r:]) + np.nansum(np.log(slopes), axis=0)
    columns = np.arange(r)
    columns[:m] += r * (evidence > 0)
    return model._replace(at_centre=model.at_centre[columns], weights=model.weights[:, columns])


def _weights(matrix: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """(k, r) for rises (k, r). The columns with a NaN are fitted to the rows that have none."""
    is_missing = np.isnan(rises)
    weights = np.linalg.solve(matrix, np.where(is_missing, 0, rises))
    if is_missing.any():
        rows, columns = ~is_missing.any(axis=1), is_missing.any(axis=0)
        weights[:, columns] = 0
        part = np.ix_(rows, columns)
        weights[part] = np.linalg.solve(matrix[np.ix_(rows, rows)], rises[part])
    return weights


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    inner = a @ b.T
    kernel = _separate_weight(a.shape[1]) * a**2 @ (b**2).T
    kernel += inner
    inner *= inner  # In place, since making such an array takes longer than filling it.
    inner *= COUPLED
    return np.add(kernel, inner, out=kernel)


def _separate_weight(n: int) -> float:
    """The fourth powers of a typical point of length 1 sum to 3 / n."""
    return SEPARATE * n / 3


# --- The local search of a black box: trust-region steps on a surrogate, in place of gradients.
#
# Each step s is a damped Newton (Levenberg-Marquardt) step on a quadratic penalty. It minimizes
#
#     g's + s'(H + damping * I)s / 2 + sum(stiffness * (excess + a's)**2) / 2
#
# within the bounds, where the sum is over the active limits with unit normals a. A few rounds find
# which limits and bounds are active, and the damping that makes the step as long as its radius.

MOST_VARIABLES = 60  # In one step, whose time goes by their cube.
ROUNDS = 3  # Each solves a system for every step, and the model is too rough to deserve more.
# The stiffness of a limit, as a multiple of the first damping.
CONSTRAINT_STIFFNESS = 1e3  # It all but holds.
CEILING_STIFFNESS = 3  # It only steers.
MARGIN = 0.01  # Inside an inequality, as a share of the radius, for the model's error.
# A round changes the damping by the square of the step's length in radii, counted within these.
SHORTEST, LONGEST = 0.3, 3

FARTHEST = 1e6  # A limit that is further away counts as this far, so that none is infinite.
LEAST_NORM = 1e-300  # Of a gradient, which is divided by it.
TINY = 1e-12  # The same for the cost's gradient and for a step.
STEP_RIDGE = 1e-13  # Of the trace. Where the model is flat, rounding must not swallow the damping.


class Aims(NamedTuple):
    """k scalarizations, for objectives in spreads of the front.

    Attributes:
        weights: (k, m).
        ceilings: (k, m) soft limits on the objectives; infinite for none.
        radius: (k,) about how long the step may be, in the model's coordinates.
    """

    weights: np.ndarray
    ceilings: np.ndarray
    radius: np.ndarray


class Subproblems(NamedTuple):
    """The terms of the formula above, for k steps in j variables under r limits."""

    gradient: np.ndarray  # (k, j)
    hessian: np.ndarray  # (k, j, j)
    normals: np.ndarray  # (r, j)
    excess: np.ndarray  # (k, r) the distance past each limit at the centre
    is_equality: np.ndarray  # (r,)
    relative_stiffness: np.ndarray  # (r,)
    lower: np.ndarray  # (j,) bounds on a step
    upper: np.ndarray


def steps_on(
    model: Surrogate,
    aims: Aims,
    is_equality: np.ndarray,
    variables: np.ndarray,
    unbounded: np.ndarray | bool = False,
) -> np.ndarray:
    """(k, n) points of the unit box that differ from the model's centre in `variables` (j,).

    `is_equality` (r,) marks the values that must be 0, and `unbounded` (j,) the variables that may
    leave the box.
    """
    problems = _subproblems(model, aims, is_equality, variables)
    problems = problems._replace(
        lower=np.where(unbounded, -np.inf, problems.lower),
        upper=np.where(unbounded, np.inf, problems.upper),
    )
    steps = _solve(problems, aims.radius)
    points = np.tile(model.centre, (len(steps), 1))
    points[:, variables] += steps * model.unit[variables]
    return points


def _subproblems(
    model: Surrogate, aims: Aims, is_equality: np.ndarray, variables: np.ndarray
) -> Subproblems:
    k, m = aims.weights.shape
    slopes = model.slopes[:, variables]
    norms = np.linalg.norm(slopes, axis=1) + LEAST_NORM
    excess = np.tile(model.at_centre, (k, 1))
    excess[:, :m] -= aims.ceilings
    excess = np.clip(excess, -FARTHEST * norms, FARTHEST * norms) / norms
    excess[:, m:] += np.where(is_equality[m:], 0, MARGIN * aims.radius[:, None])
    is_objective = np.arange(len(slopes)) < m
    centre, unit = model.centre[variables], model.unit[variables]
    return Subproblems(
        gradient=aims.weights @ slopes[:m],
        hessian=np.tensordot(aims.weights, _convex_hessians(model, m, variables), 1),
        normals=slopes / norms[:, None],
        excess=np.minimum(excess, aims.radius[:, None]),  # No limit is chased beyond the radius.
        is_equality=is_equality,
        relative_stiffness=np.where(is_objective, CEILING_STIFFNESS, CONSTRAINT_STIFFNESS),
        lower=-centre / unit,
        upper=(1 - centre) / unit,
    )


def _convex_hessians(model: Surrogate, m: int, variables: np.ndarray) -> np.ndarray:
    """(m, j, j) those of the objectives, with their negative eigenvalues set to 0."""
    eigenvalues, axes = np.linalg.eigh([model.hessian(value, variables) for value in range(m)])
    return (axes * np.maximum(eigenvalues, 0)[:, None]) @ axes.mT


def _solve(problems: Subproblems, radius: np.ndarray) -> np.ndarray:
    """(k, j) steps, each about as long as its radius (k,)."""
    first_damping = (np.linalg.norm(problems.gradient, axis=1) + TINY) / radius
    damping = first_damping
    steps = np.zeros_like(problems.gradient)
    at_bound = np.zeros(steps.shape, bool)
    active = (problems.excess > 0) | problems.is_equality
    for _ in range(ROUNDS):
        stiffness = np.where(active, problems.relative_stiffness * first_damping[:, None], 0)
        unbounded = _newton_steps(problems, stiffness, damping, at_bound, steps)
        steps = np.clip(unbounded, problems.lower, problems.upper)
        at_bound |= steps != unbounded
        active = problems.is_equality | (problems.excess + steps @ problems.normals.T > 0)
        length = np.linalg.norm(steps, axis=1) + TINY
        damping = damping * np.clip(length / radius, SHORTEST, LONGEST) ** 2
    return steps


def _newton_steps(
    problems: Subproblems,
    stiffness: np.ndarray,
    damping: np.ndarray,
    at_bound: np.ndarray,
    last_steps: np.ndarray,
) -> np.ndarray:
    """(k, j) the minima of the formula, with the variables `at_bound` kept as in `last_steps`."""
    normals, diagonal = problems.normals, np.arange(at_bound.shape[1])
    matrix = problems.hessian + (normals.T * stiffness[:, None]) @ normals
    ridge = STEP_RIDGE * matrix.trace(axis1=1, axis2=2)
    matrix[at_bound] = 0  # Those rows become the identity's.
    matrix[:, diagonal, diagonal] += np.where(at_bound, 1, (damping + ridge)[:, None])
    right = -problems.gradient - (stiffness * problems.excess) @ normals
    right = np.where(at_bound, last_steps, right)
    return np.linalg.solve(matrix, right[:, :, None])[:, :, 0]
