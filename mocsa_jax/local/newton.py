"""One Newton step on the optimality conditions, with all constraints in one dense system."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.local.curvature import Curvature
from mocsa_jax.local.dense import product, solve_positive
from mocsa_jax.local.linearization import Point


class System(NamedTuple):
    """The step d (n,) and the changes e (L,) of the multipliers are those for which

        Hessian @ d + A' @ e = -gradient    and    A @ d - give * e = -misses,

    where A (L, n) holds the gradients of the limits.

    Attributes:
        gradient: (n,) of the Lagrangian.
        misses: (L,).
        give: (L,) how far a limit yields to a unit of force: 0 for an equality, and infinite for
            one that plays no part.
    """

    gradient: Array
    misses: Array
    give: Array


def step(
    system: System, point: Point, curvature: Curvature, most: int
) -> tuple[Array, Array, Array]:
    """d, e, and the gain foreseen: d' Hessian d, with the stiffness of the limits included.

    The bounds join the Hessian's diagonal. So do the rows past the `most` stiffest, which keeps
    the dense part small where inequalities far outnumber variables.
    """
    (gradient, misses, give), rows, free = system, point.rows, point.free
    r, n = rows.shape
    lower, upper = (1 / give[r:]).reshape(2, n)
    diagonal = lower + upper
    gradient += upper * misses[r + n :] - lower * misses[r : r + n]
    chosen: Any = slice(r)
    if most < r:
        chosen = lax.top_k(jnp.where(give[:r] > 0, (rows**2).sum(1) / give[:r], jnp.inf), most)[1]
        others = jnp.where((jnp.arange(r)[:, None] == chosen[None]).any(1), 0, 1 / give[:r])
        diagonal += (others[:, None] * rows**2).sum(axis=0)
        gradient += ((others * misses[:r])[:, None] * rows).sum(axis=0)

    inverse, yields = curvature.inverse(diagonal, free), give[chosen]
    active = yields < jnp.inf
    factors = inverse.factored(jnp.vstack([jnp.where(active[:, None], rows[chosen], 0), gradient]))
    gram = product(factors[:-1], factors.T)
    matrix = gram[:, :-1] + jnp.diag(jnp.where(active, yields, 0))
    right = jnp.where(active, misses[chosen] - gram[:, -1], 0)
    forces = solve_positive(matrix, right[:, None])
    residual = factors[-1] + (forces * factors[:-1]).sum(axis=0)
    move = -inverse.restored(residual)

    slopes = jnp.concatenate([(rows * move[None]).sum(axis=1), -move, move])
    changes = (slopes + misses) / give
    if most < r:
        picks = jnp.arange(len(give))[None] == chosen[:, None]
        changes = jnp.where(picks.any(axis=0), jnp.where(picks, forces, 0).sum(axis=0), changes)
    else:
        changes = jnp.append(forces, changes[r:])
    resisted = jnp.minimum(slopes[:r] ** 2 / give[:r], changes[:r] ** 2 * give[:r])
    resisted = jnp.where((give[:r] > 0) & jnp.isfinite(resisted), resisted, 0)
    return move, changes, (residual**2).sum() + resisted.sum()
