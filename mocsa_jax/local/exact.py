"""The descent from one solution, until it has converged as far as the floats allow.

It lowers one objective while the others stay under caps, which is the epsilon-constraint method.
That reaches every point of a front, on hollow parts too, and it meets a cap exactly.
"""

import dataclasses
import functools
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local import descent, interior
from mocsa_jax.local.descent import Attempt, Descent, Memory, Proposal
from mocsa_jax.local.interior import Limits, Linearization
from mocsa_jax.local.minimizer import Best, LocalProblem, Scalarization
from mocsa_jax.model import goals
from mocsa_jax.model.evaluation import Model
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, PyTree, select

FIRST_STEP = 0.01  # In the unit box: about half the way to the next solution.
FINEST_ACCURACY = 1e-12  # In ranges. The multipliers are then right to about six digits.
CONFIRMATIONS = 2  # Iterations in a row that expect no gain, since one may misjudge the curvature.
WINDOW = 10  # Iterations. A search that makes no progress in so many is stuck, as at a kink.
LAST_STEPS = 3  # Of a search that is stuck. They seek feasibility alone, so that its gain is kept.
ONLY_JUST = 1e-3  # In the unit box. A point so little outside may be there by noise alone.
SUFFICIENT_FALL = 0.5  # Of the barrier or of the distance to the constraints, to count as progress.


class Goal(NamedTuple, Generic[AnyArray]):
    """What one search seeks.

    Attributes:
        weights: (m,) of the objectives in the cost, which is in these `units` (m,).
        caps: (m,) the most that each objective may be; infinite for none. That of an objective with
            a weight only tells which points count, since the search lowers it anyway.
        equalities: (q,) the values to keep them at. A run leaves them anywhere within their
            `tolerance`, and to move them to 0 could make an objective worse.
        is_fixed: (n,) the variables that stay as they are.
        roughness: by what factor the values err more than by their own rounding, as those of a
            solver do. The search stays so much further inside its constraints.
    """

    weights: AnyArray
    units: AnyArray
    caps: AnyArray
    equalities: AnyArray
    tolerance: AnyArray
    is_fixed: AnyArray
    roughness: AnyArray


class Found(NamedTuple, Generic[AnyArray]):
    """The best point x (n,) that meets a goal's constraints, if one `is_feasible`.

    Attributes:
        values: (r,) those that the functions return, with all objectives to be minimized.
        last_x: (n,) where the search stood at its end.
        lost_gain: how much cheaper that is, if it only just breaks a constraint; otherwise 0.
    """

    x: AnyArray
    values: AnyArray
    is_feasible: AnyArray
    last_x: AnyArray
    lost_gain: AnyArray
    iterations: AnyArray


def accuracy_in(dtype: np.dtype) -> float:
    """In ranges: the least gain that a search goes on for."""
    return max(float(np.finfo(dtype).eps), FINEST_ACCURACY)


@dataclasses.dataclass(frozen=True, eq=False)
class _Exact(Descent):
    """Of two feasible points whose costs differ by rounding alone, it keeps the later.

    The gradients lead on to the optimum long after the values have stopped telling.
    """

    goal: Goal[Array]

    def attempt(
        self,
        limits: Limits,
        memory: Memory,
        point: Linearization,
        proposal: Proposal,
        moves: Array,
        best: Best,
    ) -> tuple[Attempt, Best]:
        found = descent.evaluated(limits, memory, proposal, moves)
        cost, noise = _cost(limits, found.point), descent.ROUNDINGS * _rounding(limits, found.point)
        wins = self._is_feasible(limits, found) & (cost <= best.cost + noise)
        later = Best(found.x, found.values, jnp.zeros_like(cost), jnp.minimum(cost, best.cost))
        return found, select(wins, later, best)

    def _is_feasible(self, limits: Limits, found: Attempt) -> Array:
        """Every cap and constraint holds, and no equality gains by straying from its target."""
        model, point = limits.problem.model, found.point
        values, rows = model.stated_values(found.values[None]), model.sizes.equality_rows
        f, inequalities, equalities = (part[0] for part in model.stated_sizes.split(values))
        conditions = [
            jnp.isfinite(found.values),
            f <= self.goal.caps,
            inequalities <= 0,
            abs(equalities) <= self.goal.tolerance,
            abs(point.limits[rows]) <= descent.ROUNDINGS * point.noise[rows],
        ]
        return jnp.concatenate(conditions).all()


def _cost(limits: Limits, point: Linearization) -> Array:
    return (limits.weights * point.limits[: limits.r]).sum()


def _rounding(limits: Limits, point: Linearization) -> Array:
    """That of the cost."""
    return (limits.weights * point.noise).sum()


# --- Going on until a search has converged, or is stuck.


class _Mark(NamedTuple):
    """How far a search had come when its window began.

    Attributes:
        limits: (r,) those of the values.
        barrier, distance: the least so far, of the interior method and of the approach to it.
    """

    limits: Array
    barrier: Array
    distance: Array


class _Search(NamedTuple):
    """The first three are the descent's. It has been `confirmed` so many times in a row."""

    memory: Memory
    point: Linearization
    best: Best
    iterations: Array
    confirmed: Array
    window_end: Array
    mark: _Mark


