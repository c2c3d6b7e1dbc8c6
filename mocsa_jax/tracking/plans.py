"""Planning the run of a JAX problem, from its kind, its budget and the work of one evaluation.

A network or a noisy model is *trained*, if gradients will do. Of the other problems, a cheap one
with no tight budget gets the full search, and the rest are paced, unless the user has set the size
of a generation. What the user has set is kept, if it fits.
"""

import dataclasses
import math
from typing import Any, TypeAlias, cast

import jax
import numpy as np
import optax

from mocsa_jax.config import Config, PacedConfig, TrainedConfig, changed, is_given, uses_optax
from mocsa_jax.core.effort import MOST_SCOUTS, Effort
from mocsa_jax.core.pacing.sizes import ROUND
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tracking import reporting
from mocsa_jax.tracking.budget import is_safety_limit, may_resize
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.stop import Stop

# The settings that a run has in place of the user's, by name. Checkpoints hold it as it is.
Plan: TypeAlias = dict[str, Any]

BLOCKS = (100, 50, 20, 10, 5, 2, 1)  # Each divides the 700 lanes.
USUAL_BLOCK = 10  # Enough lanes for `vmap` to pay, and few to waste.
BLOCKS_PER_GENERATION = 6  # At least, before blocks grow: each is a call of its own on a GPU.
BLOCKS_PER_BUDGET = 16  # At least. The first bank also takes no more than one part in so many.

MANY_REALS = 1000  # From here on, making 700 trials takes longer than all else in a generation.
FEW_PARENTS = 4  # Their 140 trials leave room for fillers and probes, in blocks of up to 20.
SMALL_RESERVE = 100
# Of any kind. From here on, 700 trials and a full reserve take gigabytes, and seconds to make.
VERY_MANY_VARIABLES = 50_000
FEWEST_PARENTS = 2  # Their 70 trials are a whole number of blocks.
SMALLEST_RESERVE = 20

PACED_STEPS = 3  # `minimizer_steps`. Shorter outings lose less on a goal that is soon reached.
USUAL_SCOUTS = 8  # Enough points along a front for fillers to fall near it.
SCOUTS_SHARE = 0.5  # Of the allowance, for which there are more scouts than that.
OUTINGS_SHARE = 0.75  # Of a small budget, for which there are fewer; the rest fills the front.
FEWEST_OUTINGS = 2  # One to reach the front, and one for its gaps.
EVALUATIONS_PER_MEMBER = 2  # A larger bank would never be filled.
SMALLEST_BANK = 8

# Of a trained generation, in `minimizer_steps`. Checking the curve then adds about a tenth to its
# time, or under noise, where budgets are usual, a sixth to its evaluations.
TRAINING_STEPS = 5
NOISY_STEPS = 10
BUDGET_PER_STEP = 200  # A small budget gets about twenty generations, in which the units settle.
FEWEST_STEPS = 12  # Two visits to each member.
TRAINED_TOLERANCE = 0.01  # A thousandth of the front's range, in the 30 generations of a check.

# The full search of a noisy problem averages the same draws at every point.
MOST_DRAWS = 64  # What the front falls short by goes as 1 / draws, and the time as the draws.
SAMPLED_POINTS = 1500  # A search needs about so many, before more draws are worth their cost.

TRIALS_PER_MUTATION = 7  # The paper's 30 crossovers to 5 mutations; also the fewest for a parent.


