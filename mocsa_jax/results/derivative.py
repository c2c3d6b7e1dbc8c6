"""How a front moves when the problem's `args` change. No generation is differentiated.

The values at each solution are differentiated with its x held fixed. These steps turn that into the
solution's move:

1. Polishing brings the solutions of a cheap problem right onto the front.
2. Their slopes are taken, and the constraints and bounds that are near are found.
3. Following adds the least move of x that keeps to those. By the optimality conditions, that makes
   the front's speed along its normal right.
4. Sliding moves each solution along the front as well, so that it keeps its normal. The least
   weighted sum is then right also for weights that fall between two solutions.

Objectives are measured in the front's ranges, on the scales that the run compared them on, and
variables in the unit box.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mocsa_jax.local.dense import invert_positive, product, solve_positive
from mocsa_jax.local.descent import Descent
from mocsa_jax.local.interior import STEEPEST
from mocsa_jax.local.minimizer import STIFFNESS, LocalProblem, Scalarization
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.results.array_front import FinalFront, without_derivative
from mocsa_jax.tools.arrays import PyTree, take, where
from mocsa_jax.tools.jax_modes import is_traced, own_work, tracing
from mocsa_jax.tools.randomness import RandomStreams, digests

# --- The slopes at each solution of a front, and its distances from the constraints and bounds.

# A constraint is active if it is nearer than the next solution, within these limits.
LEAST_REACH = 1e-5  # A hundred roundings of float32.
MOST_REACH = 0.02  # The spacing of fifty solutions across the box.
LEAST_SHARE = 0.01  # Of a solution's violation. A constraint with less is met, as far as it can be.
DOUBT = 0.5  # In deviations of one draw: how far inside a noisy limit a search may stay.
# Ends often lie just where a root or a norm has no derivative. So each real variable is moved by so
# many roundings, or at 0 by this share of its range.
NUDGE_ROUNDINGS = 4
LEAST_NUDGE = 1e-12


class Surroundings(NamedTuple):
    """Of one solution with c constraints.

    Attributes:
        slopes: (m + 1, n) of the objectives and the violation.
        normals: (c, n) the slopes of the constraints.
        slack: (c,) how far each is below its limit; infinite for one that is broken.
        to_bounds: (n,) the distance of each variable from its nearer bound.
        reach: the distance within which a constraint or a bound counts as active.
    """

    slopes: Array
    normals: Array
    slack: Array
    to_bounds: Array
    reach: Array


def surroundings_of(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Surroundings]:
    """(N, m + 1, r) how objectives and violation depend on the values, and N `Surroundings`."""
    slots, m = front.f.shape
    values, jacobians = _linearized(model, args, front)
    shares = jax.vmap(functools.partial(_shares_in_violation, model))(values, front.violation)
    objectives = jnp.eye(m, model.sizes.total, dtype=values.dtype)
    at_fixed_x = jnp.hstack([jnp.repeat(objectives[None], slots, axis=0), shares[:, None]])

    lower, upper = model.space.box()
    to_bounds = jnp.minimum(front.x - lower[None], upper[None] - front.x)
    return at_fixed_x, Surroundings(
        slopes=product(at_fixed_x, jacobians) / _units_of_scores(front),
        normals=jacobians[:, m:],
        slack=jnp.where(shares != 0, jnp.inf, _slack(model, front, values))[:, m:],
        to_bounds=to_bounds * model.space.inverse_widths()[None],
        reach=reaches(model, front),
    )


def _units_of_scores(front: FinalFront) -> Array:
    """(N, m + 1, 1) of the objectives and the violation."""
    return jnp.pad(front.units, ((0, 0), (0, 1)), constant_values=1)[:, :, None]


def reaches(model: Model, front: FinalFront) -> Array:
    """(N,) as in `Surroundings`."""
    is_other = front.mask[None] & ~np.eye(len(front.x), dtype=bool)
    squares = model.space.moves.squared_distances(front.x, front.x)
    nearest = jnp.sqrt(jnp.where(is_other, squares, jnp.inf).min(axis=1))
    return jnp.clip(nearest, LEAST_REACH, MOST_REACH)


def nudged(model: Model, x: Array) -> Array:
    """x (N, n), a few roundings nearer to the centre."""
    widths, centre = model.space.real_widths()[None], model.space.centre.astype(x.dtype)[None]
    step = jnp.maximum(NUDGE_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x), LEAST_NUDGE * widths)
    step = jnp.minimum(step, widths / 2)
    return jnp.where(x <= centre, x + step, x - step)


def _linearized(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Array]:
    """The values (N, r) and Jacobians (N, r, n). A variable with no finite slope cannot move."""
    values, jacobians = model.map_points(lambda row: model.linearize(row, args), front.x)
    slopes = front.compression.slope(values[:, : model.sizes.objectives])
    jacobians *= model.space.real_widths()[None, None]
    on_scale = jnp.pad(slopes, ((0, 0), (0, model.sizes.constraints)), constant_values=1)
    is_finite = abs(jacobians) * on_scale[:, :, None] < STEEPEST
    return values, jnp.where(is_finite.all(axis=1, keepdims=True), jacobians, 0)


def _shares_in_violation(model: Model, values: Array, violation: Array) -> Array:
    """(r,) the slope of one solution's violation in each of its `values` (r,)."""
    is_broken = (violation > 0) & (model.excess(values, 0) > LEAST_SHARE * violation)
    return jnp.where(is_broken, jnp.sign(values), 0)


