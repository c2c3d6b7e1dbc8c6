"""Bringing points back to the equalities h(x) = 0, which crossover leaves at once.

It is the chord method: Newton steps of least weighted length, all with one Jacobian J,

    x <- x - W J' (J W J')^-1 h(x).

The diagonal W holds each variable's distance to its nearer bound, so that few steps are clipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.local.dense import invert_positive, product
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import take

REPAIR_STEPS = 3  # Each costs an evaluation of every trial.
AT_BOUND = 1e-4  # The weight of a variable on its bound: it moves only if no other can.
WITH_NO_BOUND = 0.5  # The weight of an unbounded one: that of the middle of a box.


class Repaired(NamedTuple):
    """k points: x (k, n), their values (k, r) and their scaled violations (k,)."""

    x: Array
    values: Array
    penalty: Array


def repair(problem: LocalProblem, base: Array, x: Array, values: Array) -> tuple[Array, Array]:
    """Points x (k, n) and their values (k, r), after REPAIR_STEPS with the Jacobian at `base` (n,).

    One Jacobian serves all the children of a parent. A point moves only if it violates less.
    """
    model = problem.model
    lower, upper = model.space.box()
    corrections = _corrections(problem, base)
    penalties = jax.vmap(problem.penalty)

    def step(_: Array, now: Repaired) -> Repaired:
        x = now.x - product(now.values[:, model.sizes.equality_rows], corrections)
        x = jnp.clip(jnp.where(jnp.isfinite(x), x, now.x), lower[None], upper[None])
        values = model.evaluate(x, problem.args)
        penalty = penalties(values)
        better = penalty < now.penalty
        return Repaired(
            x=jnp.where(better[:, None], x, now.x),
            values=jnp.where(better[:, None], values, now.values),
            penalty=jnp.where(better, penalty, now.penalty),
        )

    end = control_flow.fori_loop(REPAIR_STEPS, step, Repaired(x, values, penalties(values)))
    return end.x, end.values


def repaired_alone(problem: LocalProblem, x: Array, values: Array) -> tuple[Array, Array]:
    """The point x (n,) and its values (r,), after a repair with its own Jacobian."""
    return take(repair(problem, x, x[None], values[None]), 0)


def _corrections(problem: LocalProblem, base: Array) -> Array:
    """(q, n) the step that changes each equality by 1, in the user's units."""
    model, widths = problem.model, problem.widths
    rows = model.sizes.equality_rows
    scales = problem.scales[rows]
    jacobian = model.linearize(base, problem.args)[1][rows] * widths[None] / scales[:, None]
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)

    lower, upper = model.space.box()
    to_bound = jnp.minimum(base - lower, upper - base) * problem.inverse_widths
    if model.space.unbounded.any():
        to_bound = jnp.minimum(to_bound, WITH_NO_BOUND)
    weighted = jacobian * (to_bound + AT_BOUND)[None]
    corrections = product(invert_positive(product(weighted, jacobian.T)), weighted)
    return corrections * (widths[None] / scales[:, None])
