"""Fitting a run to a budget of evaluations. What the user has set is kept, if it fits."""

import dataclasses
import math
from typing import Any

from mocsa_jax.config import Config, is_given
from mocsa_jax.core.effort import Effort
from mocsa_jax.model.evaluation import Model
from mocsa_jax.run.stop import Stop

SIZES = ("parents", "crossovers", "mutations")
FEWEST_TRIALS = 8
EVALUATIONS_PER_MEMBER = 10


def is_open(config: Config) -> bool:
    """Whether a plan may size the generations. Those of the published algorithm are fixed."""
    return config.scouts and not is_given(config, *SIZES)


def plan(model: Model, config: Config, budget: int | None) -> dict[str, Any]:
    """The settings that a JAX problem runs with in place of those of `config`."""
    if budget is None or model.on_host is not None:
        return {}
    chosen: dict[str, Any] = {}
    generations = min(config.generations, Config.generations)  # More is taken for "no limit".
    trials = budget / generations / _cost_of_a_trial(model, config) if generations else math.inf
    if is_open(config) and trials < config.trials:
        chosen = _sizes(max(round(trials), FEWEST_TRIALS))
        members = max(budget // EVALUATIONS_PER_MEMBER, FEWEST_TRIALS)
        if members < config.bank_size and not is_given(config, "bank_size"):
            chosen["bank_size"] = members
        if trials < FEWEST_TRIALS and not is_given(config, "cutoff_decay"):
            chosen["cutoff_decay"] = config.cutoff_decay ** min(FEWEST_TRIALS / trials, 100)

    # The first bank is always made, so even the user's own sizes must yield to the budget.
    while (
        Effort(model, trying := dataclasses.replace(config, **chosen)).most_evaluations(0) > budget
    ):
        chosen |= _sizes(trying.trials // 2) if trying.trials > 1 else {"minimizer": None}
    return chosen


def lasting(config: Config, asked: Config, stop: Stop) -> Config:
    """With generations enough to spend the budget, unless the user `asked` for a number.

    Beside another rule, a budget beyond the usual run is taken for a safety limit.
    """
    if stop.evaluations is None or is_given(asked, "generations"):
        return config
    usual = asked.generations * asked.trials
    if stop.evaluations > usual and (stop.seconds, stop.tolerance) != (None, None):
        return config
    return dataclasses.replace(config, generations=min(stop.evaluations, 10**9))


def generation_size(config: Config, n: int, budget: int | None, spent: int) -> int:
    """The evaluations in the next generation of a black box in n variables.

    Small generations learn most from each evaluation, and large ones cost least time. With no
    budget they grow, since the run may be stopped at any moment.
    """
    if not is_open(config) or (is_given(config, "generations") and budget is None):
        return config.trials
    size = max(spent / 8, 16) if budget is None else 0.8 * budget**0.5
    if budget is not None and is_given(config, "generations"):
        size = max(size, budget / max(config.generations, 1))
    if not spent:
        size = max(size, min(2 * n + 10, (budget or 500) / 8))
    return min(FEWEST_TRIALS * math.ceil(size / FEWEST_TRIALS), config.trials)


def _sizes(trials: int) -> dict[str, Any]:
    """About so many, in the paper's proportions."""
    parents = min(max(trials // 7, 1), Config.parents)
    each = trials // parents
    return {"parents": parents, "crossovers": each - each // 7, "mutations": each // 7}


def _cost_of_a_trial(model: Model, config: Config) -> float:
    """With its share of repairs and of the minimizer, which small generations spend in full."""
    effort = Effort(model, dataclasses.replace(config, **_sizes(140)))
    return 1 + (effort.repair_cost[0] + effort.cost[0] / config.minimize_every) / 140
