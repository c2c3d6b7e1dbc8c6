"""How a front moves when the problem's `args` change. No generation is differentiated.

The values at each solution are differentiated with its x held fixed. These steps turn that into the
solution's move:

1. Polishing brings the solutions of a cheap problem right onto the front.
2. The optimality conditions tell which constraints and bounds are active, as they do for `refine`.
3. Following adds the least move of x that keeps to those. By the optimality conditions, that makes
   the front's speed along its normal right.
4. Sliding moves each solution along the front as well, so that it keeps its normal. The least
   weighted sum is then right also for weights that fall between two solutions.

Objectives are measured in the front's ranges, on the scales that the run compared them on.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mocsa_jax.local import optimality
from mocsa_jax.local.dense import invert_positive, product, solve_positive
from mocsa_jax.local.exact import Goal, converged
from mocsa_jax.local.optimality import ActiveSet, Balance, Surroundings, nudged
from mocsa_jax.model import goals
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.results.array_front import FinalFront, without_derivative
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, take, where
from mocsa_jax.tools.jax_modes import is_traced, own_work, tracing
from mocsa_jax.tools.randomness import RandomStreams, digests

# --- Moving a solution with its active constraints and bounds.
#
# Let J be the Jacobian of the objectives and A that of the active constraints, both over the
# variables that no bound holds. If the constraints change by dg, the least move that undoes that is
# dx = -A' (A A')^-1 dg, and the objectives change by J dx. For the weights w of the solution,
# w' J dx is the product of dg with the Lagrange multipliers.

LEAST_SHARE = 0.01  # Of a solution's violation. A constraint with less is met, as far as it can be.
DOUBT = 0.5  # In deviations of one draw: how far inside a noisy limit a search may stay.
RIDGE = 1e-6  # Bounds the move for a constraint whose variables can hardly move.


class Following(NamedTuple):
    """What the active constraints do to k functions of one solution.

    Attributes:
        response: (k, c) the change of each for a unit change of each constraint.
        freedom: (k, k) the products of their slopes, along the moves that are still free.
        unconstrained: (k,) its diagonal if there were only the bounds.
    """

    response: Array
    freedom: Array
    unconstrained: Array


def follow(around: Surroundings, found: Balance, slopes: Array) -> Following:
    """The terms of the formula above, for the functions with these `slopes` (k, n)."""
    slopes = jnp.where(found.is_held[None], 0, slopes)
    freedom = product(slopes, slopes.T)
    response = jnp.zeros((len(slopes), len(around.normals)), freedom.dtype)
    if not len(around.normals):
        return Following(response, freedom, freedom.diagonal())

    active = ActiveSet.of(around, found)
    overlaps = product(active.normals, slopes.T)
    ridge = RIDGE * jnp.eye(len(overlaps), dtype=slopes.dtype)
    forces = solve_positive(active.gram + ridge, overlaps)
    response = response.at[:, active.rows].set(-forces.T) / around.lengths[None]
    return Following(response, freedom - product(overlaps.T, forces), freedom.diagonal())


class _Followed(NamedTuple):
    """Of one solution, or with a first axis of all.

    Attributes:
        response: (m + 1, r) as in `Motion`.
        weights: (m,) those for which it is stationary.
        freedom, unconstrained: (m, m) and (m,), as in `Following`.
    """

    response: Array
    weights: Array
    freedom: Array
    unconstrained: Array


def _followed(model: Model, args: PyTree, front: FinalFront) -> _Followed:
    """Of all N solutions."""
    of_each = front.x, front.units, front.violation, front.holds_best, front.deviations
    return model.map_points(functools.partial(_followed_at, model, args), *of_each)


def _followed_at(
    model: Model,
    args: PyTree,
    x: Array,
    units: Array,
    violation: Array,
    holds_best: Array,
    deviations: Array | None,
) -> _Followed:
    """Of one solution, with its rows of those arrays of a `FinalFront`."""
    m = len(units)
    values, jacobian = model.linearize(x, args)
    is_broken = (violation > 0) & (model.excess(values, 0) > LEAST_SHARE * violation)
    shares_in_violation = jnp.where(is_broken, jnp.sign(values), 0)
    at_fixed_x = jnp.vstack([jnp.eye(m, len(values), dtype=x.dtype), shares_in_violation])
    units = jnp.append(units, jnp.where(violation > 0, violation, 1))
    slopes = product(at_fixed_x, jacobian) / units[:, None]

    # An end is held by what resists its own objective, though other weights may balance there too.
    # And an infeasible solution is held by what resists its violation.
    is_end, own = holds_best.any(), holds_best.argmax()
    sought = jnp.where(is_end, slopes[own][None], slopes[:m])
    sought = jnp.where(violation > 0, slopes[m:], sought)
    cautious = values if deviations is None else values + DOUBT * deviations
    slack = jnp.where(is_broken, jnp.inf, -cautious)[m:]
    around = optimality.surroundings(model, x, sought, jacobian[m:], slack)
    found = optimality.balance(around)
    following = follow(around, found, slopes * around.steps[None])
    return _Followed(
        response=at_fixed_x.at[:, m:].add(following.response * units[:, None]),
        weights=jnp.where(is_end, jax.nn.one_hot(own, m, dtype=x.dtype), found.weights),
        freedom=following.freedom[:m, :m],
        unconstrained=following.unconstrained[:m],
    )


# --- Moving each solution along the front, so that it keeps its normal.
#
# The plane that touches the front with the normal w moves at the speed w . df, whichever way the
# solution slides. A solution that keeps its normal has one df that gives the speeds of its
# neighbours' planes too, and it is fitted to those. Where the front is flat they tell nothing, and
# the shortest df is taken, which is along the normal.

NEIGHBORS_PER_DIMENSION = 6  # Of the front. They surround a solution in two rings, or nearly.
WIDTH = 1.5  # In spacings of the front. A neighbour so far away counts for 1 / e.
FLAT = 0.2  # A front whose normal turns by less, in radians over a range, counts as flat.
# A direction is a tangent if the square of a solution's slope along it passes both of these.
LEAST_SLOPE = 1e-3  # Of that with no constraint. Less may be what a held constraint yields.
CLEAR_OF_NORMAL = 30  # Times that across the front, which is 0 only once it has converged.


class Frames(NamedTuple):
    """The front at each of N solutions.

    Attributes:
        normals: (N, m) of length 1.
        tangents: (N, m, m - 1) columns of length 1, or of 0 where the solution cannot go.
    """

    normals: Array
    tangents: Array

    @property
    def has_one_normal(self) -> Array:
        """(N,) it can go every way along the front, and so is at no corner or edge."""
        return self.tangents.any(axis=1).all(axis=1)


class Slide(NamedTuple):
    """The fit for N solutions, each to its j neighbours.

    Attributes:
        normals: (N, m) as in `Frames`.
        neighbors: (N, j) their rows.
        to_speeds: (N, m, j) the slide for each unit of a neighbour's speed that df misses.
        to_own: (N, m, m) the slide for each unit of df itself.
    """

    normals: Array
    neighbors: Array
    to_speeds: Array
    to_own: Array

    def added_to(self, changes: Array) -> Array:
        """(N, m) the `changes` (N, m) of the objectives, with the slide. It is linear in them."""
        differences = take(changes, self.neighbors) - changes[:, None]
        missed_speeds = (take(self.normals, self.neighbors) * differences).sum(axis=2)
        for_speeds = (self.to_speeds * missed_speeds[:, None]).sum(axis=2)
        return changes + for_speeds + (self.to_own * changes[:, None]).sum(axis=2)


def frames_of(followed: _Followed) -> Frames:
    """The normal is along the weights, and the tangents are the directions that are still free."""
    squares, directions = jnp.linalg.eigh(followed.freedom)
    unconstrained = followed.unconstrained.sum(axis=1)
    least = jnp.maximum(LEAST_SLOPE * unconstrained, CLEAR_OF_NORMAL * abs(squares[:, 0]))
    is_tangent = squares[:, 1:] > least[:, None]
    normals = followed.weights / jnp.linalg.norm(followed.weights, axis=1, keepdims=True)
    return Frames(normals, jnp.where(is_tangent[:, None], directions[:, :, 1:], 0))


def fit_slide(f: Array, frames: Frames, may_compare: Array) -> Slide:
    """For solutions with the objectives f (N, m), by damped least squares.

    `may_compare` (N, N) marks the other solutions that lie on the same piece of the front.
    """
    slots, m = f.shape
    distances = jnp.linalg.norm(f[:, None] - f[None], axis=2)
    spacing = _spacing(jnp.where(may_compare, distances, jnp.inf))
    distances = jnp.where(may_compare & frames.has_one_normal[None], distances, jnp.inf)
    nearness, neighbors = lax.top_k(-distances, min(NEIGHBORS_PER_DIMENSION * (m - 1), slots))
    weights = jnp.exp(-((nearness / (WIDTH * spacing)) ** 2))

    # How much faster each neighbour's plane gets for a unit slide along each tangent.
    tilts = product(take(frames.normals, neighbors), frames.tangents)
    weighted_tilts = (weights[:, :, None] * tilts).mT
    damping = (FLAT * spacing) ** 2
    matrix = product(weighted_tilts, tilts) + damping * jnp.eye(m - 1, dtype=f.dtype)[None]
    solution = product(frames.tangents, jax.vmap(invert_positive)(matrix))
    to_own = -damping * product(solution, frames.tangents.mT)
    return Slide(frames.normals, neighbors, product(solution, weighted_tilts), to_own)


def _spacing(distances: Array) -> Array:
    """The mean distance to the nearest other solution, from (N, N); 1 if there is none."""
    nearest = distances.min(axis=1)
    is_known = nearest < jnp.inf
    total = jnp.where(is_known, nearest, 0).sum()
    return jnp.where(total > 0, total / jnp.maximum(is_known.sum(dtype=total.dtype), 1), 1)


# --- The searches of `refine` from each solution, at whose ends the derivatives are taken.
#
# The objectives are flat across the set of optimal points, and their derivatives are not. So a
# solution that is within 0.01% of the front can be 1% off in its derivative.

MOST_ITERATIONS = 30  # Most searches take ten, and all wait for the slowest.


def polished(model: Model, args: PyTree, front: FinalFront, weights: Array) -> Array:
    """x (N, n). Each lowers the objective of most `weights` (N, m), and an end has no caps."""
    (slots, m), dtype = front.f.shape, front.f.dtype
    is_end, limits = front.holds_best.any(axis=1), goals.split(args)[1]
    is_lowered = weights.argmax(axis=1)[:, None] == jnp.arange(m)[None]
    caps = jnp.where(is_lowered | is_end[:, None], jnp.inf, front.f)
    goal = Goal(
        weights=is_lowered.astype(dtype),
        units=front.units,
        caps=caps if limits is None else jnp.minimum(caps, limits.astype(dtype)[None]),
        equalities=model.evaluate(front.x, args)[:, model.sizes.equality_rows],
        tolerance=jnp.full(slots, jnp.inf, dtype),
        is_fixed=jnp.zeros(front.x.shape, bool),
        roughness=jnp.ones(slots, dtype),
    )
    search = functools.partial(converged, model, args, most_iterations=MOST_ITERATIONS)
    found = model.map_points(search, goal, front.x, front.mask & (front.violation == 0))
    return where(found.is_feasible, found.x, front.x)


# --- From the changes of the values at fixed solutions to the changes of the front.


class Motion(NamedTuple):
    """The linear map from the changes of the r values at x (N, n) to those of the N solutions.

    Attributes:
        response: (N, m + 1, r) of the objectives and the violation, with the constraints followed.
        slide: None if the solutions do not move along the front.
    """

    x: Array
    response: Array
    slide: Slide | None


def motion_of(model: Model, args: PyTree, front: FinalFront) -> Motion:
    """It takes Jacobians only where they can tell anything, and polishes only a cheap problem."""
    slots, m = front.f.shape
    front = front._replace(x=nudged(model, front.x))
    # Noisy solutions and networks are not converged enough to show the front's normal.
    has_normals = not (model.noisy or model.trainable or model.space.all_discrete)
    if not (has_normals or model.sizes.constraints):
        at_fixed_x = jnp.eye(m + 1, m, dtype=front.f.dtype)
        return Motion(front.x, jnp.broadcast_to(at_fixed_x[None], (slots, m + 1, m)), None)

    if model.work <= CHEAP_WORK and not (model.noisy or model.space.all_discrete):
        weights = _followed(model, args, front).weights
        front = front._replace(x=nudged(model, polished(model, args, front, weights)))
    followed = _followed(model, args, front)
    if not has_normals or m == 1:
        return Motion(front.x, followed.response, None)
    f = front.compression.of(front.f) / front.ranges[None]
    slide = fit_slide(f, frames_of(followed), _on_same_piece(model, front))
    return Motion(front.x, followed.response, slide)


def front_changes(front: FinalFront, motion: Motion, value_changes: Array) -> tuple[Array, Array]:
    """Those of f (N, m) and of the violation (N,), from those of the values (N, r)."""
    value_changes = jnp.where(front.mask[:, None], value_changes, 0)
    changes = (motion.response * value_changes[:, None]).sum(axis=2)
    of_f, of_violation = changes[:, :-1], changes[:, -1]
    if motion.slide is not None:
        units = front.units
        of_f = jnp.where(front.holds_best, of_f, motion.slide.added_to(of_f / units) * units)
    return jnp.where(front.mask[:, None], of_f, 0), of_violation


def _on_same_piece(model: Model, front: FinalFront) -> Array:
    """(N, N) the pairs of different solutions that agree in their discrete variables."""
    pieces = digests(jnp.where(model.space.integer[None], front.x, 0))
    both_count = front.mask[:, None] & front.mask[None] & ~np.eye(len(pieces), dtype=bool)
    return both_count & (pieces[:, None] == pieces[None])


# --- The derivative of a front's objectives and violations, as JAX asks for it.

# A noisy derivative averages the first so many draws, or for a cheap function up to the second.
FEWEST_DRAWS = 64
MOST_DRAWS = 1024

# Solutions across a surface, with which the derivative of a least weighted sum errs by about 5%.
# The error is of the second order in the gap between two solutions, so no derivative of theirs can
# mend it.
ENOUGH_ACROSS = 17

FIRST_ORDER_ONLY = "a front has only first derivatives; take finite differences of its gradient"


def differentiable(model: Model, args: PyTree, front: FinalFront) -> FinalFront:
    """The same front, whose `f` and `violation` follow `args`."""
    if not is_traced(args):
        return front
    if model.differentiable:
        f, violation = _scores(model, args, front)
    else:
        refuse = functools.partial(without_derivative, _why_not_differentiable(model))
        f, violation = refuse(front.f, args), refuse(front.violation, args)
    return front._replace(f=f, violation=violation)


def _why_not_differentiable(model: Model) -> str:
    cause = "a black box" if model.is_black_box else "a problem with gradients='none'"
    return (
        f"the front of {cause} has no derivative with respect to args. State the problem in "
        "functions that JAX can differentiate, or pass its args through jax.lax.stop_gradient"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scores(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Array]:
    return front.f, front.violation


def _scores_and_tangents(model: Model, primals: PyTree, tangents: PyTree) -> PyTree:
    args, front = primals
    _warn_if_coarse(model, front)
    of_args = enumerate(jax.tree.leaves(tangents[0]))
    moving = {place: each for place, each in of_args if not isinstance(each, SymbolicZero)}
    with own_work():
        with tracing(model.mesh(args)):
            changes = _tangents(model, lax.stop_gradient(args), moving, front)
        one = without_derivative(FIRST_ORDER_ONLY, jnp.ones((), front.f.dtype), args)
        return _scores(model, *primals), tuple(one * change for change in changes)


_scores.defjvp(_scores_and_tangents, symbolic_zeros=True)


def _warn_if_coarse(model: Model, front: FinalFront) -> None:
    slots, m = front.f.shape
    enough = ENOUGH_ACROSS ** (m - 1)
    if m > 2 and slots < enough and not model.space.all_discrete:
        checks.warn(
            f"{slots} solutions trace a front of {m} objectives only coarsely, so the derivative "
            "of a least weighted sum may be off by a fifth or more; that of each objective's best "
            f"value is right. It takes a bank_size of about {enough:,} to come to 5%"
        )


@functools.partial(jax.jit, static_argnums=0)
def _tangents(
    model: Model, args: PyTree, moving: dict[int, Array], front: FinalFront
) -> tuple[Array, Array]:
    """The changes of f (N, m) and of the violation (N,), for the tangents `moving`.

    Those are by their places among the leaves of `args`. Other data is never differentiated.
    """
    if model.noisy:
        affordable = int(FEWEST_DRAWS * CHEAP_WORK / max(model.work, 1))
        draws = min(max(affordable, FEWEST_DRAWS), MOST_DRAWS)
        model = model.averaged(draws)
        # The keys are the last leaf, so the others keep their places.
        args = Keyed(args, RandomStreams.of(front.key, jnp.int32(0)).bits("derivative", draws, 2))
    motion = motion_of(model, args, front)
    leaves, tree = jax.tree.flatten(args)

    def values_with(moved: dict[int, Array]) -> Array:
        merged = [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
        return _values(model, motion.x, jax.tree.unflatten(tree, merged))

    start = {place: leaves[place] for place in moving}
    _, value_changes = jax.jvp(values_with, (start,), (moving,))
    return front_changes(front, motion, value_changes)


def _values(model: Model, x: Array, args: PyTree) -> Array:
    """(N, r). Where not all points fit at once, reverse mode must not keep the arrays of all."""
    if len(x) <= model.points_at_once:
        return model.evaluate(x, args)
    return model.map_points(jax.checkpoint(lambda row: model.evaluate(row[None], args)[0]), x)
