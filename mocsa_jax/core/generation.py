"""Algorithm 1, a generation at a time.

The first bank is generation 0, in which every trial is a fresh random point. So one program
serves the whole run, and the user's functions and the minimizer are compiled once.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices, join, take
from mocsa_jax.config import Config, keeps_schedule
from mocsa_jax.core import annealing, probing, variation
from mocsa_jax.core import bank as banks
from mocsa_jax.core import scouts as scouting
from mocsa_jax.core.dominance import dominated_by_any, frame_of, locate
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.improvement import minimize, repair, scout
from mocsa_jax.core.parallel import parallel_update
from mocsa_jax.core.reductions import least
from mocsa_jax.core.solutions import Solutions, unlike
from mocsa_jax.core.state import Info, State, report
from mocsa_jax.core.trials import Trials, scored, typical_sizes
from mocsa_jax.core.update import Outcome, Rules, update
from mocsa_jax.fusion import stored
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import Dice


def mocsa(
    model: Model, args: Any, config: Config, state: State, given: Array | None = None
) -> tuple[State, Info]:
    """One pass of Algorithm 1's loop. `given` (T, n) holds start points, and NaN elsewhere."""
    if Effort(model, config).scouts:
        state = scout(model, args, config, state, state.generation % config.minimize_every == 0)
    return breed(model, args, config, state, given)


def breed(
    model: Model, args: Any, config: Config, state: State, given: Array | None
) -> tuple[State, Info]:
    """All of a generation but the scouts' outing."""
    state, trials = propose(model, config, state, given)
    trials = evaluate(model, args, trials)
    state = calibrate(model, state, trials)
    trials = repair(model, args, config, state, trials)
    trials = minimize(model, args, config, state, trials)
    return absorb(model, config, state, trials)


def propose(
    model: Model, config: Config, state: State, given: Array | None
) -> tuple[State, Trials]:
    """Open a generation: choose parents and make the trials. Fresh ones take the first lanes."""
    generation, space = state.generation + 1, model.space
    dice = Dice.of(state.key, generation)
    due, effort = generation % config.minimize_every == 0, Effort(model, config)
    # Fresh points need the minimizer: either they wait for it, or it runs for them.
    waits = keeps_schedule(config) and effort.on_every_trial
    bank, wanted = banks.break_deadlock(state.bank, due | (not waits), config)
    bank, parents = banks.choose_parents(bank, dice, config)
    points = locate(bank.members, state.frame, config)
    polishing = due & (config.polish_members and effort.on_every_trial)
    probes = probing.probes(state.scouts, effort, dice) if effort.probes else None
    members = bank.members.x
    x = variation.offspring(members, points, parents, polishing, probes, space, dice, config)

    fresh = (indices(config.trials) < wanted) | state.starting
    x = jnp.where(fresh[:, None], space.moves.sample(config.trials, dice), x)
    x, is_given = space.moves.settled(x, dice), jnp.zeros_like(fresh)
    if given is not None:
        is_given = ~jnp.isnan(given[:, 0])
        x = jnp.where(is_given[:, None], given, x)
    due = due if waits else due | fresh[0]
    counts = jnp.array([config.trials, 0], jnp.int32)
    trials = Trials(stored(x), None, is_given, due, take(bank.members.x, parents), counts)
    return state._replace(generation=generation, bank=bank), trials


def evaluate(model: Model, args: Any, trials: Trials) -> Trials:
    return trials._replace(values=model.evaluate(trials.x, args))


def calibrate(model: Model, state: State, trials: Trials) -> State:
    """Learn the sizes of the values from the first random points."""
    scales = lax.cond(
        state.starting, lambda: typical_sizes(model, trials.values), lambda: state.scales
    )
    return state._replace(scales=scales)


def absorb(
    model: Model, config: Config, state: State, trials: Trials, age: Array | None = None
) -> tuple[State, Info]:
    """Close a generation: fill the empty slots, reduce D_cut, and update bank and reserve.

    D_cut goes by the generation, unless a plan gives the run another `age`.
    """
    solutions = scored(model, config, trials.x, trials.values, state.scales)
    counts = trials.counts
    if Effort(model, config).scouts:
        counts += state.scouts.unreported
        state, solutions = _hear_scouts(model, config, state, solutions)
    state = _note_feasible(model, state, solutions)
    given = jnp.pad(trials.given, (len(solutions.x) - config.trials, 0))
    state, solutions = _fill(model, config, state, solutions, given)
    age = state.generation if age is None else age
    cutoff = annealing.cutoff(state.average_distance, age, config)
    rules = Rules(state.frame, cutoff, model.space.moves, bool(model.space.integer.any()))
    run_update = parallel_update if config.parallel_update else update
    outcome = run_update(state.bank.members, solutions, state.reserve, rules, config)
    state = _adopt(config, state, outcome)
    return state, report(model, config, state, cutoff, outcome.accepted, counts)


def _hear_scouts(
    model: Model, config: Config, state: State, solutions: Solutions
) -> tuple[State, Solutions]:
    """Scouts take up their best probes, and their best points join the trials."""
    effort, scouts = Effort(model, config), state.scouts
    if effort.probes:
        scouts = probing.adopt_probes(scouts, effort, solutions.only(~state.starting))
    state = state._replace(
        scouts=scouts._replace(age=scouts.age + 1, unreported=jnp.zeros_like(scouts.unreported))
    )
    return state, join(scouting.news(scouts, state.bank.members), solutions)


def _note_feasible(model: Model, state: State, solutions: Solutions) -> State:
    if not sum(model.sizes[1:]):
        return state
    feasible = (solutions.penalty == 0)[:, None]
    found = [least(jnp.where(feasible, x, jnp.inf)) for x in (solutions.x, -solutions.x)]
    return state._replace(feasible_box=jnp.minimum(state.feasible_box, jnp.stack(found)))


def _fill(
    model: Model, config: Config, state: State, solutions: Solutions, given: Array
) -> tuple[State, Solutions]:
    """Fill the bank's empty slots and measure it. Also returns the solutions that are left."""
    if model.space.integer.any():
        solutions = unlike(state.bank.members, solutions)
    bank, solutions = banks.fill(state.bank, solutions)
    if not config.wide_start:
        solutions = solutions.only(~state.starting | given)
    average = annealing.average_distance(
        state.average_distance, state.starting, bank.members, model.space, config
    )
    frame = frame_of(bank.members, bank.leading)
    return state._replace(bank=bank, frame=frame, average_distance=average), solutions


def _adopt(config: Config, state: State, outcome: Outcome) -> State:
    points = locate(outcome.bank, state.frame, config)
    bank = state.bank._replace(
        members=outcome.bank,
        used=state.bank.used & ~outcome.replaced,
        leading=points.present & ~dominated_by_any(points, points),
    )
    return state._replace(bank=bank, reserve=outcome.reserve)
