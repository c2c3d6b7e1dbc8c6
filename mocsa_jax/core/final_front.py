"""The front in a state's bank, in arrays of fixed shapes. It is `results/front.py` in pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, select, take, where
from mocsa_jax.core.state import State
from mocsa_jax.model.estimates import CLEARLY, ENOUGH_DRAWS, estimate
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import RandomStreams
from mocsa_jax.results.front import ROUNDINGS


class FinalFront(NamedTuple):
    """N rows, of which those of `mask` (N,) hold the front and come first.

    Attributes:
        x: (N, n) codes.
        f: (N, m), all to be minimized.
        violation: (N,).
        standard_error: (N, m) of `f` for a noisy problem; otherwise None.
        deviations: (N, r) the same of one draw of each value.
    """

    x: Array
    f: Array
    violation: Array
    mask: Array
    standard_error: Array | None = None
    deviations: Array | None = None


def final_front(model: Model, args: PyTree, state: State) -> FinalFront:
    """Under noise the values are estimated anew, and no point is then dropped for those."""
    violation = jnp.where(state.mask, state.violation, jnp.inf)
    candidates = _least_violating(violation)
    front = FinalFront(state.x, state.f, violation, candidates & undominated(state.f, candidates))
    if model.noisy:
        front = _with_fresh_values(model, args, state, front)

    first_objective = front.f[:, 0] * model.signs[0]
    front = take(front, jnp.argsort(jnp.where(front.mask, first_objective, jnp.inf)))
    return _with_other_rows_filled(model, front)


def _least_violating(violation: Array) -> Array:
    """(N,) from violations (N,) that are infinite where there is no solution."""
    limit = violation.min() * (1 + ROUNDINGS * jnp.finfo(violation.dtype).eps)
    return (violation <= limit) & (violation < jnp.inf)


def undominated(f: Array, candidates: Array) -> Array:
    """(N,) the rows of f (N, m) that none of the `candidates` (N,) dominates or comes before."""
    no_worse = (f[:, None] <= f[None]).all(axis=2)
    is_earlier = jnp.triu(jnp.ones_like(no_worse), k=1)
    beats = no_worse & (~no_worse.T | is_earlier)
    return ~(candidates[:, None] & beats).any(axis=0)


def _with_fresh_values(model: Model, args: PyTree, state: State, front: FinalFront) -> FinalFront:
    """Each point gets a draw for each generation, which adds about a sixth to a trained run."""
    rng = RandomStreams.of(state.key, state.generation)
    x = where(~front.mask, front.x[front.mask.argmax()][None], front.x)
    draws = jnp.maximum(state.generation, ENOUGH_DRAWS)
    found = estimate(model, x, args, rng, draws, common=False)

    values = model.as_values(found.mean)
    f, inequalities, _ = model.sizes.split(values)
    errors_of_f, errors_of_inequalities, _ = model.sizes.split(found.standard_error)
    is_broken = inequalities > CLEARLY * errors_of_inequalities
    violation = jnp.maximum(front.violation, jnp.where(is_broken, inequalities, 0).sum(axis=1))
    violation = jnp.where(front.mask & jnp.isfinite(values).all(axis=1), violation, jnp.inf)
    deviations = jnp.nan_to_num(found.standard_error) * jnp.sqrt(draws.astype(f.dtype))
    return FinalFront(x, f, violation, _least_violating(violation), errors_of_f, deviations)


def _with_other_rows_filled(model: Model, front: FinalFront) -> FinalFront:
    """They stay finite, so that a product with a zero is no NaN, and never tie with a solution.

    With no solution at all, the first row is the centre of the box, and violates all that it can.
    """
    mask, first = front.mask, take(front, 0)
    nothing = jax.tree.map(jnp.zeros_like, first)._replace(
        x=jnp.asarray(model.space.first_point, front.x.dtype),
        violation=jnp.array(jnp.finfo(front.f.dtype).max),
    )
    first = select(mask[0], first, nothing)
    front = where(~mask, take(first, None), front)

    worst = front.f.max(axis=0)
    margin = jnp.maximum(worst - front.f.min(axis=0), abs(worst))
    beyond = worst + jnp.where(margin > 0, margin, 1)
    return front._replace(f=where(~mask, beyond[None], front.f), mask=mask)
