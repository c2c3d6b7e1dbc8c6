"""The gradient steps of a trained run, and what each member of its curve lowers by them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.solvers.curve.curve import Duals, Setup, Training, newest_share, with_draws
from mocsa_jax.state import records
from mocsa_jax.state.records import Records
from mocsa_jax.state.solutions import Solutions, scored
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import PyTree, take
from mocsa_jax.tools.compression import Compression
from mocsa_jax.tools.randomness import RandomStreams

# --- The constraints of a trained run, by an augmented Lagrangian with multipliers at the knots.
#
# A constraint's weight is  multiplier + PENALTY * excess / unit**2,  and not below 0 for an
# inequality. Its *level* at each knot is fitted to the draws of the members nearby, which averages
# far more noise than one member could. A curve that meets a convex limit at its knots meets it
# everywhere. For any other, and for noise, the limit is tightened by a margin.

PENALTY = 5.0  # Stiff enough to hold a limit, and soft enough for Adam to move along it.
DUAL_RATE = 0.02  # The share of the textbook step that a multiplier takes in each of ours.
FITTING_RATE = 0.3  # Of a level with no noise. More would overshoot where knots share members.
BEARABLE_CONSTRAINT_NOISE = 0.05  # Of a draw, in its constraint's unit, for the whole penalty.

MARGIN_IN_ERRORS = 0.8  # Of a member's mean: two of a knot's, which has six times the draws.
MARGIN_RATE = 0.5  # The share of each generation's measurement in a margin.

PERSISTENT = 2.0  # Margins. A limit that is passed by more is not met by waiting.
LARGE = 3.0  # A multiplier is about 1 in a fitting unit, and within this factor is left alone.
STIFFENING = 1.2  # Of a unit in one generation.
STIFFEST = 1e-6  # Of a first unit, where nothing is feasible.


def _weights_of_constraints(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(c,) of the constraints of one member, at its finite values just `drawn` (r,)."""
    m, duals = setup.model.sizes.objectives, training.duals
    shares = take(setup.curve.basis, member)
    push = _push(setup, training, drawn[m:] + shares @ duals.margins)
    return _signed(setup, shares @ duals.multipliers + push)


def _duals_after_step(setup: Setup, training: Training, members: Array, drawn: Array) -> Duals:
    """With the finite values `drawn` (L, r) of these `members` (L,)."""
    m, curve, duals = setup.model.sizes.objectives, setup.curve, training.duals
    basis = take(curve.basis, members)
    usual_shares = curve.basis[curve.groups].sum(axis=1).mean(axis=0)
    misfit = _passed_to_knots(basis, drawn[:, m:] - basis @ duals.levels) / usual_shares[:, None]

    push = _push(setup, training, duals.levels + misfit + duals.margins)
    # A multiplier must not run ahead of knots that have cooled.
    multipliers = duals.multipliers + DUAL_RATE * training.heat[:, None] * push
    rates = FITTING_RATE * newest_share(setup, training)[None, m:]
    return duals._replace(
        levels=duals.levels + rates * misfit, multipliers=_signed(setup, multipliers)
    )


def duals_after_generation(setup: Setup, training: Training) -> tuple[Duals, Array]:
    """The duals with new margins, and the constraints' next units (c,)."""
    duals, needed = training.duals, _needed_margins(setup, training)
    margins = duals.margins + MARGIN_RATE * (needed - duals.margins)
    is_equality = setup.model.is_equality[None, setup.model.sizes.objectives :]
    units = _next_units(setup, training, _is_broken(setup, training, needed))
    return duals._replace(margins=jnp.where(is_equality, 0, margins)), units


def _needed_margins(setup: Setup, training: Training) -> Array:
    """(K, c) for the noise, or else for the member nearby that lies most above the levels."""
    m, basis = setup.model.sizes.objectives, setup.curve.basis
    errors = training.errors[None, m:]
    above_levels = jnp.maximum(training.values[:, m:] - basis @ training.duals.levels, 0)
    most_nearby = jnp.where(basis[:, :, None] > 0, above_levels[:, None], 0).max(axis=0)
    return jnp.where(errors > 0, MARGIN_IN_ERRORS * errors, most_nearby)


def _is_broken(setup: Setup, training: Training, needed_margins: Array) -> Array:
    """(c,) whether some knot passes the limit by far more than its `needed_margins` (K, c)."""
    m, levels = setup.model.sizes.objectives, training.duals.levels
    excess = jnp.where(setup.model.is_equality[None, m:], abs(levels), levels)
    return (excess > PERSISTENT * (needed_margins + training.errors[None, m:])).any(axis=0)


