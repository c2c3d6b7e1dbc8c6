"""Any optax optimizer as a minimizer, on a penalized sum of the objectives.

It needs one gradient in an iteration where the descent needs a whole Jacobian.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from mocsa_jax.local.landscape import Landscape, Minimizer

PENALTY = 10.0


def penalized(optimizer: Any) -> Minimizer:
    """The optimizer works in the unit box, so its learning rate is a fraction of the bounds."""
    optimizer = optax.with_extra_args_support(optimizer)

    def minimizer(
        landscape: Landscape, x: Array, values: Array, emphasis: Array, iterations: Array
    ) -> tuple[Array, Array]:
        model, widths = landscape.model, landscape.widths
        ceiling = jnp.where(landscape.excess(values).any(), jnp.inf, values)

        def excess(values: Array) -> Array:
            return (landscape.excess(values, ceiling) / landscape.scales).sum()

        def total(found: Array) -> Array:
            return (emphasis * (found - values) / landscape.scales).sum()

        def place(offset: Array) -> Array:
            return optax.projections.projection_box(x + offset * widths, *model.space.box())

        def loss(point: Array) -> tuple[Array, tuple[Array, Array]]:
            found = model.evaluate(point[None], landscape.args)[0]
            value = total(found) + PENALTY * excess(found)
            return value, (value, found)

        def loss_at(offset: Array) -> Array:
            return loss(place(offset))[0]

        def iterate(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            point, memory, best_x, best_values = carry
            differentiate = jax.grad if model.reversible else jax.jacfwd
            gradient, (value, found) = differentiate(loss, has_aux=True)(point)
            gradient = jnp.where(jnp.isfinite(gradient), gradient * widths, 0)
            keep = jnp.isfinite(found).all() & (
                (excess(found) < excess(best_values))
                | (~landscape.excess(found, ceiling).any() & (total(found) < total(best_values)))
            )
            offset = (point - x) * landscape.stretch
            change, memory = optimizer.update(
                gradient, memory, offset, value=value, grad=gradient, value_fn=loss_at
            )
            moved = place(offset + jnp.where(jnp.isfinite(change), change, 0))
            best = jnp.where(keep, point, best_x), jnp.where(keep, found, best_values)
            return moved, memory, *best

        start = (x, optimizer.init(jnp.zeros_like(x)), x, values)
        return lax.fori_loop(0, iterations, iterate, start)[2:]

    return minimizer
