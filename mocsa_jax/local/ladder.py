"""The descent of a wide run, which tries a *ladder* of step lengths in each call.

Its *rungs* are multiples of the step that `Descent` would try. The shortest saves an iteration that
would have been refused. The long ones bend along the bounds, so that they cross the box in a few
steps where an interior method would stop at each variable's bound in turn.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.local import descent
from mocsa_jax.local.descent import Attempt, Descent, Memory, Proposal
from mocsa_jax.local.interior import Limits, Linearization
from mocsa_jax.local.minimizer import Best
from mocsa_jax.tools.arrays import take

RUNGS = (0.3, 1.0, 3.0, 30.0)  # With more, a rugged model gains less than from more searches.
TO_BOUND = 0.9  # The share of its way to a bound that a long step takes a variable.
EXACT_PENALTY = 1.5  # In multipliers. Above 1, no violation pays for itself.


@dataclasses.dataclass(frozen=True)
class Ladder(Descent):
    """It goes on from the rung of least merit, among those that `Descent` would accept."""

    @property
    def points_per_iteration(self) -> int:
        return len(RUNGS)

    def attempt(
        self,
        limits: Limits,
        memory: Memory,
        point: Linearization,
        proposal: Proposal,
        moves: Array,
        best: Best,
    ) -> tuple[Attempt, Best]:
        merit_at = functools.partial(_merit, limits, proposal, point)

        def on_rung(factor: Array) -> tuple[Attempt, Array]:
            stretched = _stretched(limits, memory, point, proposal, factor)
            found = descent.evaluated(limits, memory, stretched, moves)
            is_sound = descent.is_accepted(descent.tried_step(limits, memory, point, found))
            merit = merit_at(found.point)
            # A long step may bend, which that test knows nothing of. So it must also truly gain.
            is_sound &= (factor <= 1) | (merit < merit_at(point))
            return found, jnp.where(is_sound, merit, jnp.inf)

        attempts, merits = jax.vmap(on_rung)(jnp.array(RUNGS, memory.x.dtype))
        # If none is sound this is the shortest, which is then refused.
        return take(attempts, merits.argmin()), _with_best_of(limits, best, attempts)


def _stretched(
    limits: Limits, memory: Memory, point: Linearization, proposal: Proposal, factor: Array
) -> Proposal:
    """The proposal, so many times as long. Each variable stops short of its bound.

    A shorter step changes all slacks in proportion. Beyond the proposal's own end only the slacks
    of the bounds go on changing, since only those are linear in the step.
    """
    below, above = -TO_BOUND * point.limits[limits.r :].reshape(2, limits.n)
    whole = proposal.step
    step = jnp.clip(factor * whole, jnp.minimum(-below, whole), jnp.maximum(above, whole))

    before, after = memory.duals.slack, proposal.duals.slack
    slack = before + jnp.minimum(factor, 1) * (after - before)
    further = jnp.where(factor > 1, step - whole, 0)
    changes = jnp.concatenate([jnp.zeros(limits.r, step.dtype), further, -further])
    duals = proposal.duals._replace(slack=jnp.maximum(slack + changes, (1 - TO_BOUND) * slack))
    return proposal._replace(step=step, share=factor * proposal.share, duals=duals)


def _merit(limits: Limits, proposal: Proposal, start: Linearization, point: Linearization) -> Array:
    """The cost at `point`, with a charge on each broken limit; or only how far those are."""
    r = limits.r
    values, softness = point.limits[:r], limits.softness[:r]
    excess = jnp.where(limits.is_equality[:r], abs(values), jnp.maximum(values, 0))
    if_hard = EXACT_PENALTY * abs(proposal.duals.multipliers[:r]) * excess
    charges = jnp.where(softness > 0, excess**2 / (2 * softness), if_hard)
    distance = limits.distance(point._replace(slopes=start.slopes))
    merit = jnp.where(proposal.restoring, distance, (limits.weights * values + charges).sum())
    return jnp.where(jnp.isfinite(merit), merit, jnp.inf)


def _with_best_of(limits: Limits, best: Best, attempts: Attempt) -> Best:
    """A rung that the search does not go on from may still be its best feasible point."""
    problem, scalarization = limits.problem, limits.scalarization
    rated = jax.vmap(functools.partial(problem.rated, scalarization))(attempts.x, attempts.values)
    is_feasible = rated.penalty == 0
    order = jnp.where(is_feasible.any(), jnp.where(is_feasible, rated.cost, jnp.inf), rated.penalty)
    return problem.better_of(scalarization, best, *take((rated.x, rated.values), order.argmin()))
