"""The derivative of a front's objectives and violations, as JAX asks for it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mocsa_jax.arrays import PyTree
from mocsa_jax.core.derivative.motion import front_changes, motion_of
from mocsa_jax.core.final_front import FinalFront
from mocsa_jax.jax_modes import is_traced, own_work
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.tracing import tracing
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.no_derivative import without_derivative
from mocsa_jax.randomness import RandomStreams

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
        model = model.with_draws(draws)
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
    """(N, r). Where not all lanes fit at once, reverse mode must not keep the arrays of all."""
    if len(x) <= model.lanes_at_once:
        return model.evaluate(x, args)
    return model.over_lanes(jax.checkpoint(lambda row: model.evaluate(row[None], args)[0]), x)
