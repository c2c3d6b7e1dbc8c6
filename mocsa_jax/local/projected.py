"""In place of the paper's FSQP on every trial: first-order steps, too few to learn curvature from.

Each iteration lowers a weighted sum of the objectives subject to the box, the linearized
constraints and a ceiling on every objective. The working point may stray over a curved limit and
is led back by the next step; the point returned is the best one that kept to all limits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.fusion import stored
from mocsa_jax.local.goal import Goal
from mocsa_jax.local.landscape import Best, Landscape
from mocsa_jax.local.subproblem import project

OVERSHOOT = 0.1  # Aiming a little inside a limit leaves room for its curvature.
NUDGE = 1e-5
REPAIR_STEPS = 3  # Newton steps that bring a point back to curved equalities.


class Point(NamedTuple):
    """A point with its linearization in the unit box.

    Attributes:
        rows, norms: (r, n) gradients of length 1, and (r,) their true lengths. Dividing by these
            turns every value into a distance, whatever its units.
        blind: (n,) the variables that are fixed or have a non-finite derivative; 0 in `rows`.
    """

    x: Array
    values: Array
    rows: Array
    norms: Array
    blind: Array


class Lane(NamedTuple):
    point: Point
    best_x: Array
    best_values: Array
    ceiling: Array  # (r,) the values of the first feasible point; infinite until there is one
    multipliers: Array  # (r,) for a rate of 1
    rate: Array  # The step for a gradient of length 1.
    damping: Array  # The share of a restoring step that is taken.


class Projected:
    """A `Minimizer` for one call, under a ceiling. Its first iteration only takes the Jacobian."""

    def start(self, landscape: Landscape, x: Array, reach: Array) -> Array:
        return reach

    def finished(self, memory: Array, idle: Array) -> Array:
        return idle >= 0

    def advance(
        self, landscape: Landscape, goal: Goal, memory: Array, best: Best, iterations: Any
    ) -> tuple[Array, Best]:
        emphasis = jnp.pad(goal.weights, (0, sum(landscape.model.sizes[1:])))
        found = _descend(landscape, best, emphasis, memory, iterations)
        return memory, landscape.judged(goal, *found)


def _excess(landscape: Landscape, values: Array, ceiling: Array | float = jnp.inf) -> Array:
    """(r,) how far each objective is above `ceiling` and each constraint is broken."""
    broken = landscape.model.excess(values, landscape.tolerance)
    return jnp.where(landscape.model.is_objective, jnp.maximum(values - ceiling, 0), broken)


def _descend(
    landscape: Landscape, best: Best, emphasis: Array, reach: Array, iterations: Any
) -> tuple[Array, Array]:
    x, values = best.x, best.values
    final_steps = REPAIR_STEPS if landscape.model.is_equality.any() else 1

    def iterate(index: Array, lane: Lane) -> Lane:
        point, infeasible = lane.point, jnp.isinf(lane.ceiling[0])

        def excess(values: Array) -> Array:
            return (_excess(landscape, values, lane.ceiling) / point.norms).sum()

        def gain(weights: Array, new: Array, old: Array) -> Array:
            return (weights * (old - new) / point.norms).sum()

        late = index >= iterations - final_steps
        restoring = infeasible | (late & (excess(point.values) > 0))
        rate = jnp.where(restoring, 0, lane.rate)
        step, multipliers = _step(landscape, lane, emphasis, rate)
        # With no usable derivative at all, a tiny move is the way to find one.
        nudging = point.blind.all()
        step = stored(jnp.where(nudging & (index > 0), _inward(landscape, point.x), step))
        trial = _probe(landscape, point.x + step * landscape.widths)

        weights, finite = emphasis + multipliers, jnp.isfinite(trial.values).all()
        closer = excess(trial.values) < excess(point.values)
        lower = ~restoring & (gain(weights, trial.values, point.values) > 0)
        accept = finite & (nudging | closer | lower)
        allowed = finite & ~_excess(landscape, trial.values, lane.ceiling).any()
        better = gain(emphasis, trial.values, lane.best_values) > 0
        keep = jnp.where(infeasible, accept & closer, allowed & better)
        accept, keep = stored((accept, keep))

        held, next_rate = restoring | nudging, _next_rate(point, trial, step, weights, rate, accept)
        return Lane(
            point=jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point),
            best_x=jnp.where(keep, trial.x, lane.best_x),
            best_values=jnp.where(keep, trial.values, lane.best_values),
            ceiling=jnp.where(infeasible & keep & allowed, trial.values, lane.ceiling),
            multipliers=jnp.where(held, lane.multipliers, multipliers),
            rate=jnp.where(held, lane.rate, next_rate),
            damping=jnp.where(accept | ~restoring, 1, lane.damping / 4),
        )

    no_rows = jnp.zeros((len(values), len(x)), x.dtype)
    start = Lane(
        point=Point(x, values, no_rows, jnp.ones_like(values), jnp.ones(len(x), bool)),
        best_x=x,
        best_values=values,
        ceiling=jnp.where(_excess(landscape, values).any(), jnp.inf, values),
        multipliers=jnp.zeros_like(values),
        rate=reach,
        damping=jnp.ones((), x.dtype),
    )
    end = lax.fori_loop(0, iterations, iterate, start)
    return end.best_x, end.best_values


def _probe(landscape: Landscape, x: Array) -> Point:
    x = stored(jnp.clip(x, *landscape.model.space.box()))
    values, jacobian = stored(landscape.model.linearize(x, landscape.args))
    jacobian = jacobian * landscape.widths[None]
    blind = (landscape.widths == 0) | ~jnp.isfinite(jacobian).all(axis=0)
    jacobian = stored(jnp.where(blind[None], 0, jacobian))
    # Dividing by the sum first keeps the squares in range.
    size = stored(jnp.maximum(abs(jacobian).sum(axis=1), 1e-30))
    norms = size * jnp.sqrt(stored(((jacobian * (1 / size)[:, None]) ** 2).sum(axis=1)))
    norms = jnp.where(norms > 0, norms, 1)
    return Point(x, values, jacobian * (1 / norms)[:, None], norms, blind)


def _inward(landscape: Landscape, x: Array) -> Array:
    lower, upper = landscape.model.space.box()
    return jnp.where(x <= lower / 2 + upper / 2, NUDGE, -NUDGE).astype(x.dtype)


def _step(landscape: Landscape, lane: Lane, emphasis: Array, rate: Array) -> tuple[Array, Array]:
    """The next step (n,) in the unit box, and its multipliers (r,) for a rate of 1."""
    point = lane.point
    lower, upper = landscape.model.space.box()
    stretch = jnp.where(point.blind, 0, landscape.stretch)
    box = stored(((lower - point.x) * stretch, (upper - point.x) * stretch))

    slack = (jnp.where(landscape.model.is_objective, lane.ceiling, 0) - point.values) / point.norms
    # A step below the spacing of floats would leave a limit broken by a rounding error.
    spacing = stored(abs(point.rows * (point.x * landscape.stretch)[None]).sum(axis=1))
    rounding = jnp.finfo(slack.dtype).eps * (spacing + abs(point.values) / point.norms)
    inside = slack * jnp.where(slack > 0, 1 - OVERSHOOT, 1 + OVERSHOOT) - rounding
    limits = jnp.where(landscape.model.is_equality, slack, inside)

    weights, start = rate * emphasis, rate * lane.multipliers
    step, multipliers = project(point.rows, weights, limits, landscape.model.sizes[2], box, start)
    multipliers = multipliers / rate
    step = jnp.where(jnp.isfinite(step), lane.damping * step, 0)
    return step, jnp.where(jnp.isfinite(multipliers), multipliers, 0)


def _next_rate(
    point: Point, trial: Point, step: Array, weights: Array, rate: Array, accepted: Array
) -> Array:
    """The secant estimate of Barzilai and Borwein on the Lagrangian, within safe factors."""
    slopes = stored([(each.rows * step[None]).sum(axis=1) for each in (point, trial)])
    bend = (weights * (slopes[1] * trial.norms / point.norms - slopes[0])).sum()
    secant = jnp.where(bend > 0, stored((step**2).sum()) / bend, jnp.inf)
    return jnp.clip(secant, rate / 100, rate * jnp.where(accepted, 30.0, 0.3))