def _next_units(setup: Setup, training: Training, is_broken: Array) -> Array:
    """(c,) smaller, so that the penalty is stiffer, where a multiplier fails to hold its limit."""
    m = setup.model.sizes.objectives
    units = training.units[m:]
    largest_multiplier = abs(training.duals.multipliers).max(axis=0) * units
    stiffens = is_broken & ((largest_multiplier > LARGE) | (largest_multiplier < 1 / LARGE))
    relaxes = ~is_broken & (largest_multiplier > 0) & (largest_multiplier < 1)
    units *= jnp.where(stiffens, 1 / STIFFENING, jnp.where(relaxes, STIFFENING, 1))
    return jnp.maximum(units, STIFFEST * training.first_units[m:])


def _push(setup: Setup, training: Training, excess: Array) -> Array:
    """(..., c) the slope of the penalty at this `excess` (..., c).

    Under noise it is softer. A mean in place of the draw would lag, and the curve would swing.
    """
    m = setup.model.sizes.objectives
    units = training.units[m:]
    stiffness = PENALTY * jnp.minimum(BEARABLE_CONSTRAINT_NOISE * units / training.noise[m:], 1)
    return excess / _like(excess, units) * _like(excess, stiffness / units)


def _like(array: Array, row: Array | np.ndarray) -> Array:
    return jnp.broadcast_to(row, array.shape)


def _signed(setup: Setup, multipliers: Array) -> Array:
    """(..., c) with none below 0 for an inequality."""
    is_equality = setup.model.is_equality[setup.model.sizes.objectives :]
    return jnp.where(_like(multipliers, is_equality), multipliers, jnp.maximum(multipliers, 0))


# --- What each member of the curve lowers: a weighted sum of the objectives, whose weights adapt.
#
# They are those of a smooth Chebyshev scalarization (Lin et al., 2024). A member at position t
# aims at the place r = worst - t * (worst - best) between the front's ends, and has the weights
#
#     (t + LEAST_WEIGHT) * exp((f - r) / range / SOFTNESS),   scaled to a sum of 1.
#
# So the members spread evenly, also over a hollow front. Under noise f lies between the draw, whose
# noise would bias its own gradient, and the running mean, which lags.

LEAST_WEIGHT = 0.005  # An end gives up no more of its own objective for a whole range of another.
SOFTNESS = 0.1  # In ranges. Less would spread the members more exactly, and make them zigzag.
BEARABLE_NOISE = 0.05  # In ranges. It changes a weight by about a half.
MOST_TILT = 5.0  # Of the exponent, so that no objective is ever ignored.

FASTEST_CHANGE = 2.0  # Of a range in one generation, so that the weights do not jump.
RESOLUTION = 100  # Roundings. A range of fewer tells nothing.
NARROWEST = 1e-12  # Of a first unit. Where objectives do not conflict, a range tends to 0.


