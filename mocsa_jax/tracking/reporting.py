"""The values that a noisy run reports. They come from keys that took no part in the search.

Each point gets keys of its own, so that the errors of a front's values are independent.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.model.calling import estimate_at
from mocsa_jax.model.definition import traced_args
from mocsa_jax.model.estimates import CLEARLY, ENOUGH_DRAWS, Estimate
from mocsa_jax.model.outputs import Sizes
from mocsa_jax.randomness import RandomStreams
from mocsa_jax.results.front import least_violating, part_of, sorted_part_of
from mocsa_jax.results.result import Result
from mocsa_jax.tracking.call import Call

SHARE = 0.15  # Of a run's evaluations. It costs the search little, as errors go by the root.
FEWEST_DRAWS = 2  # For a standard error at all.
LANES_STEP = 10  # A front is filled up to a multiple of it, so that a batch compiles few shapes.


def kept_back(budget: int, points: int) -> int:
    """The part of a budget that the search must leave for a front of so many `points`."""
    return max(int(SHARE * budget), FEWEST_DRAWS * points)


def with_fresh_values(call: Call, planned: Config, index: int, result: Result) -> Result:
    """The result of a run with values estimated anew. No point is dropped for its objectives."""
    if not len(result):
        return result
    lanes = min(LANES_STEP * math.ceil(len(result) / LANES_STEP), planned.capacity)
    draws = _draws(result.evaluations, call.stop.evaluations, lanes)
    rng = RandomStreams.of(jnp.array([0, result.seed], jnp.uint32), jnp.array(result.generations))
    x = np.resize(result.flat_x, (lanes, result.flat_x.shape[1]))
    args = traced_args(call.problem_of_run(index))
    found = estimate_at(call.model, args, x, rng, draws, common=False)
    found = jax.tree.map(lambda array: array[: len(result)], found)

    m = call.model.sizes.objectives
    fresh = dataclasses.replace(
        result,
        f=found.mean[:, :m],
        violation=_clear_violation(call.model.sizes, found, planned.equality_tolerance),
        standard_error=found.standard_error[:, :m],
        extras=found.extras,
    )
    front = sorted_part_of(fresh, least_violating(fresh))
    return dataclasses.replace(
        result,
        **vars(front),
        evaluations=result.evaluations + draws * lanes,
        reserve=part_of(front, np.arange(0)),
    )


def _draws(spent: int, budget: int | None, lanes: int) -> int:
    """For each lane, after a search that has `spent` so many evaluations."""
    wanted = max(int(SHARE / (1 - SHARE) * spent / lanes), ENOUGH_DRAWS)
    return wanted if budget is None else max(min(wanted, (budget - spent) // lanes), FEWEST_DRAWS)


def _clear_violation(sizes: Sizes, found: Estimate[np.ndarray], tolerance: float) -> np.ndarray:
    """(k,) summed over the constraints that are clearly broken; NaN where a draw has failed."""
    f, inequalities, equalities = sizes.split(found.mean)
    excess = np.hstack([inequalities, abs(equalities) - tolerance])
    is_clear = excess > CLEARLY * found.standard_error[:, sizes.objectives :]
    is_finite = np.isfinite(f).all(axis=1) & (excess < np.inf).all(axis=1)
    return np.where(is_finite, np.where(is_clear, excess, 0).sum(axis=1), np.nan)
