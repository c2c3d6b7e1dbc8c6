"""The default minimizer, in place of the paper's FSQP: quasi-Newton steps in a trust region.

An iteration solves one linear system (`newton`). That comes from `interior`: it approaches the
constraints while they are far, and is then that of an interior-point method. The iteration takes
one Jacobian at the new point, judges the step in a trust region, and updates the curvature. The
working point may stray outside the constraints; the best point that does not is kept.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.local import interior, newton
from mocsa_jax.local.curvature import Curvature, LimitedMemory, WholeMatrix
from mocsa_jax.local.interior import Duals, Limits, Linearization
from mocsa_jax.local.minimizer import ACCURACY, Best, LocalProblem, Minimizer, Scalarization
from mocsa_jax.model.space import Space
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import materialized, select

RESTORING_STEPS = 2  # The last of a call seek feasibility alone, so that its progress can be kept.
NEAR = 0.03  # In radii. From so near the constraints, one Newton step reaches them.
ROUNDINGS = 4  # A difference of two values may be off by about so many of their rounding errors.
NOISE_MARGIN = 10  # Gradients still tell the curvature this far below the noise of the values.
LEAST_COMPLIANCE = 0.01  # Of an objective's charge in the model's error, which must stay finite.


class Memory(NamedTuple):
    """Where a search stands.

    Attributes:
        x: (n,) the working point.
        remaining_gain: an estimate of how much further the cost can fall.
        radius: the longest step that is trusted, in the unit box.
    """

    x: Array
    duals: Duals
    remaining_gain: Array
    radius: Array
    curvature: Curvature

    @property
    def far(self) -> Array:
        """Whether the search still approaches the constraints."""
        return self.duals.barrier == 0


class Proposal(NamedTuple):
    """A step that is yet to be tried.

    Attributes:
        step: (n,) in the unit box.
        share: of Newton's step, that it is.
        newton_length, newton_decrease: the length and the predicted decrease of the whole of that.
        duals: after the step.
        restoring: it seeks feasibility alone.
        nudge: no variable has a finite derivative, so it is a blind step.
    """

    step: Array
    share: Array
    newton_length: Array
    newton_decrease: Array
    duals: Duals
    restoring: Array
    nudge: Array


class Attempt(NamedTuple):
    """A proposal that was evaluated at x (n,), with the `values` (r,) and the `point` there."""

    proposal: Proposal
    x: Array
    values: Array
    point: Linearization


class Descent(Minimizer[Memory]):
    """The first iteration of a call only takes the Jacobian."""

    converges_quickly = True
    meets_equalities = True

    def start(self, problem: LocalProblem, x: Array, first_step: Array) -> Memory:
        ones = jnp.ones(problem.model.sizes.total + 2 * len(x), x.dtype)
        zero = jnp.zeros((), x.dtype)
        duals = Duals(slack=ones, multipliers=0 * ones, barrier=zero)
        kind = WholeMatrix if problem.model.affords_hessian else LimitedMemory
        return Memory(x, duals, zero + jnp.inf, first_step, kind.unknown(x))

    def finished(self, memory: Memory, idle_calls: Array) -> Array:
        return (memory.remaining_gain < ACCURACY) | (idle_calls > 0)

    def working_point(self, memory: Memory, best_x: Array) -> Array:
        return memory.x

    def remaining_gain(self, memory: Memory) -> Array:
        return memory.remaining_gain

    def advance(
        self,
        problem: LocalProblem,
        scalarization: Scalarization,
        memory: Memory,
        best: Best,
        iterations: int | Array,
    ) -> tuple[Memory, Best]:
        limits = Limits(problem, scalarization)
        Carry = tuple[Memory, Linearization, Best]

        def iterate(index: Array, carry: Carry) -> Carry:
            return self.iterate(limits, index, index >= iterations - RESTORING_STEPS, *carry)

        start = control_flow.batched_alike((memory, limits.blank(memory.x.dtype), best))
        memory, _, best = control_flow.fori_loop(iterations, iterate, start)
        return memory, best

    def iterate(
        self,
        limits: Limits,
        index: Array,
        late: Array,
        memory: Memory,
        point: Linearization,
        best: Best,
    ) -> tuple[Memory, Linearization, Best]:
        """One iteration from the working `point`. A `late` one puts feasibility first."""
        proposal = _propose(limits, memory, point, late)
        attempt, best = self.attempt(limits, memory, point, proposal, index > 0, best)

        after, accepted = _after_step(limits, memory, point, attempt)
        memory = select(index > 0, after, memory)
        point = select(accepted | (index == 0), attempt.point, point)
        return _begin_interior_method_if_near(limits, memory, point), point, best

    def attempt(
        self,
        limits: Limits,
        memory: Memory,
        point: Linearization,
        proposal: Proposal,
        moves: Array,
        best: Best,
    ) -> tuple[Attempt, Best]:
        """An iteration's one call of the functions, from the working `point`, and the new best."""
        found = evaluated(limits, memory, proposal, moves)
        return found, limits.problem.better_of(limits.scalarization, best, found.x, found.values)


