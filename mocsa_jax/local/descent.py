"""The default minimizer, in place of the paper's FSQP: quasi-Newton steps in a trust region.

An iteration takes one Jacobian and solves one linear system: that of `approach` while the
constraints are far, and then that of `interior`. The working point may stray outside them; the best
point that does not is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.local import approach, interior, newton
from mocsa_jax.local.curvature import Curvature
from mocsa_jax.local.goal import Goal
from mocsa_jax.local.interior import ACCURACY, Duals
from mocsa_jax.local.landscape import Best, Landscape
from mocsa_jax.local.linearization import Limits, Point

RESTORING_STEPS = 2  # The last of a call mend the constraints, if the working point breaks any.
NUDGE = 1e-5  # Off a point where no derivative is finite.
NEAR = 0.03  # To the constraints, in radii.
JAMMED = 0.01  # So small a share of a step means that the constraints are far after all.


class Memory(NamedTuple):
    """
    Attributes:
        radius: the longest step that is trusted, in the unit box.
        promise: the gain that the last step foresaw.
    """

    x: Array
    duals: Duals
    promise: Array
    radius: Array
    curvature: Curvature

    @property
    def far(self) -> Array:
        return self.duals.barrier == 0


class Move(NamedTuple):
    """A `step` (n,) that is a `share` of Newton's, which has `length` and foresees `gain`."""

    step: Array
    share: Array
    length: Array
    gain: Array
    duals: Duals
    restoring: Array


class Descent:
    """A `Minimizer`. The first iteration of a call only takes the Jacobian."""

    def start(self, landscape: Landscape, x: Array, reach: Array) -> Memory:
        ones = jnp.ones(sum(landscape.model.sizes) + 2 * len(x), x.dtype)
        zero = jnp.zeros((), x.dtype)
        return Memory(x, Duals(ones, 0 * ones, zero), zero + jnp.inf, reach, Curvature.none(x))

    def finished(self, memory: Memory, idle: Array) -> Array:
        return (memory.promise < ACCURACY) | (idle > 0)

    def advance(
        self, landscape: Landscape, goal: Goal, memory: Memory, best: Best, iterations: Any
    ) -> tuple[Memory, Best]:
        limits = Limits(landscape, goal)

        def iterate(index: Array, carry: tuple[Memory, Point, Best]) -> tuple[Memory, Point, Best]:
            memory, point, best = carry
            move = _move(limits, memory, point, late=index >= iterations - RESTORING_STEPS)
            x = jnp.clip(memory.x + move.step * landscape.widths, *landscape.model.space.box())
            x = jnp.where(index > 0, x, memory.x)
            values, trial = limits.at(x)
            after, accepted = _learned(limits, memory, point, move, x, trial)
            memory = _choose(index > 0, after, memory)
            point = _choose(accepted | (index == 0), trial, point)
            return _opened(limits, memory, point), point, landscape.kept(goal, best, x, values)

        start = memory, limits.nowhere(memory.x.dtype), best
        memory, _, best = lax.fori_loop(0, iterations, iterate, start)
        return memory, best


def _opened(limits: Limits, memory: Memory, point: Point) -> Memory:
    """Begin the interior method once the constraints are near."""
    duals, level = interior.opening(limits, point, memory.radius)
    opens = memory.far & (limits.distance(point) <= NEAR * memory.radius)
    duals, level = _choose(opens, (duals, level), (memory.duals, memory.curvature.level))
    return memory._replace(duals=duals, curvature=memory.curvature._replace(level=level))


def _move(limits: Limits, memory: Memory, point: Point, late: Array) -> Move:
    used, paired = limits.in_use(point)
    duals, curvature = interior.usable(limits, point, memory.duals), memory.curvature
    restoring = late & limits.broken(point)
    system = interior.system(limits, point, duals, restoring)
    if limits.constraint.any():
        system = _choose(memory.far, approach.system(limits, point, memory.radius), system)
        curvature = curvature.forgotten(memory.far)
        curvature = curvature._replace(level=jnp.where(memory.far, 1, curvature.level))
        paired, restoring = paired & ~memory.far, restoring | memory.far

    step, changes, gain = newton.step(system, point, curvature, limits.most_active)
    length = jnp.sqrt((step**2).sum())
    sound = jnp.isfinite(length + gain)
    changes, most = jnp.where(used & sound, changes, 0), jnp.where(sound, memory.radius / length, 0)
    share, duals = interior.moved(duals, paired, changes, most, restoring)

    lower, upper = limits.landscape.model.space.box()
    inward = jnp.where(memory.x <= lower / 2 + upper / 2, NUDGE, -NUDGE).astype(step.dtype)
    step = jnp.where(point.free.any(), jnp.where(sound, share * step, 0), inward)
    return Move(step, share, jnp.where(sound, length, 0), gain, duals, restoring)