def _slack(model: Model, front: FinalFront, values: Array) -> Array:
    """(N, r) how far each value is below its limit of 0."""
    if front.deviations is not None:
        values += DOUBT * front.deviations
    return jnp.where(model.is_equality[None], 0, jnp.maximum(-values, 0))


# --- Moving a solution with its active constraints and bounds.
#
# Let J be the Jacobian of the objectives, A that of the active constraints, and the diagonal W be 0
# for a variable that cannot move. If the constraints change by dg, the least move that undoes that
# is dx = -W A' (A W A')^-1 dg, and the objectives change by J dx. For the weights w of the
# solution, w' J dx is the product of dg with the Lagrange multipliers.
#
# A search never ends exactly on a constraint. So each yields by a *softness*, which grows with its
# distance. It does no harm to hold one that is near but not active, since its multiplier is 0.

STEEPNESS = 4  # At a third of the reach a constraint yields 1%, and at three times it holds 1%.
FARTHEST = 1e3  # In reaches. The softness of that still fits float32, and its square too.
ON_BOUND = 1e-3  # A variable of less softness is held whole, so that a corner is known for one.
LEAST_SOFTNESS = 1e-6  # Bounds the move for a constraint whose variables can hardly move.


class Following(NamedTuple):
    """What the c constraints do to the k rows of `Surroundings.slopes`.

    Attributes:
        response: (k, c) the change of each row for a unit change of each constraint.
        freedom: (k, k) the products of the rows' slopes, along the moves that are still free.
        unconstrained: (k,) its diagonal if there were only the bounds.
    """

    response: Array
    freedom: Array
    unconstrained: Array


class _Held(NamedTuple):
    """The j constraints that are nearest to a solution.

    Attributes:
        rows: (j,) their places among all constraints.
        normals: (j, n) their slopes, divided by their `lengths` (j,).
    """

    rows: Array
    normals: Array
    lengths: Array
    softness: Array


def follow(around: Surroundings) -> Following:
    """The terms of the formula above."""
    of_bounds = _softness(around.to_bounds / around.reach)
    mobility = jnp.where(of_bounds < ON_BOUND, 0, of_bounds / (1 + of_bounds))
    movable_slopes = around.slopes * mobility[None]
    freedom = product(movable_slopes, around.slopes.T)
    response = jnp.zeros((len(around.slopes), len(around.normals)), freedom.dtype)
    if not len(around.normals):
        return Following(response, freedom, freedom.diagonal())

    held = _nearest_constraints(around)
    overlaps = product(held.normals, movable_slopes.T)
    matrix = product(held.normals * mobility[None], held.normals.T) + jnp.diag(held.softness)
    forces = solve_positive(matrix, overlaps)
    response = response.at[:, held.rows].set(-forces.T / held.lengths[None])
    return Following(response, freedom - product(overlaps.T, forces), freedom.diagonal())


def _nearest_constraints(around: Surroundings) -> _Held:
    """At most two for each variable, since over n can be active only by repeating each other."""
    count, n = around.normals.shape
    lengths = jnp.linalg.norm(around.normals, axis=1)
    has_slope = lengths > 0
    lengths = jnp.where(has_slope, lengths, 1)
    distances = jnp.where(has_slope, around.slack / lengths, jnp.inf)
    rows = lax.top_k(-distances, min(count, 2 * n))[1]
    lengths = take(lengths, rows)
    return _Held(
        rows=rows,
        normals=take(around.normals, rows) / lengths[:, None],
        lengths=lengths,
        softness=_softness(take(distances, rows) / around.reach) + LEAST_SOFTNESS,
    )


def _softness(in_reaches: Array) -> Array:
    return jnp.minimum(in_reaches, FARTHEST) ** STEEPNESS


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


def frames_of(freedom: Array, unconstrained: Array) -> Frames:
    """From `Following.freedom` (N, m, m), and the summed squares (N,) of the slopes before it."""
    squares, directions = jnp.linalg.eigh(freedom)
    least = jnp.maximum(LEAST_SLOPE * unconstrained, CLEAR_OF_NORMAL * abs(squares[:, 0]))
    is_tangent = squares[:, 1:] > least[:, None]
    return Frames(directions[:, :, 0], jnp.where(is_tangent[:, None], directions[:, :, 1:], 0))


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


