"""Who crosses with whom, and who mutates. Each kind of variable has its own moves."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import indices, take, where
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import Points, distance
from mocsa_jax.core.probing import Probes, probing_lanes
from mocsa_jax.core.reductions import count
from mocsa_jax.fusion import stored
from mocsa_jax.model.space import Space
from mocsa_jax.randomness import Dice

NEARBY = 6
# Crossover cannot move a variable in which all members agree, and a constraint may allow that move
# only together with another.
MUTATED_CHILDREN = 0.1


def offspring(
    x: Array,
    points: Points,
    parents: Array,
    polishing: Array,
    probes: Probes | None,
    space: Space,
    dice: Dice,
    config: Config,
) -> Array:
    """(T, n) trials from the members x (N, n): crossovers first, the parents taking turns.

    When `polishing`, the first lanes hold members as they are, for the minimizer to improve. The
    `probes` take the place of the last crossovers.
    """
    lanes, size = indices(config.trials), jnp.maximum(count(points.present), 1)
    family = np.arange(config.trials, dtype=np.int32) % config.parents
    mate, base = _partners(points, parents, family, size, dice, config)
    copies = polishing & (lanes < jnp.minimum(size, config.trials // 8))
    first_copy = (dice.uniform("polishing", 1) * config.capacity).astype(jnp.int32)
    parent = jnp.where(copies, lax.rem(first_copy + lanes, size), take(parents, family))

    start, mate, base = (take(x, slots) for slots in stored((parent, mate, base)))
    crosses = lanes < config.parents * config.crossovers
    leaps = jnp.zeros(config.trials, x.dtype)
    if probes is not None:
        first = probing_lanes(len(probes.x), config).start
        start = lax.dynamic_update_slice(start, probes.x, (first, 0))
        leaps, crosses = lax.dynamic_update_slice(leaps, probes.leaps, (first,)), lanes < first
    child = where(crosses, space.moves.crossover(start, mate, base, dice), start)
    mutates = ~crosses | (dice.uniform("mutants", config.trials) < MUTATED_CHILDREN)
    if not space.ordered.all():  # Similar parents often have no new child.
        child = stored(child)
        mutates |= stored((child == start).all(axis=1) | (child == mate).all(axis=1))
    return where(copies, start, where(mutates, space.moves.mutation(child, dice, leaps), child))


def _partners(
    points: Points, parents: Array, family: np.ndarray, size: Array, dice: Dice, config: Config
) -> tuple[Array, Array]:
    """Two slots (T,) for each trial: a mate, and the base of a differential step towards it."""
    parent, draws = take(parents, family), dice.uniform("partners", 4, len(family))

    def among(how_many: Array) -> Array:
        return 1 + (draws[:2] * how_many.astype(draws.dtype)).astype(jnp.int32)

    partners = lax.rem(parent[None] + among(size - 1), size)
    if config.nearby_mates:
        apart = distance(points.across, points.at(parents).down, config)
        nearest = lax.top_k(-apart, min(NEARBY + 1, config.capacity))[1]
        nearby = take(
            nearest, (family[None], jnp.minimum(among(jnp.minimum(size - 1, NEARBY)), size - 1))
        )
        partners = jnp.where(draws[2:3] < 0.5, nearby, partners)
    mate, other = partners
    return mate, jnp.where((draws[3] < 0.5) | (other == mate), parent, other)
