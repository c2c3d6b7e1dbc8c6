"""In place of the paper's FSQP on every trial: first-order steps, too few to learn curvature from.

It is gradient projection with the step length of Barzilai and Borwein, rate = s's / s'y. Each
iteration lowers a weighted sum of the objectives subject to the box, the linearized constraints and
a *ceiling* on every objective: its value at the first feasible point. The working point may stray
over a curved limit and is led back by the next step; the point returned is the best one that kept
to all limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.local.minimizer import Best, LocalProblem, Minimizer, Scalarization
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import materialized

OVERSHOOT = 0.1  # Aiming a little inside a limit leaves room for its curvature.
RESTORING_STEPS = 3  # Newton steps that bring a point back to curved equalities.
BACKTRACKING = 4  # A restoring step that fails is divided by this.
TINY = 1e-30  # Stands in for the size of a gradient of 0.
# The bounds on one change of the rate. They are wide, since a call has only a few steps.
MOST_FALL = 100
MOST_RISE = 30.0
AFTER_REFUSAL = 0.3  # The most that is left of a rate whose step was refused.


class Point(NamedTuple):
    """A point with its linearization in the unit box.

    Attributes:
        x, values: (n,) and (r,).
        normals, norms: (r, n) gradients of length 1, and (r,) their true lengths. Dividing by these
            turns every value into a distance, whatever its units.
        frozen: (n,) the variables that are fixed or have no finite derivative; 0 in `normals`.
    """

    x: Array
    values: Array
    normals: Array
    norms: Array
    frozen: Array


class Search(NamedTuple):
    """What one iteration hands to the next."""

    point: Point
    best_x: Array  # (n,)
    best_values: Array  # (r,)
    ceiling: Array  # (r,) the values of the first feasible point; infinite until there is one
    multipliers: Array  # (r,) for a rate of 1
    rate: Array  # The step for a gradient of length 1.
    damping: Array  # The share of a restoring step that is taken.

    @property
    def never_feasible(self) -> Array:
        return jnp.isinf(self.ceiling[0])


class Projected(Minimizer[Array]):
    """For one call, so its memory is only its first step.

    Its first iteration only takes the Jacobian.
    """

    meets_equalities = True

    def start(self, problem: LocalProblem, x: Array, first_step: Array) -> Array:
        return first_step

    def finished(self, memory: Array, idle_calls: Array) -> Array:
        return jnp.ones_like(idle_calls, bool)

    def advance(
        self,
        problem: LocalProblem,
        scalarization: Scalarization,
        memory: Array,
        best: Best,
        iterations: int | Array,
    ) -> tuple[Array, Best]:
        sizes = problem.model.sizes
        weights = jnp.pad(scalarization.weights, (0, sizes.constraints))
        restoring_steps = RESTORING_STEPS if sizes.equalities else 1

        def iterate(index: Array, search: Search) -> Search:
            late = index >= iterations - restoring_steps
            return _iteration(problem, weights, search, may_nudge=index > 0, late=late)

        end = control_flow.fori_loop(iterations, iterate, _first(problem, best, rate=memory))
        return memory, problem.rated(scalarization, end.best_x, end.best_values)


def _first(problem: LocalProblem, best: Best, rate: Array) -> Search:
    """A search at `best`, where no derivative is known yet."""
    x, values = best.x, best.values
    no_normals = jnp.zeros((len(values), len(x)), x.dtype)
    return Search(
        point=Point(x, values, no_normals, jnp.ones_like(values), jnp.ones(len(x), bool)),
        best_x=x,
        best_values=values,
        ceiling=jnp.where(_excess(problem, values, jnp.inf).any(), jnp.inf, values),
        multipliers=jnp.zeros_like(values),
        rate=rate,
        damping=jnp.ones((), x.dtype),
    )


def _iteration(
    problem: LocalProblem, weights: Array, search: Search, may_nudge: Array, late: Array
) -> Search:
    """One step on the objectives' `weights` (r,). A `late` one returns to the limits first."""
    point = search.point
    restoring = search.never_feasible | (late & (_distance(problem, search, point.values) > 0))
    rate = jnp.where(restoring, 0, search.rate)
    step, multipliers = _step(problem, search, weights, rate)
    nudging = point.frozen.all()
    step = materialized(jnp.where(nudging & may_nudge, problem.nudge(point.x), step))
    trial = _linearize(problem, point.x + step * problem.widths)

    lagrangian = weights + multipliers
    accepted, is_best, allowed = _judge(problem, search, trial, weights, lagrangian, restoring)
    next_rate = _next_rate(point, trial, step, lagrangian, rate, accepted)
    learned_nothing = restoring | nudging
    return Search(
        point=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, point),
        best_x=jnp.where(is_best, trial.x, search.best_x),
        best_values=jnp.where(is_best, trial.values, search.best_values),
        ceiling=jnp.where(search.never_feasible & is_best & allowed, trial.values, search.ceiling),
        multipliers=jnp.where(learned_nothing, search.multipliers, multipliers),
        rate=jnp.where(learned_nothing, search.rate, next_rate),
        damping=jnp.where(accepted | ~restoring, 1, search.damping / BACKTRACKING),
    )


