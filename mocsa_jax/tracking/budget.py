"""What a budget of evaluations does to the length of a run, and to a black box's generations."""

import math

from mocsa_jax.config import MAX_GENERATIONS, Config, is_given
from mocsa_jax.tracking.stop import Stop

# A black box's generations. Small ones learn most from each evaluation, and large ones cost least
# time. With a budget they have about SIZE_FACTOR * sqrt(budget) evaluations. With none the run may
# be stopped at any moment, so each adds a share to what has been spent.
SIZE_FACTOR = 0.8
AHEAD_SHARE = 0.5  # Of that, while points are still out: it makes up for choosing without them.
GROWTH = 1 / 8
SMALLEST_GROWING = 16
SIZE_STEP = 8  # Sizes are multiples of it, so that 1, 2, 4 and 8 workers make the same run.
# The first has 2n points and some more, as the first model needs, if the budget allows.
SPARE_FIRST_POINTS = 10
FIRST_SHARE = 1 / 8  # Of the budget, at most.
ASSUMED_BUDGET = 500  # For that share, if there is none.


def may_resize(config: Config) -> bool:
    """Whether a plan may size the generations. Those of the published algorithm are fixed."""
    return config.scouts and not is_given(config, "parents", "crossovers", "mutations")


def is_safety_limit(config: Config, stop: Stop) -> bool:
    """Whether the budget lies beyond the usual run, and another rule is meant to end that."""
    has_another_rule = stop.seconds is not None or stop.tolerance is not None
    return has_another_rule and (stop.evaluations or 0) > config.generations * config.trials


def last_generation(config: Config, stop: Stop) -> int:
    """The limit on generations: one that lets the budget be spent, unless the user has set it."""
    if stop.evaluations is None or is_given(config, "generations") or is_safety_limit(config, stop):
        return config.generations
    return min(stop.evaluations, MAX_GENERATIONS)


def generation_size(
    config: Config, n: int, budget: int | None, spent: int, is_ahead: bool = False
) -> int:
    """The evaluations in the next generation of a black box in n variables.

    It `is_ahead` if it is chosen before all points of the last are told.
    """
    has_length = is_given(config, "generations")
    if not may_resize(config) or (has_length and budget is None):
        return config.trials
    if budget is None:
        size = max(GROWTH * spent, SMALLEST_GROWING)
    else:
        size = SIZE_FACTOR * budget**0.5 * (AHEAD_SHARE if is_ahead else 1)
        if has_length:
            size = max(size, budget / max(config.generations, 1))
    if not spent:
        size = max(size, min(2 * n + SPARE_FIRST_POINTS, FIRST_SHARE * (budget or ASSUMED_BUDGET)))
    return min(SIZE_STEP * math.ceil(size / SIZE_STEP), config.trials)
