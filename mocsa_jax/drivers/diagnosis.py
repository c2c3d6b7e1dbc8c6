"""Telling the user when a run found nothing, nothing feasible, no end, no logarithm, or NaN."""

import gc
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from mocsa_jax.call import Call
from mocsa_jax.model import outputs
from mocsa_jax.model.data import USE_X64
from mocsa_jax.model.evaluation import Model, call_on_rows
from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.model.kinds.unbounded import FARTHEST
from mocsa_jax.model.problem import Problem, model_of, traced_args
from mocsa_jax.model.space import Space
from mocsa_jax.results.result import Result
from mocsa_jax.state.state import RunRecord, State
from mocsa_jax.storage.checkpoints import LOOSE
from mocsa_jax.tools import checks
from mocsa_jax.tools.compression import RESOLUTION
from mocsa_jax.tools.jax_modes import is_traced

PATIENCE_FOR_FINITE = 10  # Generations without progress, before giving up.
FAR = FARTHEST / 2  # In scales from the start. Not every search gets quite to the limit.
HUGE = 1e18  # Beyond it the squares of gradients overflow float32, so a search may stop there.
MOST_NAMED = 5  # Constraints in a warning.
UNRESOLVED = 0.1  # In ranges. With errors so large, a front has only about five distinct levels.


def give_up_if_never_finite(record: RunRecord) -> None:
    """Raise once a seed has looked long enough for a first point with finite values."""
    for seed in np.flatnonzero((record.generation >= PATIENCE_FOR_FINITE) & ~record.has_members):
        end = record.generation[seed] + 1
        lately = np.asarray(record.history.accepted)[seed, end - PATIENCE_FOR_FINITE : end]
        if not lately.any():  # Else the constraints are still leading it somewhere.
            _raise_never_finite(int(record.evaluations[seed]))


def check_results(call: Call, results: list[Result]) -> None:
    """At the end of a run, raise if a seed has no solution, and warn if it has none feasible."""
    for result in results:
        if not len(result):
            _raise_never_finite(result.evaluations)
    warn_if_infeasible(call, results)
    warn_if_not_positive(results)


def warn_if_infeasible(call: Call, results: list[Result]) -> None:
    """It names what fails at the solution that comes nearest."""
    infeasible = [result for result in results if not result.feasible]
    if not infeasible:
        return
    seeds = f" for {len(infeasible)} of {len(results)} seeds" if len(results) > 1 else ""
    nearest = min(infeasible, key=lambda result: result.violation.min())
    failures = _failures(call, nearest)
    if len(failures) > MOST_NAMED:
        failures[MOST_NAMED:] = [f"{len(failures) - MOST_NAMED} more fail too"]
    message = (
        f"no feasible solution was found{seeds}; x holds the least-violating ones, with a "
        f"summed violation of {nearest.violation.min():.6g}: {', '.join(failures)}."
    )
    if results[0].f.dtype == np.float32:
        message += " If the feasible region is too small for float32, turn on jax_enable_x64."
    checks.warn(message)


def _failures(call: Call, result: Result) -> list[str]:
    """In words, each limit and each name of a constraint that its least-violating row breaks."""
    row, schema, found = result.violation.argmin(), result.schema, []
    for column, limit in enumerate(schema.limits):
        value, is_floor = result.f[row, column], schema.maximize[column]
        if limit is not None and (excess := limit - value if is_floor else value - limit) > 0:
            found.append(f"the limit {schema.limit_in_words(column)} fails by {excess:.6g}")
    if result.flat_constraints is None:
        return found

    values, p = result.flat_constraints[row], call.model.stated_sizes.inequalities
    allowed = np.where(np.arange(len(values)) < p, 0, call.config.equality_tolerance)
    misses = np.append(values[:p], abs(values[p:]))
    by_name = outputs.named(schema.constraints, np.where(misses > allowed, misses, 0)[None])
    for name, (entries,) in by_name.items():
        if broken := np.count_nonzero(entries):
            worst = name + subscripts(entries.shape)[entries.argmax()]
            others = f" (and {broken - 1} more of {name})" if broken > 1 else ""
            found.append(f"{worst} fails by {entries.max():.6g}{others}")
    return found


def check_first_bank(model: Model, state: State) -> None:
    """Refuse a problem for what the first bank shows. The state may be that of many seeds."""
    members = state.bank.members
    if any(model.logarithmic):
        refuse_negative_logarithms(model, members.f, members.penalty == 0, state.scales)


