"""A generation of a trained run: take steps, check the averaged curve, and offer it to the bank.

As in any run the first bank is generation 0, of random points and start points.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, select, take, where
from mocsa_jax.core.dominance import locate, non_dominated, normalization_of
from mocsa_jax.core.improvement import repaired_alone, run_if
from mocsa_jax.core.reserve import recall
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State, report
from mocsa_jax.core.training import goals
from mocsa_jax.core.training.state import Course, Training
from mocsa_jax.core.training.steps import on_curve, train
from mocsa_jax.core.trials import scored, typical_sizes
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

TOO_HOT = 0.03  # In ranges. A knot that is so much worse than its average takes too long steps.
LENIENT = 1.0
COOLING = 0.7
WARMING = 1.1
NOISE_RATE = 0.2  # The share of each generation's measurement in the variance of a draw.


class Checked(NamedTuple):
    """Values on one key: of the members (N, r), and of the knots (K, r). `again` has other keys."""

    members: Array
    knots: Array
    again: Array


def trained_generation(
    course: Course, args: PyTree, state: State, given: Array | None
) -> tuple[State, Info]:
    """`given` (N, n) holds the user's start points, and NaN in the other rows."""
    model, config, starting = course.model, course.config, state.starting
    assert state.training is not None
    generation = state.generation + 1
    rng = RandomStreams.of(state.key, generation)
    training = run_if(~starting, functools.partial(train, course, args, rng), state.training)

    fresh = model.space.moves.into_space(model.space.moves.sample(config.capacity, rng), rng)
    x = select(starting, fresh, _averaged_curve(course, args, state, training, rng))
    is_given = jnp.zeros(len(x), bool) if given is None else ~jnp.isnan(given[:, 0])
    if given is not None:
        x = where(is_given, given, x)
    live = on_curve(course, course.curve.basis[course.curve.nearest], training.knots)
    checked = _check(course, args, x, select(starting, x[course.curve.nearest], live), rng)

    scales = select(starting, typical_sizes(model, checked.members), state.scales)
    state = state._replace(generation=generation, scales=scales)
    training = select(
        starting,
        _first_training(course, state, training, x, is_given, checked),
        _reviewed(course, state, training, is_given, checked),
    )
    training = training._replace(errors=goals.standard_errors(course, training))
    is_own = ~starting & ~is_given
    is_mean = is_own[:, None] & (training.noise > 0)[None] & jnp.isfinite(checked.members)
    offered = scored(model, config, x, jnp.where(is_mean, training.values - LENIENT * (training.errors * ~model.is_objective)[None], checked.members), scales)
    state, accepted = _with_members(course, state._replace(training=training), offered)
    cost = jnp.where(starting, course.cost(is_first=True), course.cost(is_first=False))
    return state, report(model, config, state, jnp.zeros((), x.dtype), accepted, cost)


def _averaged_curve(
    course: Course, args: PyTree, state: State, training: Training, rng: RandomStreams
) -> Array:
    """(N, n). Its knots are first brought onto the equalities, which are linear."""
    model, knots = course.model, training.average
    if model.sizes.equalities:
        keyed = Keyed(args, rng.bits("repair", 2)) if model.noisy else args
        problem = LocalProblem(model, keyed, course.config.equality_tolerance, state.scales)
        values = model.evaluate(knots, keyed)
        knots, _ = model.over_lanes(functools.partial(repaired_alone, problem), knots, values)
    return on_curve(course, course.curve.basis, knots)


def _check(course: Course, args: PyTree, x: Array, live: Array, rng: RandomStreams) -> Checked:
    model, members, knots = course.model, len(x), len(live)
    if not model.noisy:
        values = model.evaluate(jnp.vstack([x, live]), args)
        return Checked(values[:members], values[members:], values[members:])
    common = jnp.broadcast_to(rng.bits("check", 1, 2), (members + knots, 2))
    keys = jnp.vstack([common, rng.bits("check again", knots, 2)])
    values = model.over_lanes(
        lambda row, key: model.evaluate(row[None], Keyed(args, key))[0],
        jnp.vstack([x, live, live]),
        keys,
    )
    return Checked(*jnp.split(values, [members, members + knots]))