def _judge(
    problem: LocalProblem,
    search: Search,
    trial: Point,
    weights: Array,
    lagrangian: Array,
    restoring: Array,
) -> tuple[Array, Array, Array]:
    """Whether the trial becomes the working point; the best point; and whether it is allowed."""
    point = search.point

    def is_lower(weights: Array, old_values: Array) -> Array:
        return (weights * (old_values - trial.values) / point.norms).sum() > 0

    finite = jnp.isfinite(trial.values).all()
    closer = _distance(problem, search, trial.values) < _distance(problem, search, point.values)
    descends = ~restoring & is_lower(lagrangian, point.values)
    accepted = finite & (point.frozen.all() | closer | descends)

    allowed = finite & ~_excess(problem, trial.values, search.ceiling).any()
    improves = allowed & is_lower(weights, search.best_values)
    is_best = jnp.where(search.never_feasible, accepted & closer, improves)
    accepted, is_best = materialized((accepted, is_best))
    return accepted, is_best, allowed


def _excess(problem: LocalProblem, values: Array, ceiling: Array | float) -> Array:
    """(r,) how far each objective is above `ceiling` and each constraint is broken."""
    broken = problem.model.excess(values, problem.tolerance)
    return jnp.where(problem.model.is_objective, jnp.maximum(values - ceiling, 0), broken)


def _distance(problem: LocalProblem, search: Search, values: Array) -> Array:
    """The summed distances of values (r,) from their limits, by the working point's slopes."""
    return (_excess(problem, values, search.ceiling) / search.point.norms).sum()


def _linearize(problem: LocalProblem, x: Array) -> Point:
    """The point of the box that is nearest to x (n,)."""
    x = materialized(jnp.clip(x, *problem.model.space.box()))
    values, jacobian = materialized(problem.model.linearize(x, problem.args))
    jacobian = jacobian * problem.widths[None]
    frozen = (problem.widths == 0) | ~jnp.isfinite(jacobian).all(axis=0)
    jacobian = materialized(jnp.where(frozen[None], 0, jacobian))
    # Dividing by the sum first keeps the squares in range.
    size = materialized(jnp.maximum(abs(jacobian).sum(axis=1), TINY))
    norms = size * jnp.sqrt(materialized(((jacobian * (1 / size)[:, None]) ** 2).sum(axis=1)))
    norms = jnp.where(norms > 0, norms, 1)
    return Point(x, values, jacobian * (1 / norms)[:, None], norms, frozen)


def _step(
    problem: LocalProblem, search: Search, weights: Array, rate: Array
) -> tuple[Array, Array]:
    """The next step (n,) in the unit box, and its multipliers (r,) for a rate of 1."""
    point = search.point
    lower, upper = problem.model.space.box()
    inverse_widths = jnp.where(point.frozen, 0, problem.inverse_widths)
    box = materialized(((lower - point.x) * inverse_widths, (upper - point.x) * inverse_widths))
    step, multipliers = project(
        point.normals,
        weights=rate * weights,
        limits=_room(problem, search),
        equalities=problem.model.sizes.equalities,
        box=box,
        multipliers=rate * search.multipliers,
    )
    multipliers = multipliers / rate
    step = jnp.where(jnp.isfinite(step), search.damping * step, 0)
    return step, jnp.where(jnp.isfinite(multipliers), multipliers, 0)


def _room(problem: LocalProblem, search: Search) -> Array:
    """(r,) how far a step may go along each normal; for an equality, how far it must."""
    point, model = search.point, problem.model
    slack = (jnp.where(model.is_objective, search.ceiling, 0) - point.values) / point.norms
    # A step below the spacing of floats would leave a limit broken by a rounding error.
    unit_x = point.x * problem.inverse_widths
    through_x = materialized(abs(point.normals * unit_x[None]).sum(axis=1))
    rounding = jnp.finfo(slack.dtype).eps * (through_x + abs(point.values) / point.norms)
    inside = slack * jnp.where(slack > 0, 1 - OVERSHOOT, 1 + OVERSHOOT) - rounding
    return jnp.where(model.is_equality, slack, inside)


def _next_rate(
    point: Point, trial: Point, step: Array, lagrangian: Array, rate: Array, accepted: Array
) -> Array:
    """The rate of Barzilai and Borwein for the Lagrangian with these weights (r,)."""
    before, after = materialized([(at.normals * step[None]).sum(axis=1) for at in (point, trial)])
    curvature = (lagrangian * (after * trial.norms / point.norms - before)).sum()
    secant = jnp.where(curvature > 0, materialized((step**2).sum()) / curvature, jnp.inf)
    return jnp.clip(secant, rate / MOST_FALL, rate * jnp.where(accepted, MOST_RISE, AFTER_REFUSAL))