def refuse_negative_logarithms(model: Model, f: Array, among: Array, scales: Array) -> None:
    """Of the minimized f (..., k, m) that are `among` (..., k), with typical sizes (..., r)."""
    if not any(model.logarithmic) or is_traced((f, scales)):
        return
    signed = np.where(model.maximize, -1, 1) * np.asarray(f)
    signed = np.where(np.asarray(among)[..., None], signed, 0)
    for column in np.flatnonzero(model.logarithmic):
        least = signed[..., column].min(axis=-1)
        if (least < -RESOLUTION * np.asarray(scales)[..., column]).any():
            raise ValueError(
                f"{model.objective_names[column]} is in log_objectives, so it must be positive, "
                f"but it reaches {least.min():.6g}. Leave it out, or shift it; a search copes with "
                "many decades of either sign by itself"
            )


def warn_if_not_positive(results: list[Result]) -> None:
    """One warning for all `log_objectives` that have no logarithm on some front."""
    schema = results[0].schema
    if not any(schema.logarithmic):
        return
    least = np.min([result.f.min(axis=0) for result in results], axis=0)
    columns = np.flatnonzero(np.array(schema.logarithmic) & (least <= 0))
    if len(columns):
        found = " and ".join(f"{schema.objective_names[i]} reaches {least[i]:.3g}" for i in columns)
        checks.warn(
            f"{found}, which has no logarithm, as can happen by rounding near an optimum. It stays "
            "on the front, below all positive values of log_objectives."
        )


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


def warn_of_failed_draws(share: float) -> None:
    """Warn if any `share` of the draws on a noisy front gave NaN."""
    if share > 0:
        checks.warn(
            f"{100 * share:.2g}% of the draws on the front gave NaN, as a minibatch that divides 0 "
            "by 0 does. They are left out of the means, which is right only if they fail by chance"
        )


def warn_if_unresolved(names: tuple[str, ...], misfits: np.ndarray) -> None:
    """From the `misfits` (S, m) of each seed's noisy front, which needs a range to judge by."""
    is_unresolved = (misfits > UNRESOLVED).any(axis=1)
    if len(names) == 1 or not is_unresolved.any():
        return
    seeds = f" for {is_unresolved.sum()} of {len(misfits)} seeds" if len(misfits) > 1 else ""
    worst = misfits.max(axis=0)
    checks.warn(
        f"the front is not resolved{seeds}: on fresh keys, {names[worst.argmax()]} differs from "
        f"what the search saw by {worst.max():.0%} of its range, so better points may have been "
        "missed. Allow more evaluations or generations, or average more draws inside your function"
    )


def warn_if_repeats_differ(x: np.ndarray, values: np.ndarray) -> None:
    """Among the earlier evaluations of a black box, with the `values` (k, r) at x (k, n)."""
    has_values = np.isfinite(values).all(axis=1)
    x, values = x[has_values], values[has_values]
    _, first, group = np.unique(x, axis=0, return_index=True, return_inverse=True)
    if (abs(values - values[first[group]]) > LOOSE * abs(values).max(axis=0, initial=0)).any():
        warn_of_noisy_black_box("in evaluated")