def _variance_of_a_draw(checked: Checked) -> Array:
    """(r,) from two draws at each knot."""
    differences = checked.knots - checked.again
    return (jnp.where(jnp.isfinite(differences), differences, 0) ** 2).mean(axis=0) / 2


def _first_training(
    course: Course, state: State, blank: Training, x: Array, is_given: Array, checked: Checked
) -> Training:
    """Each knot starts at the best start point for its position.

    With none, all start at the best random point for the middle: between two unrelated points
    there is seldom a good one.
    """
    model, curve = course.model, course.curve
    first = scored(model, course.config, x, checked.members, state.scales)
    has_start_point = (is_given & first.present).any()
    first = first.only(is_given | ~has_start_point)
    normalization = normalization_of(first, first.present)
    scaled = (first.f - normalization.ideal[None]) / normalization.spread[None]
    positions = curve.positions[curve.nearest]
    shortfall = ((positions + goals.LEAST_WEIGHT)[:, None] * scaled[None]).max(axis=2)
    is_least_violating = first.penalty == first.penalty.min()
    rows = jnp.where(is_least_violating[None], shortfall, jnp.inf).argmin(axis=1)

    knots = take(x, rows)
    in_scales = knots * (2 * model.space.inverse_widths())[None]
    return blank._replace(
        knots=knots,
        average=knots,
        optimizer=jax.vmap(course.optimizer.init)(in_scales),
        values=curve.basis @ take(checked.members, rows),
        recent=curve.basis @ take(checked.members, rows),
        units=_deviations(checked.members),
        first_units=_deviations(checked.members),
        noise=jnp.sqrt(_variance_of_a_draw(checked)),
    )


def _deviations(values: Array) -> Array:
    """(r,) how much values (k, r) vary; 1 where they do not."""
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    deviations = jnp.nanmean(abs(finite - jnp.nanmean(finite, axis=0, keepdims=True)), axis=0)
    return jnp.where(deviations > 0, deviations, 1)


def _reviewed(
    course: Course, state: State, training: Training, is_given: Array, checked: Checked
) -> Training:
    """With new units and noise, and with shorter steps for the knots that do worse than their average."""
    nearest = course.curve.nearest
    weights = jax.vmap(functools.partial(goals.weights, course, training))(nearest, training.recent[nearest])
    excess = (weights * (checked.knots - checked.members[nearest])).sum(axis=1)
    has_failed = ~jnp.isfinite(checked.knots).all(axis=1)
    is_too_hot = (excess > TOO_HOT) & ~is_given[nearest]
    heat = training.heat * jnp.where(is_too_hot | has_failed, COOLING, WARMING)

    last_good = take(state.x, nearest)
    restarts = has_failed & take(state.mask, nearest)
    variance = training.noise**2 + NOISE_RATE * (_variance_of_a_draw(checked) - training.noise**2)
    return training._replace(
        knots=where(restarts, last_good, training.knots),
        average=where(restarts, last_good, training.average),
        heat=jnp.clip(heat, 1e-6, 1),
        units=goals.next_units(course, training),
        noise=jnp.sqrt(variance),
    )


def _with_members(course: Course, state: State, offered: Solutions) -> tuple[State, Array]:
    """The state whose bank has taken the offered points, and how many of them it took.

    A point yields to the nearest member that dominates it, unless that may only have been lucky.
    """
    config, old = course.config, state.bank.members
    members = where(offered.present, offered, old)
    takes = offered.present
    if not course.model.noisy:
        better = recall(old, members, state.normalization, config)
        members = where(better.present, better, members)
        takes &= ~better.present
    normalization = normalization_of(members, members.present)
    on_front = non_dominated(locate(members, normalization, config))
    bank = state.bank._replace(members=members, non_dominated=on_front)
    return state._replace(bank=bank, normalization=normalization), takes.sum(dtype=jnp.int32)