# --- A few steps of the minimizer from each solution, at whose ends the derivatives are taken.
#
# The objectives are flat across the set of optimal points, and their derivatives are not. So a
# solution that is within 0.01% of the front can be 1% off in its derivative.

ITERATIONS = 9  # Twice as many gain nothing more in a valley of condition 100.


def polished(model: Model, args: PyTree, front: FinalFront, frames: Frames) -> Array:
    """x (N, n). An end follows its objective alone, and any other solution its normal."""
    values = model.evaluate(front.x, args)
    # The run's own tolerance is not known here, but its solutions show it.
    tolerance = 2 * abs(values[:, model.sizes.equality_rows]).max(initial=0)
    problem, descent = LocalProblem(model, args, tolerance, front.scales), Descent()

    is_end = front.holds_best.any(axis=1)
    weights = where(is_end, front.holds_best.astype(values.dtype), abs(frames.normals))
    scalarizations = Scalarization(
        reference=front.compression.of(front.f),
        unit=jnp.broadcast_to(front.ranges[None], front.f.shape),
        weights=weights / weights.sum(axis=1, keepdims=True),
        stiffness=jnp.where(is_end, 0, STIFFNESS).astype(values.dtype),
        compression=jax.tree.map(
            lambda term: jnp.broadcast_to(term[None], front.f.shape), front.compression
        ),
    )

    def search(scalarization: Scalarization, x: Array, values: Array, first_step: Array) -> Array:
        memory = descent.start(problem, x, first_step)
        best = problem.rated(scalarization, x, values)
        return descent.advance(problem, scalarization, memory, best, ITERATIONS)[1].x

    x = model.map_points(search, scalarizations, front.x, values, reaches(model, front))
    return where((is_end | frames.has_one_normal) & (front.violation == 0), x, front.x)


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

    if has_normals and model.work <= CHEAP_WORK:
        _, frames = _followed(model, args, front)
        front = front._replace(x=nudged(model, polished(model, args, front, frames)))
    response, frames = _followed(model, args, front)
    if not has_normals or m == 1:
        return Motion(front.x, response, None)
    f = front.compression.of(front.f) / front.ranges[None]
    return Motion(front.x, response, fit_slide(f, frames, _on_same_piece(model, front)))


def front_changes(front: FinalFront, motion: Motion, value_changes: Array) -> tuple[Array, Array]:
    """Those of f (N, m) and of the violation (N,), from those of the values (N, r)."""
    value_changes = jnp.where(front.mask[:, None], value_changes, 0)
    changes = (motion.response * value_changes[:, None]).sum(axis=2)
    of_f, of_violation = changes[:, :-1], changes[:, -1]
    if motion.slide is not None:
        units = front.units
        of_f = jnp.where(front.holds_best, of_f, motion.slide.added_to(of_f / units) * units)
    return jnp.where(front.mask[:, None], of_f, 0), of_violation


def _followed(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Frames]:
    """`Motion.response`, and the directions in which each solution is still free to go."""
    m = model.sizes.objectives
    at_fixed_x, around = surroundings_of(model, args, front)
    following = jax.vmap(follow)(around)
    response = at_fixed_x.at[:, :, m:].add(following.response * _units_of_scores(front))
    unconstrained = following.unconstrained[:, :m].sum(axis=1)
    return response, frames_of(following.freedom[:, :m, :m], unconstrained)


def _on_same_piece(model: Model, front: FinalFront) -> Array:
    """(N, N) the pairs of different solutions that agree in their discrete variables."""
    pieces = digests(jnp.where(model.space.integer[None], front.x, 0))
    both_count = front.mask[:, None] & front.mask[None] & ~np.eye(len(pieces), dtype=bool)
    return both_count & (pieces[:, None] == pieces[None])


# --- The derivative of a front's objectives and violations, as JAX asks for it.

# A noisy derivative averages the first so many draws, or for a cheap function up to the second.
FEWEST_DRAWS = 64
MOST_DRAWS = 1024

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
    of_args = enumerate(jax.tree.leaves(tangents[0]))
    moving = {place: each for place, each in of_args if not isinstance(each, SymbolicZero)}
    with own_work():
        with tracing(model.mesh(args)):
            changes = _tangents(model, lax.stop_gradient(args), moving, front)
        one = without_derivative(FIRST_ORDER_ONLY, jnp.ones((), front.f.dtype), args)
        return _scores(model, *primals), tuple(one * change for change in changes)


_scores.defjvp(_scores_and_tangents, symbolic_zeros=True)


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
