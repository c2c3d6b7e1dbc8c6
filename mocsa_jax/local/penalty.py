"""Any optax optimizer as a minimizer, on the goal plus a penalty for the constraints.

It needs one gradient in an iteration where the descent needs a whole Jacobian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from mocsa_jax.local.goal import STIFFNESS, Goal
from mocsa_jax.local.landscape import Best, Landscape

PENALTY = 10.0
PATIENCE = 4  # Idle calls. Training pauses in a warm-up, and is noisy at the peak of a schedule.


class Memory(NamedTuple):
    x: Array
    state: Any


class Penalized:
    """A `Minimizer`. The optimizer sees each variable divided by the width of its bounds, so its
    learning rate is a fraction of those, and weight decay pulls towards 0."""

    def __init__(self, optimizer: Any) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)

    def start(self, landscape: Landscape, x: Array, reach: Array) -> Memory:
        return Memory(x, self.optimizer.init(x * landscape.stretch))

    def finished(self, memory: Memory, idle: Array) -> Array:
        return idle >= PATIENCE

    def advance(
        self, landscape: Landscape, goal: Goal, memory: Memory, best: Best, iterations: Any
    ) -> tuple[Memory, Best]:
        model, widths, m = landscape.model, landscape.widths, len(goal.unit)
        smooth = goal._replace(stiffness=jnp.minimum(goal.stiffness, STIFFNESS))
        # Losses that reach down to 0 still do, as Polyak's step expects, and their size over the
        # box is about 1 however narrow the front is, as a plain learning rate needs.
        floor = (goal.weights * jnp.maximum(goal.anchor, 0) / goal.unit).sum()
        size = 1 / (goal.weights * landscape.scales[:m] / goal.unit).sum()

        def loss(x: Array) -> tuple[Array, tuple[Array, Array]]:
            values = model.evaluate(x[None], landscape.args)[0]
            total = size * (smooth.cost(values[:m]) + floor) + PENALTY * landscape.penalty(values)
            return total, (total, values)

        def moved(x: Array, change: Array) -> Array:
            change = jnp.where(jnp.isfinite(change), change, 0)
            return optax.projections.projection_box(x + change * widths, *model.space.box())

        def iterate(_: Array, carry: tuple[Memory, Best]) -> tuple[Memory, Best]:
            (x, state), best = carry
            differentiate = jax.grad if model.reversible else jax.jacfwd
            slope, (total, values) = differentiate(loss, has_aux=True)(x)
            slope, seen = jnp.where(jnp.isfinite(slope), slope * widths, 0), x * landscape.stretch
            change, state = self.optimizer.update(
                slope,
                state,
                seen,
                value=total,
                grad=slope,
                value_fn=lambda u: loss(moved(x, u - seen))[0],
            )
            return Memory(moved(x, change), state), landscape.kept(goal, best, x, values)

        return lax.fori_loop(0, iterations, iterate, (memory, best))