def _learned(
    limits: Limits, memory: Memory, point: Point, move: Move, x: Array, trial: Point
) -> tuple[Memory, Array]:
    """The memory after the move to x has been tried, and whether it is taken."""
    step, length = (x - memory.x) * limits.landscape.stretch, move.share * move.length
    forces = interior.forces(limits, move.duals)
    noise = 4 * (abs(forces) * point.noise).sum()
    error, foreseen = _error(limits, point, move, step, trial), move.share * move.gain + noise
    before = limits.distance(point, jnp.where(memory.far, 0, memory.duals.slack))
    slack = jnp.where(memory.far, 0, move.duals.slack)
    after = limits.distance(trial._replace(slopes=point.slopes), slack)

    closer = after < (1 - jnp.where(memory.far, 0.001, 0.1) * move.share) * before
    in_reach = closer | (after <= 0.3 * length + before * (1 - 0.1 * move.share))
    gains = (error <= 0.95 * foreseen) & in_reach & ~memory.far
    mends = closer & (move.restoring | (before > 0.3 * move.length))
    finite = jnp.isfinite(trial.limits).all()
    accepted = finite & (gains | mends | ~point.free.any())
    jammed = (move.share < JAMMED) & (before > 3 * length) & ~move.restoring

    turn = (forces[:, None] * (trial.rows - point.rows)).sum(axis=0)
    step, turn = (jnp.where(point.free & trial.free, vector, 0) for vector in (step, turn))
    instructive = finite & ~move.restoring & (move.gain > noise / 10)
    curvature = memory.curvature.updated(step, turn, instructive)
    # A system that could not be solved is made easier for the next time.
    curvature = curvature._replace(level=curvature.level * jnp.where(move.length == 0, 10, 1))
    radius = _radius(limits, memory, move, accepted, (error <= 0.6 * foreseen) | mends)

    share = jnp.where(move.restoring, 0, move.share)
    duals = interior.tightened(limits, trial, move.duals, move.gain, share)
    promise = move.gain + duals.barrier * len(slack) + jnp.where(after > ACCURACY, 1, 0)
    promise = jnp.where((after == 0) & (move.gain < noise), 0, promise)
    promise = jnp.where(move.restoring, memory.promise, promise)
    x, duals, promise = _choose(accepted, (x, duals, promise), memory[:3])
    duals = duals._replace(barrier=jnp.where(jammed, 0, duals.barrier))
    radius = jnp.where(jammed, 3 * before, radius)
    return Memory(x, duals, promise, radius, curvature.forgotten(jammed)), accepted


def _error(limits: Limits, point: Point, move: Move, step: Array, trial: Point) -> Array:
    """How much higher the Lagrangian and the goal's charge came out than the linearization said."""
    r, (slack, multipliers, _) = limits.r, move.duals
    errors = trial.limits[:r] - point.limits[:r] - (point.rows * step[None]).sum(axis=1)
    give = slack[:r] / multipliers[:r] + jnp.maximum(limits.softness[:r], 0.01)
    charged = limits.objective[:r] & (limits.goal.stiffness > 0)
    charge = jnp.where(charged, errors**2 / (2 * give), 0)
    return (interior.forces(limits, move.duals) * errors + charge).sum()


def _radius(limits: Limits, memory: Memory, move: Move, accepted: Array, good: Array) -> Array:
    length = move.share * move.length
    grown = jnp.maximum(memory.radius, jnp.where(good, 3, 1) * length)
    radius = jnp.minimum(jnp.where(accepted, grown, 0.3 * length), 0.3 * limits.n**0.5)
    no_lesson = (move.length == 0) | (move.restoring & accepted & ~memory.far)
    return jnp.where(no_lesson, memory.radius, radius)


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), chosen, other)
