"""Telling the user when a run found nothing, or less than it seems."""

import gc

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.tracing import on_mesh, tracing
from mocsa_jax.results.result import Result
from mocsa_jax.run.ledger import Ledger

PATIENCE_FOR_FINITE = 10  # Generations of random points before giving up.
FEWEST_VALUES = 100  # A variable or objective needs about this many floats to spread a front over.
_X64 = "call jax.config.update('jax_enable_x64', True) first"


def check_finite(ledger: Ledger) -> None:
    if not ledger.has_members.all():
        count = ledger.evaluations[ledger.has_members.argmin()]
        raise ValueError(
            f"objectives and constraints were never all finite: each of {count:,} "
            "evaluations failed, or gave NaN or infinity. Check them with problem.evaluate(x), "
            "narrow the bounds to where they are defined, or pass a valid point as `initial`."
        )


def warn_if_past(reached: int, generations: int) -> None:
    if reached > generations:
        checks.warn(
            f"the checkpoint is at generation {reached}, past generations={generations}; "
            "returning its front"
        )


def warn_of_trouble(problem: Problem, ledger: Ledger, results: list[Result]) -> None:
    single = results[0].f.dtype == np.float32
    failed = [result for result in results if not result.feasible]
    if failed:
        seeds = f" for {len(failed)} of {len(results)} seeds" if len(results) > 1 else ""
        hint = " If the feasible region is too small for float32, turn on jax_enable_x64." * single
        checks.warn(
            f"no feasible solution was found{seeds}; x holds the least-violating ones, with a "
            f"summed violation of {min(result.violation.min() for result in failed):.6g}.{hint}"
        )
    elif single and (name := _unresolved_variable(model_of(problem), ledger)):
        checks.warn(
            f"the feasible range of {name} is too small for float32 to resolve; {_X64}, or shift "
            "the variable towards 0"
        )
    elif single and (name := _unresolved_objective(problem, results[0])):
        checks.warn(
            f"{name} changes too little beside its size for float32 to resolve, so the front may "
            f"be incomplete; {_X64}, or take its constant part out"
        )


def _unresolved_objective(problem: Problem, result: Result) -> str | None:
    """An objective whose gains float32 hides. Without a second look in float64, it would pass for
    one that is constant, or in no conflict with the others."""
    model, f = model_of(problem), result.schema.minimized(result.f)
    grain = FEWEST_VALUES * np.spacing(abs(f).max(axis=0)).astype(float)
    coarse = (np.ptp(f, axis=0) < grain) & (f != 0).any(axis=0)
    if not coarse.any():
        return None
    space, centre = model.space, result.flat_x[len(f) // 2].astype(float)
    targets = np.random.default_rng(0).uniform(space.lower, space.upper, (16, 1, space.size))
    x = centre + np.geomspace(1e-3, 1, 4)[:, None] * (targets - centre)
    x = np.vstack([result.flat_x, *map(space.moves.nearest, x)])
    try:
        exact, inequalities, _ = _in_float64(problem, x)
    except Exception:  # The functions are written for float32 alone.
        exact, inequalities, _ = problem.evaluate(space.packing.unflatten(x))
    exact = result.schema.minimized(exact)
    usable = np.isfinite(exact).all(axis=1)
    front, extent = exact[: len(f)], np.ptp(exact[usable], axis=0) if usable.any() else 0 * grain
    noise = 1e-12 * abs(f).max(axis=0)
    # It hardly varies over the box, or the front trades it against one that is resolved.
    hidden = (noise < extent) & (extent < grain)
    if not model.sizes[2]:
        allowed = exact[usable & (inequalities <= 0).all(axis=1)]
        trading = allowed[(allowed > front.min(axis=0) + np.maximum(grain, 1e-9 * extent)).any(1)]
        hidden |= (trading < front[front[:, ~coarse].sum(axis=1).argmin()] - noise).any(axis=0)
    return model.objective_names[(coarse & hidden).argmax()] if (coarse & hidden).any() else None


def _in_float64(problem: Problem, x: np.ndarray) -> list[np.ndarray]:
    """Through a `jit` that is thrown away. While a trace lives, JAX 0.10 hands the float64 form of
    an array that it closes over to float32 traces too, which then fail to compile."""
    model = model_of(problem)
    with jax.enable_x64(), tracing(mesh := model.mesh(problem.args)):
        values = jax.jit(lambda *given: model.as_returned(*given))(on_mesh(x, mesh), problem.args)
    gc.collect()
    return np.split(np.array(values), np.cumsum(model.sizes[:2]), axis=1)


def _unresolved_variable(model: Model, ledger: Ledger) -> str | None:
    space = model.space
    low, high = space.box()
    if sum(model.sizes[1:]) and ledger.generation[0] >= 10:
        low, high = ledger.states.feasible_box[0] * np.array([[1], [-1]], low.dtype)
    free = (space.upper > space.lower) & ~space.integer
    coarse = free & (high - low < FEWEST_VALUES * np.spacing(np.maximum(abs(low), abs(high))))
    coarse &= (low != 0) | (high != 0)
    # An equality may pin some variables on purpose.
    unresolved = coarse.any() and (not model.sizes[2] or (coarse == free).all())
    return space.names[coarse.argmax()] if unresolved else None