def converged(
    model: Model, args: PyTree, goal: Goal[Array], x: Array, is_wanted: Array, most_iterations: int
) -> Found[Array]:
    """The search from x (n,), if it `is_wanted`. The problem's limits give way to the caps."""
    limits, minimizer = _limits_of(model, args, goal), _Exact(goal)
    infinity, zero = jnp.asarray(np.inf, x.dtype), jnp.zeros((), jnp.int32)
    start = _Search(
        memory=minimizer.start(limits.problem, x, jnp.asarray(FIRST_STEP, x.dtype)),
        point=limits.blank(x.dtype),
        best=Best(x, jnp.full(limits.r, infinity), infinity, infinity),
        iterations=zero,
        confirmed=zero,
        window_end=zero + min(WINDOW, most_iterations),
        mark=_Mark(jnp.zeros(limits.r, x.dtype), infinity, infinity),
    )

    def goes_on(search: _Search) -> Array:
        has_time = search.iterations < search.window_end + LAST_STEPS
        return is_wanted & has_time & (search.confirmed < CONFIRMATIONS)

    start = control_flow.batched_alike(control_flow.varying_like(start, (args, goal, x)))
    iterate = functools.partial(_next, minimizer, limits, most_iterations)
    end = control_flow.while_loop(goes_on, iterate, start)

    values = limits.problem.model.stated_values(end.best.values[None])[0]
    only_just = limits.distance(end.point) < ONLY_JUST
    lost_gain = jnp.where(only_just, end.best.cost - _cost(limits, end.point), 0)
    return Found(end.best.x, values, end.best.penalty == 0, end.memory.x, lost_gain, end.iterations)


def _next(minimizer: _Exact, limits: Limits, most_iterations: int, search: _Search) -> _Search:
    """One iteration. The last of a window opens another, if there has been progress."""
    late = search.iterations >= search.window_end
    memory, point, best = minimizer.iterate(
        limits, search.iterations, late, search.memory, search.point, search.best
    )
    accuracy, rounding = limits.problem.accuracy, _rounding(limits, point)
    is_kept = best.cost <= _cost(limits, point) + descent.ROUNDINGS * rounding
    has_no_gap = memory.duals.barrier < accuracy + rounding
    is_converged = is_kept & has_no_gap & (memory.remaining_gain < accuracy)

    iterations = search.iterations + 1
    mark, has_progressed = _progress(limits, memory, point, search.mark)
    opens_window = (iterations == search.window_end) & has_progressed
    window_end = jnp.minimum(iterations + WINDOW, most_iterations)
    return _Search(
        memory,
        point,
        best,
        iterations,
        confirmed=jnp.where(is_converged, search.confirmed + 1, 0),
        window_end=jnp.where(opens_window, window_end, search.window_end),
        mark=select(opens_window, mark, search.mark),
    )


def _progress(
    limits: Limits, memory: Memory, point: Linearization, before: _Mark
) -> tuple[_Mark, Array]:
    """The next mark, and whether the Lagrangian, the barrier or the distance has fallen."""
    barrier = jnp.where(memory.far, jnp.inf, memory.duals.barrier)
    distance = jnp.where(memory.far, limits.distance(point), jnp.inf)
    now = _Mark(
        limits=point.limits[: limits.r],
        barrier=jnp.minimum(barrier, before.barrier),
        distance=jnp.minimum(distance, before.distance),
    )
    weights = interior.lagrangian_weights(limits, memory.duals)
    gain = (weights * (before.limits - now.limits)).sum()
    noise = descent.ROUNDINGS * (abs(weights) * point.noise).sum()
    gains = ~memory.far & (gain > limits.problem.accuracy + noise)
    narrows = now.barrier < SUFFICIENT_FALL * before.barrier
    return now, gains | narrows | (now.distance < SUFFICIENT_FALL * before.distance)


# --- A goal as the descent takes it.


class _ExactLimits(Limits):
    """Those of a search that starts right on its caps, and must end right on them."""

    def __init__(self, problem: LocalProblem, scalarization: Scalarization, roughness: Array):
        super().__init__(problem, scalarization)
        self._roughness = roughness

    def beyond(self, point: Linearization, slack: Array | float) -> Array:
        """It starts with slacks that it does not have yet.

        If only a broken limit counted that lack, the least step across would seem a long one.
        """
        return jnp.maximum(point.limits + slack, 0)

    def rounding_error(self, x: Array, sizes: Array, jacobian: Array) -> Array:
        return self._roughness * super().rounding_error(x, sizes, jacobian)


def _limits_of(model: Model, args: PyTree, goal: Goal[Array]) -> Limits:
    """The caps are targets for limits of 0, so that the descent sees how coarsely they round."""
    (m, p, q), dtype = model.stated_sizes, goal.caps.dtype
    is_capped = (goal.caps < np.inf) & (goal.weights == 0)
    limited = goals.Limited(goals.split(args)[0], jnp.where(is_capped, 0, np.inf).astype(dtype))
    caps = jnp.where(is_capped, goal.caps, 0)
    problem = LocalProblem(
        dataclasses.replace(model, has_limits=True),
        limited,
        tolerance=0,
        scales=jnp.concatenate([goal.units, jnp.ones(p, dtype), goal.units, jnp.ones(q, dtype)]),
        targets=jnp.concatenate([jnp.zeros(m + p, dtype), caps, goal.equalities]),
        is_fixed=goal.is_fixed,
        accuracy=accuracy_in(dtype),
    )
    no_reference, no_stiffness = jnp.zeros(m, dtype), jnp.zeros((), dtype)
    scalarization = Scalarization(no_reference, goal.units, goal.weights, no_stiffness)
    return _ExactLimits(problem, scalarization, goal.roughness)
