"""Telling the user when a run found nothing, or less than it seems."""

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.evaluation import Model
from mocsa_jax.results.result import Result
from mocsa_jax.run.record import Record

PATIENCE_FOR_FINITE = 10  # Generations of random points before giving up.
FEWEST_VALUES = 100  # A variable needs about this many floats to spread a front over.


def check_finite(record: Record) -> None:
    if not record.state.mask.any():
        raise ValueError(
            f"objectives and constraints were never all finite: each of {record.evaluations:,} "
            "evaluations gave NaN or infinity. Check them with problem.evaluate(x), narrow the "
            "bounds to where they are defined, or pass a valid point as `initial`."
        )


def warn_of_trouble(model: Model, records: list[Record], results: list[Result]) -> None:
    single = results[0].f.dtype == np.float32
    failed = [result for result in results if not result.feasible]
    if failed:
        seeds = f" for {len(failed)} of {len(results)} seeds" if len(results) > 1 else ""
        hint = " If the feasible region is too small for float32, turn on jax_enable_x64." * single
        checks.warn(
            f"no feasible solution was found{seeds}; x holds the least-violating ones, with a "
            f"summed violation of {min(result.violation.min() for result in failed):.6g}.{hint}"
        )
    elif single and (name := _unresolved_variable(model, records[0])):
        checks.warn(
            f"the feasible range of {name} is too small for float32 to resolve; call "
            "jax.config.update('jax_enable_x64', True) first, or shift the variable towards 0"
        )


def _unresolved_variable(model: Model, record: Record) -> str | None:
    space = model.space
    low, high = space.box()
    if sum(model.sizes[1:]) and record.generation >= 10:
        low, high = record.state.feasible_box * np.array([[1], [-1]], low.dtype)
    free = (space.upper > space.lower) & ~space.integer
    coarse = free & (high - low < FEWEST_VALUES * np.spacing(np.maximum(abs(low), abs(high))))
    coarse &= (low != 0) | (high != 0)
    # An equality may pin some variables on purpose.
    unresolved = coarse.any() and (not model.sizes[2] or (coarse == free).all())
    return space.names[coarse.argmax()] if unresolved else None