def warn_of_noisy_black_box(occasion: str) -> None:
    """It has given other values for one point, on this `occasion`."""
    checks.warn(
        f"the function gave different values for the same point {occasion}, so it is noisy. The "
        "search keeps the lucky evaluations, and the front's values are too good. Fix its seed or "
        "average several runs inside it, and evaluate the solutions that you pick again"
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


# --- Telling the user when float32 was too coarse for a JAX problem's front.

FEWEST_VALUES = 100  # A variable or objective needs about this many floats to spread a front over.
SETTLED_FROM = 10  # The generation from which the feasible points so far show the feasible range.
# The look around a front goes these shares of the way to each of DIRECTIONS random points.
DIRECTIONS = 16
DISTANCES = np.geomspace(1e-3, 1, 4)
FLOAT64_NOISE = 1e-12  # Of a value's size, after some thousand operations.
LEAST_CHANGE = 1e-9  # Of an objective's extent. A smaller rise is no trade against another.


def warn_if_too_coarse(problem: Problem, record: RunRecord, results: list[Result]) -> None:
    """Look at the first seed's front, unless the run has warned of something worse."""
    if model_of(problem).noisy:  # Its values are not known that well anyway.
        return
    if results[0].f.dtype != np.float32 or not all(result.feasible for result in results):
        return
    if name := unresolved_variable(model_of(problem), record):
        checks.warn(
            f"the feasible range of {name} is too small for float32 to resolve; {USE_X64}, or "
            "shift the variable towards 0"
        )
    elif name := unresolved_objective(problem, results[0]):
        checks.warn(
            f"{name} changes too little beside its size for float32 to resolve, so the front may "
            f"be incomplete; {USE_X64}, or take its constant part out"
        )


def unresolved_variable(model: Model, record: RunRecord) -> str | None:
    """The name of a real variable whose feasible range holds too few floats, if there is one."""
    space = model.space
    low, high = space.box()
    if model.sizes.constraints and record.generation[0] >= SETTLED_FROM:
        low, negated_high = np.asarray(record.states.feasible_box[0])
        high = -negated_high
    free = (space.upper > space.lower) & ~space.integer
    coarse = free & (high - low < FEWEST_VALUES * np.spacing(np.maximum(abs(low), abs(high))))
    coarse &= (low != 0) | (high != 0)
    may_be_pinned = model.sizes.equalities > 0 and (coarse != free).any()  # On purpose.
    return space.names[coarse.argmax()] if coarse.any() and not may_be_pinned else None


def unresolved_objective(problem: Problem, result: Result) -> str | None:
    """The name of an objective whose gains float32 hides, if there is one.

    Without a second look in float64, it would pass for one that is constant, or in no conflict
    with the others.
    """
    model, f = model_of(problem), result.schema.minimized(result.f)
    resolution = FEWEST_VALUES * np.spacing(abs(f).max(axis=0)).astype(float)
    coarse = (np.ptp(f, axis=0) < resolution) & (f != 0).any(axis=0)
    if not coarse.any():
        return None

    x = np.vstack([result.flat_x, _points_around(model.space, result.flat_x[len(f) // 2])])
    exact, inequalities = _in_float64(problem, x)
    exact = result.schema.minimized(exact)
    finite = np.isfinite(exact).all(axis=1)
    extent = np.ptp(exact[finite], axis=0) if finite.any() else np.zeros_like(resolution)
    noise = FLOAT64_NOISE * abs(f).max(axis=0)
    hidden = (noise < extent) & (extent < resolution)  # It hardly varies over the whole box.
    if not model.sizes.equalities:  # No point around the front would meet one.
        feasible = exact[finite & (inequalities <= 0).all(axis=1)]
        least_rise = np.maximum(resolution, LEAST_CHANGE * extent)
        hidden |= _is_traded(exact[: len(f)], feasible, coarse, least_rise, noise, resolution)
    return model.objective_names[(coarse & hidden).argmax()] if (coarse & hidden).any() else None


def _is_traded(
    front: np.ndarray,
    others: np.ndarray,
    coarse: np.ndarray,
    least_rise: np.ndarray,
    noise: np.ndarray,
    resolution: np.ndarray,
) -> np.ndarray:
    """(m,) whether any of `others` (j, m) gains in an objective, at a clear loss in another.

    A gain above the `resolution` (m,) is not hidden: the run was only too short to find it.
    """
    best_in_resolved = front[front[:, ~coarse].sum(axis=1).argmin()]
    losing = others[(others > front.min(axis=0) + least_rise).any(axis=1)]
    gains = best_in_resolved - losing
    return ((noise < gains) & (gains < resolution)).any(axis=0)


def _points_around(space: Space, centre: np.ndarray) -> np.ndarray:
    """(k, n) fixed points at all distances from `centre` (n,)."""
    targets = np.random.default_rng(0).uniform(space.lower, space.upper, (DIRECTIONS, space.size))
    x = centre + DISTANCES[:, None] * (targets[:, None] - centre)
    return space.moves.nearest(x.reshape(-1, space.size))


def _in_float64(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objectives (k, m) and inequalities (k, p) at x (k, n), in float64 if they can be."""
    model, args = model_of(problem), traced_args(problem)
    try:
        with jax.enable_x64():
            objectives, inequalities, _ = call_on_rows(model, args, x, keep_trace=False)
    except Exception:  # The functions are written for float32 alone.
        objectives, inequalities, _ = call_on_rows(model, args, x)
    # While a trace lives, JAX 0.10 hands the float64 form of an array that it closes over to
    # float32 traces too, which then fail to compile.
    gc.collect()
    return objectives, inequalities
