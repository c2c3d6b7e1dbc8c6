"""A generation of a trained run: take steps, check the averaged curve, and offer it to the bank.

As in any run the first bank is generation 0, of random points and start points.
"""

import functools

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, select, where
from mocsa_jax.core.dominance import locate, non_dominated, normalization_of
from mocsa_jax.core.improvement import repaired_alone, run_if
from mocsa_jax.core.reductions import count
from mocsa_jax.core.reserve import recall
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State, report
from mocsa_jax.core.training import means
from mocsa_jax.core.training.beginning import first_training
from mocsa_jax.core.training.checking import check, reviewed
from mocsa_jax.core.training.state import Setup, Training
from mocsa_jax.core.training.steps import on_curve, train
from mocsa_jax.core.trials import holds_start_point, scored, typical_sizes
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

DOUBT = 2.0  # Standard errors by which a member's mean may pass a limit, as chance makes it do.


def trained_generation(
    setup: Setup, args: PyTree, state: State, given: Array | None
) -> tuple[State, Info]:
    """`given` (N, n) holds start points, which take the place of members, and else NaN."""
    model, config, starting = setup.model, setup.config, state.starting
    state = state._replace(generation=state.generation + 1)
    assert state.training is not None
    rng = RandomStreams.of(state.key, state.generation)
    training = run_if(~starting, functools.partial(train, setup, args, rng), state.training)

    x, is_given = _candidates(setup, args, state, training, rng), holds_start_point(given, config)
    if given is not None:
        x = where(is_given, given, x)
    checked = check(setup, args, x, _live_points(setup, starting, training, x), rng)

    scales = select(starting, typical_sizes(model, checked.members), state.scales)
    is_on_curve = ~starting & ~is_given
    values = where(is_on_curve, _best_known(setup, training, checked.members), checked.members)
    offered = scored(model, config, x, values, scales)
    training = select(
        starting,
        first_training(setup, training, offered, is_given, checked),
        reviewed(setup, training, checked, state.bank.members),
    )
    training = training._replace(errors=means.standard_errors(setup, training))

    state = state._replace(scales=scales, training=training)
    state, accepted = _with_members(setup, state, offered)
    cost = jnp.where(starting, setup.cost(is_first=True), setup.cost(is_first=False))
    return state, report(model, config, state, jnp.zeros((), x.dtype), accepted, cost)


def _candidates(
    setup: Setup, args: PyTree, state: State, training: Training, rng: RandomStreams
) -> Array:
    """(N, n) random points for the first bank, and later the averaged curve."""
    moves = setup.model.space.moves
    fresh = moves.into_space(moves.sample(setup.config.capacity, rng), rng)
    return select(state.starting, fresh, _averaged_curve(setup, args, state, training, rng))


def _live_points(setup: Setup, starting: Array, training: Training, x: Array) -> Array:
    """(K, n) the member at each knot, not averaged. With no curve yet, its row of x (N, n)."""
    curve = setup.curve
    live = on_curve(setup, curve.basis[curve.nearest], training.knots)
    return select(starting, x[curve.nearest], live)


def _averaged_curve(
    setup: Setup, args: PyTree, state: State, training: Training, rng: RandomStreams
) -> Array:
    """(N, n). Its knots are first brought onto the equalities, which are linear."""
    model, knots = setup.model, training.average
    if model.sizes.equalities:
        keyed = Keyed(args, rng.bits("repair", 2)) if model.noisy else args
        problem = LocalProblem(model, keyed, setup.config.equality_tolerance, state.scales)
        values = model.evaluate(knots, keyed)
        knots, _ = model.over_lanes(functools.partial(repaired_alone, problem), knots, values)
    return on_curve(setup, setup.curve.basis, knots)


def _best_known(setup: Setup, training: Training, drawn: Array) -> Array:
    """(N, r) the members' values just `drawn`, but the running means of the noisy ones."""
    doubt = jnp.where(setup.model.is_objective, 0, DOUBT * training.errors)
    is_noisy = (training.noise > 0)[None] & jnp.isfinite(drawn)
    return jnp.where(is_noisy, training.values - doubt[None], drawn)


def _with_members(setup: Setup, state: State, offered: Solutions) -> tuple[State, Array]:
    """The state whose bank has taken the offered points, and how many of them it took.

    A point yields to the nearest member that dominates it, unless that may only have been lucky.
    """
    config, old = setup.config, state.bank.members
    members, enters = where(offered.present, offered, old), offered.present
    if not setup.model.noisy:
        better = recall(old, members, state.normalization, config)
        members = where(better.present, better, members)
        enters &= ~better.present
    normalization = normalization_of(members, members.present)
    on_front = non_dominated(locate(members, normalization, config))
    bank = state.bank._replace(members=members, non_dominated=on_front)
    return state._replace(bank=bank, normalization=normalization), count(enters)
