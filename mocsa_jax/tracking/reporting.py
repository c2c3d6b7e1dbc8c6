"""The values that a noisy run reports. They come from keys that took no part in the search.

Each point gets keys of its own, so that the errors of a front's values are independent.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from mocsa_jax.model.definition import Problem, estimate_at, model_of
from mocsa_jax.randomness import RandomStreams
from mocsa_jax.results.front import least_violating, part_of
from mocsa_jax.results.result import Result

SHARE = 0.15  # Of a run's evaluations. It costs the search little, as errors go by the root.
USUAL_DRAWS = 16  # For each point, at least. With fewer, a standard error is itself unsure.
FEWEST_DRAWS = 2  # For a standard error at all.
CLEARLY = 3  # Standard errors, beyond which a constraint counts as broken.


def kept_back(budget: int, points: int) -> int:
    """The part of a budget that the search must leave for a front of so many `points`."""
    return max(int(SHARE * budget), FEWEST_DRAWS * points)


def with_fresh_values(
    problem: Problem, result: Result, budget: int | None, tolerance: float
) -> Result:
    """The result with values estimated anew. No point is dropped for its objectives."""
    model, points = model_of(problem), len(result)
    if not points:
        return result
    draws = max(int(SHARE / (1 - SHARE) * result.evaluations / points), USUAL_DRAWS)
    if budget is not None:
        draws = max(min(draws, (budget - result.evaluations) // points), FEWEST_DRAWS)
    key = jnp.array([0, result.seed], jnp.uint32)
    rng = RandomStreams.of(key, jnp.array(result.generations))
    found = estimate_at(problem, result.flat_x, rng, draws, common=False)

    f, inequalities, equalities = model.sizes.split(found.mean)
    errors, *errors_of_constraints = model.sizes.split(found.standard_error)
    excess = np.hstack([inequalities, abs(equalities) - tolerance])
    is_clear = excess > CLEARLY * np.hstack(errors_of_constraints)
    violation = np.where(is_clear, excess, 0).sum(axis=1)
    is_finite = np.isfinite(f).all(axis=1) & (excess < np.inf).all(axis=1)
    fresh = dataclasses.replace(
        result,
        f=f,
        violation=np.where(is_finite, violation, np.nan),
        standard_error=errors,
        extras=found.extras,
    )
    front = part_of(fresh, least_violating(fresh))
    return dataclasses.replace(
        result,
        **vars(front),
        evaluations=result.evaluations + draws * points,
        reserve=part_of(front, np.arange(0)),
    )