def _weights_of_objectives(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(m,) of the objectives of one member with the values `drawn` (r,), for each unit."""
    m = setup.model.sizes.objectives
    position, compression = take(setup.curve.positions, member), training.compression
    ends = jnp.stack([training.values[:, :m].min(axis=0), training.values[:, :m].max(axis=0)])
    best, worst = compression.of(ends)
    aim = worst - position * (worst - best)
    ranges = training.units[:m] * _mean_slope(compression, ends)

    f, softness = drawn[:m], jnp.asarray(SOFTNESS, drawn.dtype)
    if setup.model.noisy:
        mean = training.values[member, :m]
        units = ranges / compression.slope(mean)  # How much of each objective makes a range there.
        share_of_draw = BEARABLE_NOISE * units / training.noise[:m]  # Infinite with no noise.
        f = jnp.where(share_of_draw < 1, mean + share_of_draw * (f - mean), f)
        softness += (training.errors[:m] / units).max()

    behind = (compression.of(f) - aim) / ranges
    tilt = jnp.clip((behind - behind.mean()) / softness, -MOST_TILT, MOST_TILT)
    shares = (position + LEAST_WEIGHT) * jnp.exp(tilt)
    return shares / shares.sum() / ranges * compression.slope(f)


def chebyshev(positions: np.ndarray, scaled: Array) -> Array:
    """(...,) that scalarization for `positions`, of objectives from 0 to 1. Both are (..., m)."""
    exponents = (scaled - (1 - positions)) / SOFTNESS + np.log(positions + LEAST_WEIGHT)
    return SOFTNESS * jax.nn.logsumexp(exponents, axis=-1)


def _mean_slope(compression: Compression, ends: Array) -> Array:
    """(m,) of the compression between two values (2, m) of each objective."""
    (low, high), (y_low, y_high) = ends, compression.of(ends)
    is_wide = compression.applies & (y_high > y_low)
    return jnp.where(is_wide, (y_high - y_low) / (high - low), compression.slope(low))


def next_ranges(setup: Setup, training: Training) -> Array:
    """(m,) the objectives' units, half of the way to the curve's ranges on a log scale."""
    m = setup.model.sizes.objectives
    f, units = training.values[:, :m], training.units[:m]
    unresolved = RESOLUTION * jnp.finfo(f.dtype).eps * abs(f).max(axis=0)
    ranges = jnp.maximum(jnp.ptp(f, axis=0), unresolved)
    change = jnp.clip(jnp.sqrt(ranges / units), 1 / FASTEST_CHANGE, FASTEST_CHANGE)
    return jnp.maximum(units * change, NARROWEST * training.first_units[:m])


# --- The gradient steps of a trained run. Each visits one group of members and moves their knots.

# The average covers about one in so many of the steps so far. Under noise a longer one pays.
AVERAGING = 8
NOISY_AVERAGING = 4
# After so many steps, they shrink as the root of their count. A network has far to go. Any other
# trained problem is noisy, and soon has little left to do but to average.
COOLING_STEPS = 30
NETWORK_COOLING_STEPS = 1000

# Far from its start, a network must gain for twice the distance about 1.4 times this share of the
# front's range. Learning the noise in a data set pays less, and learning its signal far more.
PROXIMAL_PENALTY = 0.015
MOST_PUSH = 5.0  # Of the constraints, beside the objectives. Adam would remember more for long.
# Columns. With AVX-512, jaxlib 0.10 uses up all memory to compile some matrix products of fewer.
NARROW = 16


def draws_of_a_step(setup: Setup) -> int:
    """At each visited member: under noise, as many as the run's width has room for."""
    return max(setup.model.width // setup.curve.groups.shape[1], 1) if setup.model.noisy else 1


def cost(setup: Setup) -> Cost:
    """Of one generation's steps."""
    visits = setup.steps * setup.curve.groups.shape[1] * draws_of_a_step(setup)
    return Cost(visits, visits)


def train(
    setup: Setup, args: PyTree, rng: RandomStreams, start: tuple[Training, Records]
) -> tuple[Training, Records]:
    """One generation's steps, and the run's records with the points that those have passed."""

    def step(number: Array, now: tuple[Training, Records]) -> tuple[Training, Records]:
        keys = rng.fold_in(number).bits("training", draws_of_a_step(setup), 2)
        training, passed = _step(setup, args, keys, now[0])
        return training, records.updated(now[1], passed)

    return control_flow.fori_loop(setup.steps, step, start)


def on_curve(setup: Setup, basis: Array | np.ndarray, knots: Array) -> Array:
    """(k, n) the points with these shares (k, K) of the knots. Rounding must not pass a bound."""
    lower, upper = setup.model.space.box()
    return jnp.clip(basis @ knots, lower[None], upper[None])


def shifted(setup: Setup, x: Array, offsets: Array) -> Array:
    """(..., n) the points x moved by `offsets` in scales, as far as the bounds allow."""
    lower, upper = (_like(offsets, bound) for bound in setup.model.space.box())
    return jnp.clip(x + offsets * _like(offsets, setup.scales), lower, upper)


def weights(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(r,) of one member's values, which have just been `drawn` (r,)."""
    drawn = jnp.where(jnp.isfinite(drawn), drawn, take(training.values, member))
    of_objectives = _weights_of_objectives(setup, training, member, drawn)
    return jnp.concatenate([of_objectives, _weights_of_constraints(setup, training, member, drawn)])


def _step(
    setup: Setup, args: PyTree, keys: Array, training: Training
) -> tuple[Training, Solutions]:
    """All members share the `keys` (D, 2)."""

    def descend(key: Array, member: Array, x: Array) -> tuple[Array, Array]:
        weigh = functools.partial(weights, setup, training, member)
        keyed = setup.model.keyed(args, key)
        drawn, used, gradient = weighted_gradient(setup.model, keyed, x, weigh)
        if not setup.model.space.is_network:
            return drawn, balanced(setup, training, used, gradient)
        usual = balanced(setup, training, used, gradient + gradient_of_proximal_penalty(setup, x))
        if not setup.model.noisy:
            return drawn, usual
        # In a rough landscape a few draws have huge slopes, which would decide alone. And the
        # proximal penalty would hold a network back from the better basins.
        return drawn, jnp.where(training.is_rough, with_length(setup, gradient, 1), usual)

    members, x = next_visit(setup, training)

    def visit(key: Array) -> tuple[Array, Array]:
        return setup.model.map_points(functools.partial(descend, key), members, x)

    if len(keys) == 1:
        drawn, gradients = visit(keys[0])
    else:
        of_draws = setup.model.map_points(visit, keys, points=len(x))
        drawn, gradients = (each.mean(axis=0, where=jnp.isfinite(each)) for each in of_draws)
    passed = scored(setup.model, setup.config, x, drawn, training.first_units)
    return after_visit(setup, training, members, drawn, gradients), passed


def next_visit(setup: Setup, training: Training) -> tuple[Array, Array]:
    """The members (L,) whose turn it is, and their points (L, n)."""
    curve = setup.curve
    members = take(jnp.asarray(curve.groups), training.steps % len(curve.groups))
    return members, on_curve(setup, take(curve.basis, members), training.knots)


def after_visit(
    setup: Setup, training: Training, members: Array, drawn: Array, gradients: Array
) -> Training:
    """The step for `members` (L,) with the values `drawn` (L, r) and these `gradients` (L, n)."""
    drawn = jnp.where(jnp.isfinite(drawn), drawn, take(training.values, members))
    training = training._replace(
        values=with_draws(setup, training, members, drawn),
        duals=_duals_after_step(setup, training, members, drawn),
    )
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    return _moved(setup, training, _passed_to_knots(take(setup.curve.pulls, members), gradients))


def _passed_to_knots(shares: Array | np.ndarray, rows: Array) -> Array:
    """(K, j) the sums of the members' `rows` (L, j), by their `shares` (L, K) of the knots."""
    if rows.shape[1] > NARROW:
        return shares.T @ rows
    return (shares[:, :, None] * rows[:, None]).sum(axis=0)


def balanced(setup: Setup, training: Training, used: Array, gradient: Array) -> Array:
    """(n,) what the optimizer gets of a `gradient` (n,) under the weights (r,) `used`."""
    m = setup.model.sizes.objectives
    pushes = abs(used) * training.first_units
    overload = jnp.maximum(pushes.sum() / (MOST_PUSH * pushes[:m].sum()), 1)
    # The ranges grow fast at first, and Adam would be slow to forget the larger gradients.
    growth = (training.units / training.first_units)[:m].max()
    return gradient * growth / overload


def with_length(setup: Setup, gradient: Array, length: Array | float) -> Array:
    """(n,) the `gradient` (n,) with this `length` in scales; 0 if it has no direction."""
    scaled = gradient / abs(gradient * setup.scales).max()  # Its square might overflow.
    scaled *= length / jnp.linalg.norm(scaled * setup.scales)
    return jnp.where(jnp.isfinite(scaled), scaled, 0)


def weighted_gradient(
    model: Model, args: PyTree, x: Array, weigh: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The values (r,) at x (n,), their weights `weigh(values)`, and the sum's gradient (n,)."""
    if not model.has_reverse_mode:
        values, jacobian = model.linearize(x, args)
        return values, (used := weigh(values)), used @ jacobian
    values, pull_back = jax.vjp(lambda x: model.evaluate(x[None], args)[0], x)
    return values, (used := weigh(values)), pull_back(used)[0]


def gradient_of_proximal_penalty(setup: Setup, x: Array) -> Array:
    """(n,) of PROXIMAL_PENALTY * log(1 + d**2), at a root mean square distance d from the start."""
    space = setup.model.space
    per_scale = setup.inverse_scales * space.unbounded
    away = (x - space.centre.astype(x.dtype)) * per_scale
    return 2 * PROXIMAL_PENALTY * away * per_scale / (int(space.unbounded.sum()) + (away**2).sum())


def _moved(setup: Setup, training: Training, gradients: Array) -> Training:
    """After the optimizer's step for the knots' `gradients` (K, n)."""
    steps = training.steps + 1
    move = functools.partial(moved, setup, setup.optimizer(), steps)
    knots, average, optimizer = jax.vmap(move)(
        training.heat, gradients, training.knots, training.average, training.optimizer
    )
    return training._replace(knots=knots, average=average, optimizer=optimizer, steps=steps)


def moved(
    setup: Setup,
    optimizer: optax.GradientTransformation,
    number: Array,
    heat: Array | float,
    gradient: Array,
    x: Array,
    average: Array,
    memory: optax.OptState,
) -> tuple[Array, Array, optax.OptState]:
    """The last three after the step of this `number`, for one point x (n,)."""
    model, count = setup.model, number.astype(x.dtype)
    change, memory = optimizer.update(gradient * setup.scales, memory, x * setup.inverse_scales)
    cooling_steps = NETWORK_COOLING_STEPS if model.space.is_network else COOLING_STEPS
    heat = heat / jnp.sqrt(1 + count / cooling_steps)
    x = jnp.clip(x + heat * change * setup.scales, *model.space.box())
    windows = NOISY_AVERAGING if model.noisy else AVERAGING
    return x, average + windows / (count + windows - 1) * (x - average), memory
