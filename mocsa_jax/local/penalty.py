"""Any optax optimizer as a minimizer, by projected steps on an exact (L1) penalty function:

    loss = the scalarization's cost + PENALTY * the summed, scaled violation.

It needs one gradient in an iteration where the descent needs a whole Jacobian.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from mocsa_jax.local.minimizer import STIFFNESS, Best, LocalProblem, Minimizer, Scalarization
from mocsa_jax.tools import control_flow

PENALTY = 10.0  # It must outweigh the multipliers, which are about 1 in scaled units.
PATIENCE = 4  # Idle calls. Training pauses in a warm-up, and is noisy at the peak of a schedule.

# From x (n,) to the loss; and then the loss again with the values (r,), as `has_aux` wants it.
Loss = Callable[[Array], tuple[Array, tuple[Array, Array]]]


class Memory(NamedTuple):
    """The working point x (n,), and the optimizer's own state."""

    x: Array
    state: optax.OptState


@dataclasses.dataclass(frozen=True)
class Penalized(Minimizer[Memory]):
    """The optimizer sees each variable divided by the width of its bounds.

    So its learning rate is a fraction of those, and weight decay pulls towards 0.
    """

    optimizer: optax.GradientTransformation

    takes_jacobians = False

    def start(self, problem: LocalProblem, x: Array, first_step: Array) -> Memory:
        return Memory(x, self.optimizer.init(x * problem.inverse_widths))

    def finished(self, memory: Memory, idle_calls: Array) -> Array:
        return idle_calls >= PATIENCE

    def working_point(self, memory: Memory, best_x: Array) -> Array:
        return memory.x

    def advance(
        self,
        problem: LocalProblem,
        scalarization: Scalarization,
        memory: Memory,
        best: Best,
        iterations: int | Array,
    ) -> tuple[Memory, Best]:
        loss = _loss(problem, scalarization)
        differentiate = jax.grad if problem.model.has_reverse_mode else jax.jacfwd

        def iterate(_: Array, carry: tuple[Memory, Best]) -> tuple[Memory, Best]:
            (x, state), best = carry
            gradient, (value, values) = differentiate(loss, has_aux=True)(x)
            gradient = jnp.where(jnp.isfinite(gradient), gradient * problem.widths, 0)
            scaled_x = x * problem.inverse_widths
            step, state = optax.with_extra_args_support(self.optimizer).update(
                gradient,
                state,
                scaled_x,
                value=value,
                grad=gradient,
                value_fn=lambda tried: loss(_moved(problem, x, tried - scaled_x))[0],
            )
            best = problem.better_of(scalarization, best, x, values)
            return Memory(_moved(problem, x, step), state), best

        return control_flow.fori_loop(iterations, iterate, (memory, best))


def _loss(problem: LocalProblem, scalarization: Scalarization) -> Loss:
    m = len(scalarization.unit)
    smooth = scalarization._replace(stiffness=jnp.minimum(scalarization.stiffness, STIFFNESS))
    # Objectives that reach down to 0 still do, as Polyak's step expects.
    offset = (smooth.weights * jnp.maximum(smooth.reference, 0) / smooth.unit).sum()
    # The loss varies by about 1 over the box however narrow the front is, as a learning rate needs.
    over_the_box = problem.scales[:m] / smooth.unit
    if smooth.compression is not None:
        over_the_box = jnp.where(smooth.compression.applies, 1, over_the_box)
    factor = 1 / (smooth.weights * over_the_box).sum()

    def loss(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values = problem.model.evaluate(x[None], problem.args)[0]
        value = factor * (_cost(smooth, values[:m]) + offset) + PENALTY * problem.penalty(values)
        return value, (value, values)

    return loss


def _cost(scalarization: Scalarization, f: Array) -> Array:
    """Of the objectives f (m,), in a form that JAX can differentiate."""
    compression, fixed = scalarization.compression, lax.stop_gradient(f)
    if compression is not None:
        linearized = compression.of(fixed) + compression.slope(fixed) * (f - fixed)
        f = jnp.where(compression.applies, linearized, f)
    return scalarization._replace(compression=None).cost(f)


def _moved(problem: LocalProblem, x: Array, step: Array) -> Array:
    """x (n,) after a step (n,) of the unit box, projected onto the bounds."""
    step = jnp.where(jnp.isfinite(step), step, 0)
    return optax.projections.projection_box(x + step * problem.widths, *problem.model.space.box())