def evaluated(limits: Limits, memory: Memory, proposal: Proposal, moves: Array) -> Attempt:
    """The functions at the end of the proposal. Unless the search `moves`, where it stands."""
    problem = limits.problem
    x = jnp.clip(memory.x + proposal.step * problem.widths, *problem.model.space.box())
    x = jnp.where(moves, x, memory.x)
    return Attempt(proposal, x, *limits.linearize(x))


def _begin_interior_method_if_near(limits: Limits, memory: Memory, point: Linearization) -> Memory:
    duals, scale = interior.begin(limits, point, memory.radius)
    begins = memory.far & (limits.distance(point) <= NEAR * memory.radius)
    curvature = memory.curvature._replace(scale=select(begins, scale, memory.curvature.scale))
    return memory._replace(duals=select(begins, duals, memory.duals), curvature=curvature)


def _propose(limits: Limits, memory: Memory, point: Linearization, late: Array) -> Proposal:
    """Newton's step, cut to the trust region and to positive slacks."""
    in_use = materialized(limits.in_use(point))
    with_slack = in_use & ~limits.is_equality
    duals = interior.for_limits_in_use(memory.duals, in_use, with_slack)
    restoring = late & limits.any_broken(point)
    system = interior.system(limits, point, duals, in_use, restoring)
    curvature = memory.curvature
    if limits.has_constraints:
        system = select(memory.far, interior.approach_system(limits, point, memory.radius), system)
        curvature = curvature.forgotten_if(memory.far)
        curvature = curvature._replace(scale=jnp.where(memory.far, 1, curvature.scale))
        with_slack &= ~memory.far
        restoring |= memory.far

    step, changes, decrease = newton.solve(system, point, curvature, limits.most_active)
    length = jnp.sqrt((step**2).sum())
    solved = jnp.isfinite(length + decrease)
    share, duals = interior.fraction_to_boundary(
        duals,
        with_slack,
        changes=jnp.where(in_use & solved, changes, 0),
        largest_share=jnp.where(solved, memory.radius / length, 0),
        restoring=restoring,
    )
    step = jnp.where(solved, share * step, 0)
    nudge = materialized(point.free.sum(dtype=step.dtype) == 0)  # `any` takes long to compile.
    step = jnp.where(nudge, limits.problem.nudge(memory.x), step)
    return Proposal(step, share, jnp.where(solved, length, 0), decrease, duals, restoring, nudge)


def tried_step(
    limits: Limits, memory: Memory, point: Linearization, attempt: Attempt
) -> "TriedStep":
    """What came of an attempt from `point`."""
    proposal, new_point = attempt.proposal, attempt.point
    step = (attempt.x - memory.x) * limits.problem.inverse_widths
    noise = _noise(limits, proposal.duals, point)
    return TriedStep(
        share=proposal.share,
        newton_length=proposal.newton_length,
        predicted_decrease=proposal.share * proposal.newton_decrease + noise,
        model_error=_model_error(limits, proposal.duals, step, point, new_point),
        distance_before=limits.distance(point, jnp.where(memory.far, 0, memory.duals.slack)),
        # By the old slopes, so that the two distances compare.
        distance_after=limits.distance(
            new_point._replace(slopes=point.slopes), jnp.where(memory.far, 0, proposal.duals.slack)
        ),
        finite=jnp.isfinite(new_point.limits).all(),
        from_afar=memory.far,
        restoring=proposal.restoring,
        nudge=proposal.nudge,
    )


