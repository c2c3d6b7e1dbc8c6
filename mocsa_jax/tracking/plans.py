"""Planning the run of a JAX problem, from its budget and from the work of one evaluation.

A cheap function with no tight budget gets the full search. Any other is paced, unless the user has
set the size of a generation. A network or a noisy model is trained, if gradients will do. What the user has set is kept, if it fits.
"""

import dataclasses
import math
from typing import Any, TypeAlias

import jax
import numpy as np

from mocsa_jax.config import Config, PacedConfig, TrainedConfig, is_given, uses_optax
from mocsa_jax.core.effort import MOST_SCOUTS, Effort
from mocsa_jax.core.pacing.sizes import ROUND
from mocsa_jax.core.training.curve import LANES
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tracking import reporting
from mocsa_jax.tracking.budget import is_safety_limit, may_resize
from mocsa_jax.tracking.stop import Stop

# The settings that a run has in place of the user's, by name. Checkpoints hold it as it is.
Plan: TypeAlias = dict[str, Any]

BLOCKS = (100, 50, 20, 10, 5, 2, 1)  # Each divides the 700 lanes.
USUAL_BLOCK = 10  # Enough lanes for `vmap` to pay, and few to waste.
BLOCKS_PER_GENERATION = 6  # At least, before blocks grow: each is a call of its own on a GPU.
BLOCKS_PER_BUDGET = 16  # At least. The first bank also takes no more than one part in so many.

PACED_STEPS = 3  # `minimizer_steps`. Shorter outings lose less on a goal that is soon reached.
USUAL_SCOUTS = 8  # Enough points along a front for fillers to fall near it.
SCOUTS_SHARE = 0.5  # Of the allowance, for which there are more scouts than that.
OUTINGS_SHARE = 0.75  # Of a small budget, for which there are fewer; the rest fills the front.
FEWEST_OUTINGS = 2  # One to reach the front, and one for its gaps.
EVALUATIONS_PER_MEMBER = 2  # A larger bank would never be filled.
SMALLEST_BANK = 8

STEPS_PER_MINIMIZER_STEP = 5
FEWEST_GENERATIONS = 20
FEWEST_STEPS = 10
MOST_DRAWS = 64
POINTS_BEFORE_DRAWS = 1500
FEWEST_NOISY_EVALUATIONS = 1

TRIALS_PER_MUTATION = 7  # The paper's 30 crossovers to 5 mutations; also the fewest for a parent.


def plan(model: Model, config: Config, stop: Stop) -> Plan:
    """The settings in which a run departs from the user's."""
    if trained := _trained(model, config, stop):
        return trained
    if not model.noisy:
        return _searched(model, config, stop)
    chosen = _sampled(config, stop.evaluations)
    config = with_plan(config, chosen)
    return chosen | _searched(
        model.with_draws(chosen["draws"]), config, for_search(model, config, stop, chosen["draws"])
    )


def for_search(model: Model, config: Config, stop: Stop, draws: int) -> Stop:
    """The rules for the search itself. Under noise it leaves a part of the budget for the report,
    and counts `draws` as one evaluation."""
    if not model.noisy or stop.evaluations is None:
        return stop
    left = stop.evaluations - reporting.kept_back(stop.evaluations, config.capacity)
    if left < draws:
        raise ValueError(
            f"evaluations must be at least {FEWEST_NOISY_EVALUATIONS + reporting.FEWEST_DRAWS * config.capacity} for a noisy problem with a bank of "
            f"{config.capacity}, got {stop.evaluations}; each solution is evaluated again to report it"
        )
    return dataclasses.replace(stop, evaluations=left // draws)


def _trained(model: Model, config: Config, stop: Stop) -> Plan:
    """Empty if the user's settings ask for the full search, or the budget is too small."""
    if not (model.trainable and may_resize(config) and _takes_plain_steps(config)):
        return {}
    steps = STEPS_PER_MINIMIZER_STEP * config.minimizer_steps * (2 if model.noisy else 1)
    sizes = {"parents": config.capacity, "crossovers": 0, "mutations": 1, "reserve_size": 1}
    if stop.evaluations is None:
        return sizes | {"steps": steps}
    budget = stop.evaluations
    if model.noisy:
        budget -= reporting.kept_back(budget, config.capacity)
    steps = min(steps, max(budget // LANES // FEWEST_GENERATIONS, FEWEST_STEPS))
    chosen = sizes | {"steps": steps}
    effort = Effort(model, with_plan(config, chosen))
    return chosen if effort.most_evaluations(0) + 2 * effort.most_evaluations(1) <= budget else {}


def _takes_plain_steps(config: Config) -> bool:
    """Whether there is a minimizer, and it needs only gradients: no line search, and no loss."""
    if not uses_optax(config):
        return config.minimizer is not None
    x = np.zeros(2, np.float32)
    try:
        jax.eval_shape(lambda: config.minimizer.update(x, config.minimizer.init(x), x))
    except (TypeError, ValueError):
        return False
    return True


def _sampled(config: Config, budget: int | None) -> Plan:
    """For the full search of a noisy problem, which averages the same draws at every point."""
    if budget is None:
        return {"draws": MOST_DRAWS}
    chosen: Plan = {"draws": int(np.clip(budget // POINTS_BEFORE_DRAWS, 1, MOST_DRAWS))}
    affordable = int(reporting.SHARE * budget / reporting.FEWEST_DRAWS)
    if affordable < config.capacity and not is_given(config, "bank_size", "max_bank_size"):
        chosen["bank_size"] = max(affordable, SMALLEST_BANK)
    return chosen


def _searched(model: Model, config: Config, stop: Stop) -> Plan:
    budget = stop.evaluations
    if may_resize(config) and not model.is_black_box:
        to_spend = None if is_safety_limit(config, stop) else budget
        if paced := _paced(model, config, to_spend):
            return paced
    return {} if budget is None else _with_first_bank_in_budget(model, config, budget)


def with_plan(config: Config, chosen: Plan) -> Config:
    """The settings under a plan, be it of this release or from an earlier one's checkpoint."""
    chosen = {name: value for name, value in chosen.items() if name != "draws"}  # The model's.
    settings = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    if "allowance" in chosen:
        return PacedConfig(**settings | chosen)
    if "steps" in chosen:
        return TrainedConfig(**settings | chosen)
    return dataclasses.replace(config, **chosen) if chosen else config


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
