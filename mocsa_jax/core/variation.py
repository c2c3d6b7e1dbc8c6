"""Crossover and mutation, which the paper leaves open."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.core.dominance import Points, distance
from mocsa_jax.core.probing import Probes, probing_lanes
from mocsa_jax.core.randomness import Dice
from mocsa_jax.core.reductions import count
from mocsa_jax.core.solutions import indices, take, where
from mocsa_jax.fusion import stored
from mocsa_jax.model.space import Space

COPYING, BLENDING = 0.2, 0.2  # Shares of crossover; the rest is differential.
WHOLE_STEPS = 0.35  # The share that moves every variable, as coupled variables need.
NEARBY = 6
# Crossover cannot move a variable in which all members agree. A constraint may allow that move
# only together with another, and the box may be far wider than the front.
MUTATED_CHILDREN = 0.1
FINE_MUTATIONS = 0.3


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
    child = where(crosses, crossover(start, mate, base, dice), start)
    mutates = ~crosses | (dice.uniform("mutants", config.trials) < MUTATED_CHILDREN)
    return where(copies, start, where(mutates, mutation(child, leaps, space, dice), child))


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


def crossover(parent: Array, mate: Array, base: Array, dice: Dice) -> Array:
    """Children (T, n) of three (T, n) arrays: by copying, by SBX or by a differential step."""
    trials, n = parent.shape
    operator, share, scale, sign, forced = dice.uniform("crossover", 5, trials, 1)
    side = jnp.where(sign < 0.5, 1, -1).astype(parent.dtype)
    factor = side * jnp.exp(-7.0 * scale**2)
    share = jnp.where(operator > 1 - WHOLE_STEPS, 1, share**2)

    operator, share, side, factor, forced = stored((operator, share, side, factor, forced))
    draw = dice.uniform("variables", trials, n)
    chosen = (draw < share) | _one_variable(forced, n)
    # The digits of the draw that the choice did not use make a second draw.
    draw = draw * 256 - jnp.floor(draw * 256)
    # SBX of index 7, whose power of 1/8 is three cheap square roots.
    tail = jnp.sqrt(jnp.sqrt(jnp.sqrt(2 * jnp.minimum(draw, 1 - draw))))
    spread = jnp.where(draw < 0.5, tail, 1 / tail)
    blended = parent + (1 - side * spread) / 2 * (mate - parent)

    child = jnp.where(operator < COPYING + BLENDING, blended, parent + factor * (mate - base))
    return jnp.where(chosen, jnp.where(operator < COPYING, mate, child), parent)


def mutation(parent: Array, leaps: Array, space: Space, dice: Dice) -> Array:
    """Move one variable in each row of (T, n), by up to its range, or by `leaps` (T,) of it.

    Most steps are on scales down to 1e-4 of the range. The fine ones are spread evenly over all
    scales down to the least step that the variable can take.
    """
    lower, upper = space.box()
    which, scale, length, kind = dice.uniform("mutation", 4, len(parent))
    variable = (which * space.size).astype(jnp.int32)
    width, whole = take((upper - lower, space.integer), variable)
    value, eps = take(parent, (indices(len(parent)), variable)), jnp.finfo(parent.dtype).eps
    least = jnp.where(whole, 1, eps * abs(value)) / jnp.where(width > 0, width, 1)
    finest = jnp.log(jnp.clip(least, eps**2, 1))
    exponent = jnp.where(kind < FINE_MUTATIONS, finest * scale, -10.0 * scale**3)
    step = jnp.where(leaps != 0, leaps, (2 * length - 1) * jnp.exp(exponent))
    step, variable = stored((step * width, variable))
    return jnp.where(indices(space.size)[None] == variable[:, None], parent + step[:, None], parent)


def _one_variable(draw: Array, n: int) -> Array:
    return indices(n)[None] == (draw * n).astype(jnp.int32)


def random_points(trials: int, space: Space, dice: Dice) -> Array:
    """(trials, n) uniform over the box, widened so that rounding gives the ends their share."""
    lower, upper = space.box()
    margin = space.integer.astype(lower.dtype)
    draw = dice.uniform("fresh", trials, space.size)
    return (lower - margin / 2)[None] + draw * (upper - lower + margin)[None]


def into_space(x: Array, space: Space, dice: Dice) -> Array:
    """Clip x (T, n) to the box. Integers round at random, so that small steps still count."""
    if space.integer.any():
        below = jnp.floor(x)
        up = dice.uniform("rounding", *x.shape) < x - below
        x = jnp.where(space.integer[None], jnp.where(up, below + 1, below), x)
    lower, upper = space.box()
    return jnp.clip(x, lower[None], upper[None])