def _noise(limits: Limits, duals: Duals, point: Linearization) -> Array:
    """What rounding may add to a difference of the Lagrangian."""
    return ROUNDINGS * (abs(interior.lagrangian_weights(limits, duals)) * point.noise).sum()


def _after_step(
    limits: Limits, memory: Memory, point: Linearization, attempt: Attempt
) -> tuple[Memory, Array]:
    """The memory after an attempt from `point`, and whether the search moves there."""
    proposal, x, _, new_point = attempt
    step = (x - memory.x) * limits.problem.inverse_widths
    weights = interior.lagrangian_weights(limits, proposal.duals)
    noise, tried = _noise(limits, proposal.duals, point), tried_step(limits, memory, point, attempt)
    accepted = materialized(is_accepted(tried))
    jammed = _is_jammed(tried)

    informative = tried.finite & ~tried.restoring
    informative &= proposal.newton_decrease > noise / NOISE_MARGIN
    curvature = memory.curvature.updated(*_secant(weights, step, point, new_point), informative)
    curvature = curvature.stiffened_if(tried.newton_length == 0)

    share = jnp.where(tried.restoring, 0, tried.share)
    duals = interior.lower_barrier(
        limits, new_point, proposal.duals, proposal.newton_decrease, share
    )
    remaining_gain = _remaining_gain(memory, proposal, duals, tried.distance_after, noise)
    duals = select(accepted, duals, memory.duals)
    largest_radius = _largest_radius(limits.problem.model.space)
    after = Memory(
        x=select(accepted, x, memory.x),
        duals=duals._replace(barrier=jnp.where(jammed, 0, duals.barrier)),
        remaining_gain=select(accepted, remaining_gain, memory.remaining_gain),
        radius=_next_radius(tried, accepted, jammed, memory.radius, largest_radius),
        curvature=curvature.forgotten_if(jammed),
    )
    return after, accepted


def _remaining_gain(
    memory: Memory, proposal: Proposal, duals: Duals, distance: Array, noise: Array
) -> Array:
    """What is left to gain after the step, which ends at `distance` from the constraints."""
    decrease = proposal.newton_decrease
    duality_gap = duals.barrier * len(duals.slack)
    # A point that is not yet feasible has a whole spread of the front to gain.
    remaining = decrease + duality_gap + jnp.where(distance > ACCURACY, 1, 0)
    remaining = jnp.where((distance == 0) & (decrease < noise), 0, remaining)
    return jnp.where(proposal.restoring, memory.remaining_gain, remaining)


def _model_error(
    limits: Limits, duals: Duals, step: Array, point: Linearization, new_point: Linearization
) -> Array:
    """How much higher the Lagrangian and the quadratic charge came out than was predicted."""
    r = limits.r
    errors = new_point.limits[:r] - point.limits[:r] - (point.jacobian * step[None]).sum(axis=1)
    compliance = duals.slack[:r] / duals.multipliers[:r]
    compliance += jnp.maximum(limits.softness[:r], LEAST_COMPLIANCE)
    charged = limits.is_objective[:r] & (limits.scalarization.stiffness > 0)
    charge = jnp.where(charged, errors**2 / (2 * compliance), 0)
    return (interior.lagrangian_weights(limits, duals) * errors + charge).sum()


def _secant(
    weights: Array, step: Array, point: Linearization, new_point: Linearization
) -> tuple[Array, Array]:
    """The step (n,) and the change (n,) of the Lagrangian's gradient, where both are known."""
    change = (weights[:, None] * (new_point.jacobian - point.jacobian)).sum(axis=0)
    known = point.free & new_point.free
    return jnp.where(known, step, 0), jnp.where(known, change, 0)


# --- Whether the descent takes a step that it has tried, and how long the next may be.
#
# As in a filter method, a step is taken on either of two grounds: it lowers the Lagrangian about as
# the model predicted and stays near the constraints, or it comes clearly nearer to them. The radius
# then follows the usual rule: it grows after a step that went well, and shrinks after a refusal.

# The model's error, as a share of the decrease that it predicted.
ACCEPTABLE_ERROR = 0.95  # Any real gain is kept, since a Jacobian has been paid for it.
SMALL_ERROR = 0.6  # Up to here the model deserves a longer step.

