"""How a front moves when the problem's `args` change. No generation is differentiated.

The values at each solution are differentiated with its x held fixed. These steps turn that into the
solution's move:

1. Polishing brings the solutions of a cheap problem right onto the front.
2. Their slopes are taken, and the constraints and bounds that are near are found.
3. Following adds the least move of x that keeps to those. By the optimality conditions, that makes
   the front's speed along its normal right.
4. Sliding moves each solution along the front as well, so that it keeps its normal. The least
   weighted sum is then right also for weights that fall between two solutions.

The last three are in `geometry.py`. Objectives are measured in the front's ranges, and variables in
the unit box.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mocsa_jax.local.descent import Descent
from mocsa_jax.local.minimizer import STIFFNESS, LocalProblem, Scalarization
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.results import geometry
from mocsa_jax.results.array_front import FinalFront, without_derivative
from mocsa_jax.results.geometry import Frames, Slide, follow, nudged, reaches, surroundings_of
from mocsa_jax.tools.arrays import PyTree, where
from mocsa_jax.tools.jax_modes import is_traced, own_work, tracing
from mocsa_jax.tools.randomness import RandomStreams, digests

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
        reference=front.f,
        unit=jnp.broadcast_to(front.ranges[None], front.f.shape),
        weights=weights / weights.sum(axis=1, keepdims=True),
        stiffness=jnp.where(is_end, 0, STIFFNESS).astype(values.dtype),
    )

    def search(scalarization: Scalarization, x: Array, values: Array, first_step: Array) -> Array:
        memory, best = (
            descent.start(problem, x, first_step),
            problem.rated(scalarization, x, values),
        )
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
    f = front.f / front.ranges[None]
    return Motion(front.x, response, geometry.fit_slide(f, frames, _on_same_piece(model, front)))


def front_changes(front: FinalFront, motion: Motion, value_changes: Array) -> tuple[Array, Array]:
    """Those of f (N, m) and of the violation (N,), from those of the values (N, r)."""
    value_changes = jnp.where(front.mask[:, None], value_changes, 0)
    changes = (motion.response * value_changes[:, None]).sum(axis=2)
    of_f, of_violation = changes[:, :-1], changes[:, -1]
    if motion.slide is not None:
        ranges = front.ranges[None]
        of_f = jnp.where(front.holds_best, of_f, motion.slide.added_to(of_f / ranges) * ranges)
    return jnp.where(front.mask[:, None], of_f, 0), of_violation


def _followed(model: Model, args: PyTree, front: FinalFront) -> tuple[Array, Frames]:
    """`Motion.response`, and the directions in which each solution is still free to go."""
    m = model.sizes.objectives
    at_fixed_x, around = surroundings_of(model, args, front)
    following = jax.vmap(follow)(around)
    units = jnp.append(front.ranges, 1)[None, :, None]
    response = at_fixed_x.at[:, :, m:].add(following.response * units)
    unconstrained = following.unconstrained[:, :m].sum(axis=1)
    return response, geometry.frames_of(following.freedom[:, :m, :m], unconstrained)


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
