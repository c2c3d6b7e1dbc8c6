"""Algorithm 1, a generation at a time.

The first bank is generation 0, in which every trial is a fresh random point. So one program
serves the whole run, and the user's functions and the minimizer are compiled once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.core import bank as banks
from mocsa_jax.core import variation
from mocsa_jax.core.bank import Bank
from mocsa_jax.core.dominance import dominated_by_any, frame_of, locate
from mocsa_jax.core.improvement import improve, stages, typical_sizes
from mocsa_jax.core.parallel import parallel_update
from mocsa_jax.core.randomness import Dice
from mocsa_jax.core.reductions import count, least
from mocsa_jax.core.solutions import Solutions, indices
from mocsa_jax.core.state import Info, State
from mocsa_jax.core.update import Outcome, Rules, update
from mocsa_jax.fusion import stored
from mocsa_jax.local.landscape import Landscape
from mocsa_jax.problem import Model
from mocsa_jax.space import Space

FIRST_STEP = 0.05  # The minimizer's, as a share of the spread of the bank.


class Proposal(NamedTuple):
    bank: Bank
    x: Array  # (T, n)
    given: Array  # (T,) bool: the lane holds a start point of the user's
    due: Array  # The minimizer runs in this generation.


def mocsa(
    model: Model, args: Any, config: Config, state: State, given: Array | None = None
) -> tuple[State, Info]:
    """One pass of Algorithm 1's loop. `given` (T, n) holds start points, and NaN elsewhere."""
    proposal = propose(model, config, state, given)
    return absorb(model, args, config, state, proposal, model.evaluate(proposal.x, args))


def propose(model: Model, config: Config, state: State, given: Array | None) -> Proposal:
    """Choose parents and make the trial points; fresh ones take the first lanes."""
    generation, space = state.generation + 1, model.space
    dice = Dice.of(state.key, generation)
    bank, wanted = banks.break_deadlock(state.bank, config)
    bank, parents = banks.choose_parents(bank, dice, config)
    points = locate(bank.members, state.frame, config)
    due = generation % config.minimize_every == 0
    polishing = due & config.polish_members & bool(stages(model, config))
    x = variation.offspring(bank.members.x, points, parents, polishing, space, dice, config)

    fresh = (indices(config.trials) < wanted) | ~bank.members.present.any()
    x = jnp.where(fresh[:, None], variation.random_points(config.trials, space, dice), x)
    x, is_given = variation.into_space(x, space, dice), jnp.zeros_like(fresh)
    if given is not None:
        is_given = ~jnp.isnan(given[:, 0])
        x = jnp.where(is_given[:, None], given, x)
    return Proposal(bank, stored(x), is_given, due | fresh[0])


def absorb(
    model: Model, args: Any, config: Config, state: State, proposal: Proposal, values: Array
) -> tuple[State, Info]:
    """Minimize the trials, whose values are (T, r), and update the bank with them."""
    generation, starting = state.generation + 1, ~state.mask.any()
    box = Rules(state.frame, state.average_distance, model.space.box()[0], model.space.stretch())
    reach = FIRST_STEP * jnp.where(starting, 1, _spread(box, state.bank.members))
    landscape = Landscape(model, args, config.equality_tolerance, state.scales, reach)
    scales = jnp.where(starting, typical_sizes(values, landscape.is_objective), state.scales)
    landscape = dataclasses.replace(landscape, scales=scales)
    dice = Dice.of(state.key, generation)
    trials, gradients = improve(landscape, proposal.x, values, proposal.due, dice, config)
    feasible_box = state.feasible_box
    if sum(model.sizes[1:]):
        feasible = (trials.penalty == 0)[:, None]
        found = [least(jnp.where(feasible, x, jnp.inf)) for x in (trials.x, -trials.x)]
        feasible_box = jnp.minimum(feasible_box, jnp.stack(found))

    bank, trials = banks.fill(proposal.bank, trials)
    if not config.wide_start:
        trials = trials.only(~starting | proposal.given)
    average = _average_distance(box, bank.members, model.space, config)
    average = jnp.where(starting, average, state.average_distance)
    frame, cutoff = frame_of(bank.members, bank.leading), average * _anneal(generation, config)
    rules = box._replace(frame=frame, cutoff=cutoff)
    run_update = parallel_update if config.parallel_update else update
    outcome = run_update(bank.members, trials, state.reserve, rules, config)

    points = locate(outcome.bank, frame, config)
    leading = points.present & ~dominated_by_any(points, points)
    bank = bank._replace(members=outcome.bank, used=bank.used & ~outcome.replaced, leading=leading)
    state = State(
        state.key, generation, bank, outcome.reserve, frame, scales, average, feasible_box
    )
    return state, _report(model, config, bank, outcome, cutoff, gradients)


def _anneal(generation: Array, config: Config) -> Array:
    """D_cut / D_ave."""
    if config.cutoff_decay == 1:  # optax would take the end value for a ceiling.
        return jnp.asarray(config.cutoff_start)
    schedule = optax.exponential_decay(
        config.cutoff_start, 1, config.cutoff_decay, end_value=config.cutoff_end
    )
    return schedule((generation - 1).astype(float))


def _spread(box: Rules, members: Solutions) -> Array:
    """The root mean square distance from the first member, and never quite 0."""
    x = box.in_unit_box(members)
    squares = jnp.where(members.present[:, None], (x - x[:1]) ** 2, 0)
    return jnp.sqrt(squares.sum() / members.present.sum(dtype=x.dtype)) + 1e-9


def _average_distance(box: Rules, members: Solutions, space: Space, config: Config) -> Any:
    """D_ave: between the members, or between random points of the box."""
    if config.cutoff_from_box:
        free = int((space.upper > space.lower).sum())
        return max(free / 6 - 7 / 120, 0) ** 0.5  # Within 2% for any number of variables.
    x, size = box.in_unit_box(members), members.present.sum(dtype=members.x.dtype)
    lengths = jnp.sqrt(((x[:, None] - x[None]) ** 2).sum(axis=2))
    pairs = members.present[:, None] & members.present[None]
    return jnp.where(pairs, lengths, 0).sum() / jnp.maximum(size * (size - 1), 1)


def _report(
    model: Model, config: Config, bank: Bank, outcome: Outcome, cutoff: Array, gradients: Array
) -> Info:
    feasible, signs = bank.members.penalty == 0, model.signs[: model.sizes[0]]
    best = jnp.where(feasible[:, None], bank.members.f, jnp.inf).min(axis=0)
    front = jnp.where((feasible & bank.leading)[:, None], bank.members.f * signs[None], jnp.nan)
    return Info(
        cutoff=cutoff,
        accepted=outcome.accepted,
        bank_size=count(bank.members.present),
        non_dominated=count(bank.leading),
        feasible=count(feasible),
        evaluations=config.trials * (1 + gradients),
        gradient_evaluations=config.trials * gradients,
        best=jnp.where(best < jnp.inf, best * signs, jnp.nan),
        front=front if config.keep_fronts else None,
    )
