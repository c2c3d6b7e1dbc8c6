"""Fitting a run to a budget of evaluations. What the user has set is kept, if it fits."""

import dataclasses
import math
from typing import Any, TypeAlias

from mocsa_jax.config import MAX_GENERATIONS, Config, is_given
from mocsa_jax.core.effort import Effort
from mocsa_jax.model.evaluation import Model
from mocsa_jax.tracking.stop import Stop

# The settings that a run has in place of the user's, by name. Checkpoints hold it as it is.
Plan: TypeAlias = dict[str, Any]

FEWEST_TRIALS = 8  # In a generation, which then still has a scout. Tighter budgets get fewer.
EVALUATIONS_PER_MEMBER = 10  # A larger bank would hold little but its first random points.
TRIALS_PER_MUTATION = 7  # The paper's 30 crossovers to 5 mutations; also the fewest for a parent.
FASTEST_ANNEALING = 100  # Times the usual rate. D_cut then reaches its end in one generation.
TYPICAL_TRIALS = 140  # A planned generation, of a size at which the scouts have their full share.

# A black box's generations. Small ones learn most from each evaluation, and large ones cost least
# time. With a budget they have about SIZE_FACTOR * sqrt(budget) evaluations. With none the run may
# be stopped at any moment, so each adds a share to what has been spent.
SIZE_FACTOR = 0.8
GROWTH = 1 / 8
SMALLEST_GROWING = 16
# The first has 2n points and some more, as the first model needs, if the budget allows.
SPARE_FIRST_POINTS = 10
FIRST_SHARE = 1 / 8  # Of the budget, at most.
ASSUMED_BUDGET = 500  # For that share, if there is none.


def may_resize(config: Config) -> bool:
    """Whether a plan may size the generations. Those of the published algorithm are fixed."""
    return config.scouts and not is_given(config, "parents", "crossovers", "mutations")


def plan(model: Model, config: Config, budget: int | None) -> Plan:
    """The settings with which a JAX problem spends its budget over a run of the usual length."""
    if budget is None:
        return {}
    chosen = _for_the_usual_length(model, config, budget) if may_resize(config) else {}
    # The first bank is always made, so even the user's own sizes must yield to the budget.
    while True:
        planned = dataclasses.replace(config, **chosen)
        if Effort(model, planned).most_evaluations(0) <= budget:
            return chosen
        chosen |= _sizes(planned.trials // 2) if planned.trials > 1 else {"minimizer": None}


def _for_the_usual_length(model: Model, config: Config, budget: int) -> Plan:
    generations = min(config.generations, Config.generations)  # More is taken for "no limit".
    trials = budget / generations / _cost_of_a_trial(model, config) if generations else math.inf
    if trials >= config.trials:
        return {}
    chosen = _sizes(max(round(trials), FEWEST_TRIALS))
    members = max(budget // EVALUATIONS_PER_MEMBER, FEWEST_TRIALS)
    if members < config.bank_size and not is_given(config, "bank_size"):
        chosen["bank_size"] = members
    if trials < FEWEST_TRIALS and not is_given(config, "cutoff_decay"):  # The run will be shorter.
        speed = min(FEWEST_TRIALS / trials, FASTEST_ANNEALING)
        chosen["cutoff_decay"] = config.cutoff_decay**speed
    return chosen


def _sizes(trials: int) -> Plan:
    """The settings for about so many trials, in the paper's proportions."""
    parents = min(max(trials // TRIALS_PER_MUTATION, 1), Config.parents)
    children = trials // parents
    mutations = children // TRIALS_PER_MUTATION
    return {"parents": parents, "crossovers": children - mutations, "mutations": mutations}


def _cost_of_a_trial(model: Model, config: Config) -> float:
    """The evaluations for each trial, with its share of the repairs and of the local search."""
    effort = Effort(model, dataclasses.replace(config, **_sizes(TYPICAL_TRIALS)))
    local_search = effort.local_search_cost.evaluations / config.minimize_every
    return 1 + (effort.repair_cost.evaluations + local_search) / TYPICAL_TRIALS


def last_generation(config: Config, stop: Stop) -> int:
    """The limit on generations: one that lets the budget be spent, unless the user has set it.

    Beside another rule, a budget beyond the usual run is taken for a safety limit.
    """
    if stop.evaluations is None or is_given(config, "generations"):
        return config.generations
    has_another_rule = stop.seconds is not None or stop.tolerance is not None
    if has_another_rule and stop.evaluations > config.generations * config.trials:
        return config.generations
    return min(stop.evaluations, MAX_GENERATIONS)


def generation_size(config: Config, n: int, budget: int | None, spent: int) -> int:
    """The evaluations in the next generation of a black box in n variables."""
    has_length = is_given(config, "generations")
    if not may_resize(config) or (has_length and budget is None):
        return config.trials
    if budget is None:
        size = max(GROWTH * spent, SMALLEST_GROWING)
    else:
        size = SIZE_FACTOR * budget**0.5
        if has_length:
            size = max(size, budget / max(config.generations, 1))
    if not spent:
        size = max(size, min(2 * n + SPARE_FIRST_POINTS, FIRST_SHARE * (budget or ASSUMED_BUDGET)))
    # In multiples of 8, so that 1, 2, 4 and 8 workers make the same run.
    return min(FEWEST_TRIALS * math.ceil(size / FEWEST_TRIALS), config.trials)