def plan(model: Model, config: Config, stop: Stop) -> Plan:
    """The settings in which a run departs from the user's."""
    if not model.noisy:
        return _trained(model, config, stop.evaluations) or _searched(model, config, stop)

    chosen = _with_report_in_budget(config, stop.evaluations)
    config = with_plan(config, chosen)
    budget = _left_for_search(config, stop.evaluations)
    if trained := _trained(model, config, budget):
        return chosen | trained
    draws = MOST_DRAWS if budget is None else min(max(budget // SAMPLED_POINTS, 1), MOST_DRAWS)
    stop = dataclasses.replace(stop, evaluations=budget and budget // draws)
    return chosen | {"draws": draws} | _searched(model.with_draws(draws), config, stop)


def stop_of_search(call: Call, planned: Config, draws: int) -> Stop:
    """The call's rules as the search applies them, in which so many `draws` are one evaluation."""
    stop = call.stop
    if not call.model.noisy:
        return with_end_of_training(call.model, call.config, planned, stop)
    budget = _left_for_search(planned, stop.evaluations)
    return dataclasses.replace(stop, evaluations=budget and max(budget // draws, 1))


def with_end_of_training(model: Model, config: Config, planned: Config, stop: Stop) -> Stop:
    """Training with no noise ends once it gains little, unless the user says how long it is."""
    has_length = stop.evaluations or stop.tolerance or is_given(config, "generations")
    if isinstance(planned, TrainedConfig) and not (model.noisy or has_length):
        return dataclasses.replace(stop, tolerance=TRAINED_TOLERANCE)
    return stop


def as_searched(model: Model, planned: Config) -> Model:
    """The model of a run with no budget. The full search of a noisy one averages a sample."""
    takes_sample = model.noisy and not isinstance(planned, TrainedConfig)
    return model.with_draws(MOST_DRAWS) if takes_sample else model


def _with_report_in_budget(config: Config, budget: int | None) -> Plan:
    """A small budget cannot pay for the report of a whole bank."""
    if budget is None or is_given(config, "bank_size", "max_bank_size"):
        return {}
    affordable = int(reporting.SHARE * budget / reporting.FEWEST_DRAWS)
    return {"bank_size": max(affordable, SMALLEST_BANK)} if affordable < config.bank_size else {}


def _left_for_search(config: Config, budget: int | None) -> int | None:
    """Of a noisy problem's budget, after what its report takes."""
    if budget is None:
        return None
    kept_back = reporting.kept_back(budget, config.capacity)
    if budget <= kept_back:
        raise ValueError(
            f"evaluations must be above {kept_back} for a noisy problem with a bank of "
            f"{config.capacity}, got {budget}; each solution is evaluated again to report it"
        )
    return budget - kept_back


def _trained(model: Model, config: Config, budget: int | None) -> Plan:
    """Empty if the user's settings ask for the full search, or the budget is too small."""
    if not (model.trainable and may_resize(config) and _takes_plain_steps(config)):
        return {}
    if config.capacity < model.sizes.objectives:  # Each end needs a member.
        return {}
    steps = (NOISY_STEPS if model.noisy else TRAINING_STEPS) * config.minimizer_steps
    if budget is not None:
        steps = min(steps, max(budget // BUDGET_PER_STEP, FEWEST_STEPS))
    # Its only trials are the members of its curve, and it keeps no reserve.
    sizes = {"parents": config.capacity, "crossovers": 0, "mutations": 1, "reserve_size": 1}
    chosen = sizes | {"steps": steps}
    effort = Effort(model, with_plan(config, chosen))
    least = effort.most_evaluations(0) + effort.most_evaluations(1)
    return chosen if budget is None or least <= budget else {}


def _takes_plain_steps(config: Config) -> bool:
    """Whether there is a minimizer, and it needs only gradients: no line search, and no loss."""
    if not uses_optax(config):
        return config.minimizer is not None
    optimizer, x = cast(optax.GradientTransformation, config.minimizer), np.zeros(2, np.float32)
    try:
        jax.eval_shape(lambda: optimizer.update(x, optimizer.init(x), x))
    except (TypeError, ValueError):
        return False
    return True


def _searched(model: Model, config: Config, stop: Stop) -> Plan:
    budget = stop.evaluations
    chosen: Plan = {}
    if may_resize(config) and not model.is_black_box:
        to_spend = None if is_safety_limit(config, stop) else budget
        chosen = _for_very_many_variables(model, config)
        config = changed(config, chosen)
        if paced := _paced(model, config, to_spend):
            return paced | (chosen or _for_many_variables(model, config, paced))
    return chosen if budget is None else chosen | _with_first_bank_in_budget(model, config, budget)


def with_plan(config: Config, chosen: Plan) -> Config:
    """The settings under a plan, be it of this release or from an earlier one's checkpoint."""
    chosen = {name: value for name, value in chosen.items() if name != "draws"}  # The model's.
    settings = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    if "allowance" in chosen:
        return PacedConfig(**settings | chosen)
    if "steps" in chosen:
        return TrainedConfig(**settings | chosen)
    return changed(config, chosen)


def _for_very_many_variables(model: Model, config: Config) -> Plan:
    if model.space.size <= VERY_MANY_VARIABLES:
        return {}
    reserve = {} if is_given(config, "reserve_size") else {"reserve_size": SMALLEST_RESERVE}
    return {"parents": FEWEST_PARENTS} | reserve


def _for_many_variables(model: Model, config: Config, paced: Plan) -> Plan:
    """Fewer lanes, if making all 700 would cost much and most would never be evaluated."""
    lanes = FEW_PARENTS * (config.crossovers + config.mutations)
    needs_more = paced["allowance"] > ROUND * lanes / 2 or config.bank_size > lanes
    has_minimizer = Effort(model, config).minimizer is not None
    if (~model.space.integer).sum() <= MANY_REALS or needs_more or not has_minimizer:
        return {}
    if is_given(config, "reserve_size"):
        return {"parents": FEW_PARENTS}
    return {"parents": FEW_PARENTS, "reserve_size": SMALL_RESERVE}


def _paced(model: Model, config: Config, budget: int | None) -> Plan:
    """Empty where the full search can be afforded, or not even one trial."""
    full_round = ROUND * config.trials
    if budget is None:
        # With the square, the time spent on no gain falls as the function grows dearer.
        allowance = full_round * (CHEAP_WORK / max(model.work, 1)) ** 2
    else:
        generations = min(config.generations, Config.generations)  # More stands for "no limit".
        allowance = ROUND * budget / max(generations, 1)
        full_round += ROUND * Effort(model, config).repair_cost.evaluations
    most = budget or math.inf
    lane_cost = Effort(model, config).lane_cost.evaluations
    if allowance >= full_round or most < lane_cost:
        return {}

    block = _block(allowance / lane_cost, most / lane_cost)
    first_points = min(config.bank_size, most / lane_cost / BLOCKS_PER_BUDGET, config.trials)
    chosen: Plan = {
        "allowance": int(allowance),
        "has_budget": budget is not None,
        "block": block,
        "first_blocks": math.ceil(first_points / block),
    }
    if not is_given(config, "minimizer_steps"):
        chosen["minimizer_steps"] = PACED_STEPS
    if most < EVALUATIONS_PER_MEMBER * config.bank_size and not is_given(config, "bank_size"):
        chosen["bank_size"] = max(int(most / EVALUATIONS_PER_MEMBER), SMALLEST_BANK)
    with_one_scout = Effort(model, with_plan(config, chosen | {"scout_count": 1}))
    return chosen | {"scout_count": _scout_count(with_one_scout, allowance, most)}


def _block(in_a_round: float, in_all: float) -> int:
    """The lanes of a block, for a run that can afford so many trials."""
    wanted = max(in_a_round / ROUND / BLOCKS_PER_GENERATION, USUAL_BLOCK)
    return next((size for size in BLOCKS if size <= min(wanted, in_all / BLOCKS_PER_BUDGET)), 1)


def _scout_count(with_one_scout: Effort, allowance: float, budget: float) -> int:
    cost = with_one_scout.local_search_cost.evaluations
    if not cost:  # They only probe.
        return USUAL_SCOUTS
    outings = math.ceil(ROUND / with_one_scout.config.minimize_every)
    in_allowance = SCOUTS_SHARE * allowance / outings / cost
    in_one_outing = OUTINGS_SHARE * budget / cost
    # Both ends and the middle come before a second outing.
    fewest = min(with_one_scout.model.sizes.objectives + 1, in_one_outing)
    count = max(in_allowance, min(USUAL_SCOUTS, in_one_outing / FEWEST_OUTINGS), fewest, 1)
    return int(min(count, MOST_SCOUTS))


def _with_first_bank_in_budget(model: Model, config: Config, budget: int) -> Plan:
    """The first bank is always made, so even the user's own sizes must yield to the budget."""
    chosen: Plan = {}
    while True:
        planned = dataclasses.replace(config, **chosen)
        if Effort(model, planned).most_evaluations(0) <= budget:
            return chosen
        chosen |= _sizes(planned.trials // 2) if planned.trials > 1 else {"minimizer": None}


def _sizes(trials: int) -> Plan:
    """The settings for about so many trials, in the paper's proportions."""
    parents = min(max(trials // TRIALS_PER_MUTATION, 1), Config.parents)
    children = trials // parents
    mutations = children // TRIALS_PER_MUTATION
    return {"parents": parents, "crossovers": children - mutations, "mutations": mutations}