# --- The small quadratic program behind each projected step, by Hildreth's dual coordinate ascent.
#
# It seeks the step nearest to `-weights @ rows`, in a box, for which `rows @ step <= limits`. For
# multipliers y the best step is clip(-(weights + y) @ rows), so each sweep corrects one multiplier
# at a time by a Newton step, and keeps that of an inequality at or above 0.

SWEEPS = 2  # Few, since they start from the last step's multipliers. Equalities get twice as many.
LEAST_DAMPING = 1e-8  # Keeps a correction finite when every variable is clipped.
DEPENDENT = 1e-4  # A row of which so little is left by the earlier ones only repeats them.


def project(
    rows: Array,
    weights: Array,
    limits: Array,
    equalities: int,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """Solve the program above roughly.

    Args:
        rows: (r, n), each of length 1 or 0.
        weights: (r,).
        limits: (r,); infinite where a row does not bind.
        equalities: how many of the last rows must meet their limits exactly.
        box: the least and greatest step, each (n,).
        multipliers: (r,) to start from.

    Returns:
        The step (n,) and its multipliers (r,).
    """
    start = -((weights + multipliers)[:, None] * rows).sum(axis=0)
    if equalities <= 1:
        return _sweep(rows, limits, equalities, box, start, multipliers)

    first = len(rows) - equalities
    normals, targets, combinations = _orthonormal(rows[first:], limits[first:])
    rows = jnp.vstack([rows[:first], normals])
    limits = jnp.append(limits[:first], targets)
    step, found = _sweep(rows, limits, equalities, box, start, multipliers)
    change = ((found - multipliers)[first:, None] * combinations).sum(axis=0)
    return step, jnp.append(found[:first], multipliers[first:] + change)


def _sweep(
    rows: Array,
    limits: Array,
    equalities: int,
    box: tuple[Array, Array],
    unclipped: Array,
    multipliers: Array,
) -> tuple[Array, Array]:
    """The step (n,) and multipliers (r,), from `multipliers` and their `unclipped` step (n,)."""
    count = len(rows)
    floors = np.repeat([0, -np.inf], [count - equalities, equalities]).astype(rows.dtype)

    def correct(visit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        unclipped, multipliers = carry
        index = visit % count
        row, old = _entry(rows, index), _entry(multipliers, index)
        change = _newton_change(row, _entry(limits, index), unclipped, box)
        new = materialized(jnp.maximum(old + change, _entry(floors, index)))
        multipliers = jnp.where(jnp.arange(count) == index, new, multipliers)
        return unclipped - (new - old) * row, multipliers

    sweeps = 2 * SWEEPS if equalities else SWEEPS
    start = unclipped, multipliers
    unclipped, multipliers = control_flow.fori_loop(sweeps * count, correct, start)
    return jnp.clip(unclipped, *box), multipliers


def _newton_change(row: Array, limit: Array, unclipped: Array, box: tuple[Array, Array]) -> Array:
    """The change of one multiplier that would bring `row @ step` to its limit."""
    step = jnp.clip(unclipped, *box)
    value, slope = materialized(((row * step).sum(), jnp.where(step == unclipped, row**2, 0).sum()))
    excess = value - limit
    # The slope is too small when the change frees clipped variables, so large changes are damped.
    return excess / (slope + jnp.clip(abs(excess), LEAST_DAMPING, 1))


def _orthonormal(rows: Array, limits: Array) -> tuple[Array, Array, Array]:
    """The same equalities at right angles, by Gram and Schmidt: sweeps crawl between similar rows.

    Returns the rows (q, n), their limits (q,), and each as a combination (q, q) of those given.
    A row that repeats earlier ones becomes 0.
    """
    count, n = rows.shape

    def eliminate(index: Array, table: Array) -> Array:
        pivot = _entry(table, index)
        length = jnp.sqrt((pivot[:n] ** 2).sum())
        pivot = materialized(jnp.where(length > DEPENDENT, pivot / length, 0))
        overlap = materialized((table[:, :n] * pivot[None, :n]).sum(axis=1, keepdims=True))
        place = jnp.arange(count)[:, None]
        reduced = table - jnp.where(place > index, overlap, 0) * pivot[None]
        return jnp.where(place == index, pivot[None], reduced)

    table = jnp.column_stack([rows, limits, jnp.eye(count, dtype=rows.dtype)])
    table = control_flow.fori_loop(count, eliminate, table)
    return table[:, :n], table[:, n], table[:, n + 1 :]


def _entry(array: Array | np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