# A whole Newton step should close the distance to the constraints; this share of it must be closed.
SUFFICIENT_APPROACH = 0.1
SUFFICIENT_APPROACH_FROM_AFAR = 0.001  # Damped steps promise far less.
DRIFT = 0.3  # Off curved constraints, for each unit of a step's length. The next step mends it.
MOSTLY_RESTORING = 0.3  # A distance of this share of Newton's step makes closing it a gain alone.

# A step that the slacks cut to almost nothing, with the constraints several steps away, is jammed.
JAMMED_SHARE = 0.01
JAMMED_DISTANCE = 3

GROWTH = 3  # Of the radius over a good step, so that a few steps reach across the box.
SHRINKAGE = 0.3  # About its inverse.
LARGEST_RADIUS = 0.3  # Of the box's diagonal. A longer step is no longer a local one.


class TriedStep(NamedTuple):
    """What came of a step. All are scalars, and lengths are in the unit box.

    Attributes:
        share: of Newton's step, that was tried.
        newton_length: of the whole of that; 0 if its system could not be solved.
        predicted_decrease: of the Lagrangian, with an allowance for rounding.
        model_error: how much higher the Lagrangian came out than predicted.
        distance_before, distance_after: to the constraints.
        finite: all values at the new point are.
        from_afar: it was a step of `approach_system`, and not of the interior method.
        restoring: it sought feasibility alone, as every step from afar does.
        nudge: no variable had a finite derivative, so the step was a blind one.
    """

    share: Array
    newton_length: Array
    predicted_decrease: Array
    model_error: Array
    distance_before: Array
    distance_after: Array
    finite: Array
    from_afar: Array
    restoring: Array
    nudge: Array

    @property
    def length(self) -> Array:
        return self.share * self.newton_length


def is_accepted(step: TriedStep) -> Array:
    """Whether the search moves to the new point."""
    lowers_cost = _decreases_enough(step) & _stays_near_constraints(step) & ~step.from_afar
    return step.finite & (lowers_cost | _restores(step) | step.nudge)


def _is_jammed(step: TriedStep) -> Array:
    """Whether the constraints are far after all, so that the search must approach them anew."""
    far = step.distance_before > JAMMED_DISTANCE * step.length
    return (step.share < JAMMED_SHARE) & far & ~step.restoring


def _largest_radius(space: Space) -> float:
    """With no bounds, the way may be many diagonals long."""
    return math.inf if space.unbounded.any() else LARGEST_RADIUS * space.size**0.5


def _next_radius(
    step: TriedStep, accepted: Array, jammed: Array, radius: Array, largest: float
) -> Array:
    """The radius after the step."""
    went_well = (step.model_error <= SMALL_ERROR * step.predicted_decrease) | _restores(step)
    grown = jnp.maximum(radius, jnp.where(went_well, GROWTH, 1) * step.length)
    resized = jnp.where(accepted, grown, SHRINKAGE * step.length)
    resized = jnp.minimum(resized, largest)
    # Neither a step that was never made nor a small correction tells how far the model holds.
    tells_nothing = (step.newton_length == 0) | (step.restoring & accepted & ~step.from_afar)
    resized = jnp.where(tells_nothing, radius, resized)
    return jnp.where(jammed, GROWTH * step.distance_before, resized)


def _decreases_enough(step: TriedStep) -> Array:
    return step.model_error <= ACCEPTABLE_ERROR * step.predicted_decrease


def _nears_constraints(step: TriedStep) -> Array:
    sufficient = jnp.where(step.from_afar, SUFFICIENT_APPROACH_FROM_AFAR, SUFFICIENT_APPROACH)
    return step.distance_after < (1 - sufficient * step.share) * step.distance_before


def _stays_near_constraints(step: TriedStep) -> Array:
    allowed = DRIFT * step.length + step.distance_before * (1 - SUFFICIENT_APPROACH * step.share)
    return _nears_constraints(step) | (step.distance_after <= allowed)


def _restores(step: TriedStep) -> Array:
    """Whether the step was mainly towards the constraints, and came nearer to them."""
    mainly = step.restoring | (step.distance_before > MOSTLY_RESTORING * step.newton_length)
    return _nears_constraints(step) & mainly
