"""Telling the user when a run found nothing, nothing feasible, no end, or NaN."""

from typing import NoReturn

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.kinds.unbounded import FARTHEST
from mocsa_jax.model.space import Space
from mocsa_jax.results.result import Result
from mocsa_jax.tracking.record import RunRecord

PATIENCE_FOR_FINITE = 10  # Generations without progress, before giving up.
FAR = FARTHEST / 2  # In scales from the start. Not every search gets quite to the limit.
HUGE = 1e18  # Beyond it the squares of gradients overflow float32, so a search may stop there.


def give_up_if_never_finite(record: RunRecord) -> None:
    """Raise once a seed has looked long enough for a first point with finite values."""
    for seed in np.flatnonzero((record.generation >= PATIENCE_FOR_FINITE) & ~record.has_members):
        end = record.generation[seed] + 1
        lately = np.asarray(record.history.accepted)[seed, end - PATIENCE_FOR_FINITE : end]
        if not lately.any():  # Else the constraints are still leading it somewhere.
            _raise_never_finite(int(record.evaluations[seed]))


def check_results(results: list[Result]) -> None:
    """At the end of a run, raise if a seed has no solution, and warn if it has none feasible."""
    for result in results:
        if not len(result):
            _raise_never_finite(result.evaluations)
    infeasible = [result for result in results if not result.feasible]
    if not infeasible:
        return
    seeds = f" for {len(infeasible)} of {len(results)} seeds" if len(results) > 1 else ""
    least = min(result.violation.min() for result in infeasible)
    message = (
        f"no feasible solution was found{seeds}; x holds the least-violating ones, with a "
        f"summed violation of {least:.6g}."
    )
    if results[0].f.dtype == np.float32:
        message += " If the feasible region is too small for float32, turn on jax_enable_x64."
    checks.warn(message)


def warn_if_endless(space: Space, results: list[Result]) -> None:
    """Warn if a front has gone as far as variables with no bounds can, or as floats can."""
    if not space.unbounded.any():
        return
    for result in results:
        if sign := _sign_of_endless_fall(space, result):
            checks.warn(
                f"an objective seems to fall without limit: {sign}. Bound the variables with Real "
                "or a constraint. If the optimum is truly that far, raise the scale of Unbounded."
            )
            return


def _sign_of_endless_fall(space: Space, result: Result) -> str | None:
    distances = abs(result.flat_x - space.centre).max(axis=0)
    is_far = space.unbounded & (distances > FAR * (space.upper - space.lower) / 2)
    if is_far.any():
        return f"{space.names[is_far.argmax()]} has gone {distances[is_far][0]:.3g} from its start"
    overflows = result.schema.minimized(result.f).min(axis=0) < -HUGE
    if overflows.any():
        return f"{result.objective_names[overflows.argmax()]} has passed {HUGE:g} in size"
    return None


def warn_of_nan(space: Space, x: np.ndarray) -> None:
    """Show the codes x (n,) at which a function first returned NaN, as the user's own values."""
    point = space.in_words(x)
    checks.warn(
        f"jax_debug_nans: a function returned NaN, first at x = {point}. The search passes over "
        "such points. To find the operation, call problem.evaluate(x)"
    )


def warn_if_past(record: RunRecord, last_generation: int) -> None:
    """Warn if a checkpoint has gone further than this call asks for."""
    reached = record.generation.max()
    if reached > last_generation:
        checks.warn(
            f"the checkpoint is at generation {reached}, past generations={last_generation}; "
            "returning its front"
        )


def _raise_never_finite(evaluations: int) -> NoReturn:
    raise ValueError(
        f"objectives and constraints were never all finite: each of {evaluations:,} "
        "evaluations failed, or gave NaN or infinity. Check them with problem.evaluate(x), "
        "narrow the bounds to where they are defined, or pass a valid point as `initial`."
    )
