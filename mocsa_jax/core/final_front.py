"""The front in a state's bank, in arrays of fixed shapes. It is `results/front.py` in pure JAX."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, indices, select, take, where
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
        key, scales: those of the `State`.
        standard_error: (N, m) of `f` for a noisy problem; otherwise None.
        deviations: (N, r) the same of one draw of each value.
    """

    x: Array
    f: Array
    violation: Array
    mask: Array
    key: Array
    scales: Array
    standard_error: Array | None = None
    deviations: Array | None = None

    @property
    def ranges(self) -> Array:
        """(m,) of the front, with 1 in place of 0."""
        return ranges_of(self.f, self.mask)

    @property
    def holds_best(self) -> Array:
        """(N, m) the first row with the best value of each objective."""
        return indices(len(self.f))[:, None] == self.f.argmin(axis=0).astype(jnp.int32)[None]


def final_front(model: Model, args: PyTree, state: State) -> FinalFront:
    """Under noise the values are estimated anew, and no point is then dropped for those."""
    violation = jnp.where(state.mask, state.violation, jnp.inf)
    mask = undominated(state.f, _least_violating(violation))
    front = FinalFront(state.x, state.f, violation, mask, state.key, state.scales)
    if model.noisy:
        front = _with_fresh_values(model, args, state.generation, front)
    return _with_other_rows_filled(model, _sorted(model, front))


def undominated(f: Array, candidates: Array) -> Array:
    """(N,) the `candidates` (N,) among f (N, m) that no other dominates, or equals and precedes."""
    no_worse = (f[:, None] <= f[None]).all(axis=2)
    is_earlier = jnp.triu(jnp.ones_like(no_worse), k=1)
    beats = no_worse & (~no_worse.T | is_earlier)
    return candidates & ~(candidates[:, None] & beats).any(axis=0)


def ranges_of(f: Array, mask: Array) -> Array:
    """(m,) the extent of the rows `mask` (N,) of f (N, m), with 1 in place of 0."""
    highest = f.max(axis=0, where=mask[:, None], initial=-jnp.inf)
    lowest = f.min(axis=0, where=mask[:, None], initial=jnp.inf)
    return jnp.where(highest > lowest, highest - lowest, 1)


def _least_violating(violation: Array) -> Array:
    """(N,) from violations (N,) that are infinite where there is no solution."""
    limit = violation.min() * (1 + ROUNDINGS * jnp.finfo(violation.dtype).eps)
    return (violation <= limit) & (violation < jnp.inf)


def _with_fresh_values(
    model: Model, args: PyTree, generation: Array, front: FinalFront
) -> FinalFront:
    """Each point gets a draw for each generation, which adds about a sixth to a trained run."""
    x = where(~front.mask, front.x[front.mask.argmax()][None], front.x)
    draws = jnp.maximum(generation, ENOUGH_DRAWS)
    found = estimate(model, x, args, RandomStreams.of(front.key, generation), draws, common=False)

    values = model.as_values(found.mean)
    f, inequalities, _ = model.sizes.split(values)
    errors_of_f, errors_of_inequalities, _ = model.sizes.split(found.standard_error)
    is_broken = inequalities > CLEARLY * errors_of_inequalities
    violation = jnp.maximum(front.violation, jnp.where(is_broken, inequalities, 0).sum(axis=1))
    violation = jnp.where(front.mask & jnp.isfinite(values).all(axis=1), violation, jnp.inf)
    return front._replace(
        f=f,
        violation=violation,
        mask=_least_violating(violation),
        standard_error=errors_of_f,
        deviations=jnp.nan_to_num(found.standard_error) * jnp.sqrt(draws.astype(f.dtype)),
    )


def _sorted(model: Model, front: FinalFront) -> FinalFront:
    """By the first objective in the user's sign. All other rows become copies of the first."""
    order = jnp.argsort(jnp.where(front.mask, front.f[:, 0] * model.signs[0], jnp.inf))
    mask = take(front.mask, order)
    rows = jnp.where(mask, order, order[0])
    return front._replace(
        x=take(front.x, rows),
        f=take(front.f, rows),
        violation=take(front.violation, rows),
        mask=mask,
        standard_error=take(front.standard_error, rows),
        deviations=take(front.deviations, rows),
    )


def _with_other_rows_filled(model: Model, front: FinalFront) -> FinalFront:
    """Their f is finite, so that a product with 0 is no NaN, and never ties with a solution's.

    With no solution at all, each row is the centre of the box, with the largest violation there is.
    """
    has_solution, dtype = front.mask[0], front.f.dtype
    centre = jnp.broadcast_to(model.space.first_point.astype(dtype)[None], front.x.shape)
    f = jnp.where(has_solution, front.f, 0)
    worst = f.max(axis=0)
    beyond = worst + jnp.maximum(ranges_of(f, front.mask), abs(worst))
    return front._replace(
        x=select(has_solution, front.x, centre),
        f=where(~front.mask, beyond[None], f),
        violation=jnp.where(has_solution, front.violation, jnp.finfo(dtype).max),
    )
