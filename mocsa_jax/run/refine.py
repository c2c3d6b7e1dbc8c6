"""`refine`: from a front to exact solutions with their prices, or the reason why there are none."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.drivers.refining.programs import Assessment, Programs
from mocsa_jax.drivers.refining.searches import Designs, Refiner
from mocsa_jax.model import goals
from mocsa_jax.model.evaluation import Model, extras_at
from mocsa_jax.model.goals import PerObjective
from mocsa_jax.model.outputs import entry_names
from mocsa_jax.model.problem import Problem, model_of, take_apart
from mocsa_jax.results.front import Front, Schema, best_of, part_of
from mocsa_jax.results.picking import CONVERGED
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, rows_of, working_dtype
from mocsa_jax.tools.jax_modes import is_under_transformation, own_work, refuse_disabled_jit

# A front is of another problem if its values are further than this from the problem's, in their
# sizes. A solver inside a function rounds about so differently in another program.
MISMATCH = 2e-4
ROUNDINGS = 100  # By so many the same sums may differ in another order.
MOST_NAMED = 5  # Rows or constraints in a warning.


@own_work()
def refine(problem: Problem, front: Front, *, limits: PerObjective | None = None) -> Result:
    """The front with each solution minimized until it converges, and with its prices.

    No objective gets worse, and discrete variables stay as they are. The result has `tradeoffs`
    (k, m), `multipliers` and `optimality` (k,).

    Args:
        front: one of this problem: a result, a loaded one, a subset, or a merged batch.
        limits: the worst acceptable value of each objective, as a list (None for no limit) or a
            dict by name. The result then holds the solutions inside them, and also those that lie
            exactly on each. For a limit that falls in a gap, it holds both edges of that gap.
    """
    _check_call(problem, front)
    (args, own_limits), stated = take_apart(problem)
    model = dataclasses.replace(stated, has_limits=False)
    given = goals.checked_limits(limits, model.objective_names, model.maximize)
    caps = _tightest(model, own_limits, given)
    schema = Schema.of(model, caps if np.isfinite(caps).any() else None)
    schema = schema._replace(typical_sizes=front.schema.typical_sizes)

    units_of = schema.units_of(front.f)
    refiner = Refiner(
        Programs(model, args, len(front)),
        units_at=lambda f: units_of(schema.minimized(f)),
        tolerance=_equality_tolerance(model, front),
    )
    designs, found = refiner.improved(*_starts(refiner, front))
    if np.isfinite(caps).any():
        aims = np.flatnonzero(np.isfinite(_tightest(model, given)))
        designs = _limited(refiner, schema, designs, caps.astype(working_dtype()), aims)
        found = refiner.assess(designs)

    refined = _priced(refiner, schema, args, designs, found)
    _warn_of_doubts(refined, model, found.repeats)
    return _as_result(refined, front, refiner.programs.evaluations)


# --- What can be refined.


def _check_call(problem: Problem, front: Front) -> None:
    checks.instance("problem", problem, Problem)
    if is_under_transformation():
        raise TypeError("refine cannot run under jit, vmap or grad; call it outside")
    refuse_disabled_jit("refine")
    model = model_of(problem)
    if cause := _why_not_smooth(model):
        raise ValueError(
            f"refine follows exact gradients, so it cannot take {cause}. To zoom in on a part of "
            "the front, search again with limits: minimize(problem.with_limits(...), "
            "initial=front.x)"
        )
    if not isinstance(front, Front):
        remedy = "batch.merge()" if isinstance(front, Batch) else "what minimize returns"
        raise TypeError(
            f"front must be a result or a front of one, got {type(front).__name__}; pass {remedy}"
        )
    if not len(front):
        raise ValueError("front holds no solution to refine")
    _check_shapes(model, front)


def _why_not_smooth(model: Model) -> str | None:
    if model.is_black_box:
        return "a black box"
    if model.noisy:
        return "a noisy problem"
    if not model.differentiable:
        return "a problem with gradients='none'"
    return "a problem with no real variables" if model.space.all_discrete else None


def _of_another_problem(difference: str) -> ValueError:
    return ValueError(
        f"front is of another problem: {difference}. Pass the problem and the args that it was "
        "found with, or first search this one with minimize(problem, initial=front.x)"
    )


def _check_shapes(model: Model, front: Front) -> None:
    counts = {
        "variables": (front.flat_x.shape[1], model.space.size),
        "objectives": (front.f.shape[1], model.sizes.objectives),
    }
    if front.schema.typical_sizes or front.flat_constraints is not None:  # Early files have none.
        theirs = len(entry_names(front.schema.constraints))
        counts["constraints"] = theirs, model.stated_sizes.constraints
    for name, (theirs, ours) in counts.items():
        if theirs != ours:
            raise _of_another_problem(f"it has {theirs} {name}, and this one has {ours}")
    if front.schema.maximize != model.maximize:
        raise _of_another_problem(
            f"it has maximize={list(front.schema.maximize)}, not {list(model.maximize)}"
        )
    is_outside = model.space.is_outside(front.flat_x).any(axis=0)
    if is_outside.any():
        name = model.space.names[is_outside.argmax()]
        raise _of_another_problem(f"its {name} lies outside this one's bounds")


def _starts(refiner: Refiner, front: Front) -> tuple[Designs, Assessment[np.ndarray]]:
    """The front's solutions, once the problem is seen to give them the same values."""
    model, m = refiner.programs.model, front.f.shape[1]
    x = np.clip(front.flat_x.astype(working_dtype()), *model.space.box())
    units = refiner.units_at(front.schema.minimized(front.f))
    found = refiner.programs.assess(x, units)
    stored = _stored_values(model, front, found.values)
    sizes = found.sizes + np.pad(units, ((0, 0), (0, model.sizes.constraints)))
    _check_values(model, stored, found.values, sizes)

    # It is the stored values that must not get worse, however this program happens to round.
    is_same = abs(found.values - stored) <= ROUNDINGS * np.finfo(x.dtype).eps * sizes
    values = np.where(is_same & (front.f.dtype == x.dtype), stored, found.values).astype(x.dtype)
    violation = model.excess(values, refiner.tolerance).sum(axis=1)
    is_feasible = (violation == 0) & (front.violation == 0)
    return Designs(x, values[:, :m], values[:, m:], is_feasible), found


def _stored_values(model: Model, front: Front, values: np.ndarray) -> np.ndarray:
    """(k, r) as the front has them. Of the problem's `values` (k, r), an early file has only f."""
    constraints = front.flat_constraints
    if constraints is None:
        _, inequalities, equalities = model.sizes.split(values)
        most = np.where(front.violation == 0, 0, np.inf)[:, None]
        constraints = np.hstack([np.minimum(inequalities, most), equalities])
    return np.hstack([front.schema.minimized(front.f), constraints])


def _check_values(model: Model, stored: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> None:
    """All are (k, r)."""
    agrees = abs(values - stored) <= MISMATCH * sizes
    if not agrees.all():
        row, column = np.argwhere(~agrees)[0]
        name = [*model.objective_names, *entry_names(model.constraints)][column]
        theirs, ours = (each[row, column] * model.signs[column] for each in (stored, values))
        raise _of_another_problem(f"row {row} has {theirs:.6g} for {name}, not {ours:.6g}")


def _equality_tolerance(model: Model, front: Front) -> float:
    """The usual one, or a wider one that the front shows its run to have had."""
    if front.flat_constraints is None:
        return Config.equality_tolerance
    equalities = front.flat_constraints[front.violation == 0, model.sizes.inequalities :]
    return float(abs(equalities).max(initial=Config.equality_tolerance))


# --- Limits.


def _tightest(model: Model, *limits: goals.Limits) -> np.ndarray:
    """(m,) of all these `Limited.limits`; infinite for none."""
    given = [np.asarray(each, float) for each in limits if each is not None]
    return np.min([np.full(model.sizes.objectives, np.inf), *given], axis=0)


def _limited(
    refiner: Refiner, schema: Schema, designs: Designs, limits: np.ndarray, aims: np.ndarray
) -> Designs:
    """Those within the `limits` (m,), with the solutions at those of the objectives `aims` (j,)."""
    if not designs.is_feasible.any():
        raise ValueError("no solution meets the limits, since none meets the constraints")
    designs = designs.front()
    if not designs.within(limits).any():
        designs = refiner.with_ends(designs, np.flatnonzero(np.isfinite(limits)))
    designs = refiner.with_limits_met(designs, limits, aims)
    if not designs.within(limits).any():
        raise ValueError(_why_unmet(schema, designs, limits))

    inside = rows_of(designs, designs.within(limits))
    kept = inside
    for aim in aims:
        edge = refiner.far_edge(designs, limits, aim)
        kept = kept.joined(edge)
        if (edge.f[:, aim] > limits[aim]).any():
            _warn_of_gap(schema, aim, inside.f.max(axis=0), edge.f[0])
    return kept


def _warn_of_gap(schema: Schema, aim: int, near: np.ndarray, far: np.ndarray) -> None:
    """In the objective `aim`, between these minimized objectives (m,)."""
    start, end = schema.minimized(np.stack([near, far]))[:, aim]
    checks.warn(
        f"the limit {schema.limit_in_words(aim)} falls in a gap of the front, from {start:.6g} to "
        f"{end:.6g}. The result holds the solutions at both edges, and pick passes over the one "
        "beyond the limit"
    )


def _why_unmet(schema: Schema, designs: Designs, limits: np.ndarray) -> str:
    columns, best = np.flatnonzero(np.isfinite(limits)).tolist(), designs.f.min(axis=0)
    rules = " and ".join(schema.limit_in_words(column) for column in columns)
    reached = " and ".join(
        f"{schema.minimized(best)[column]:.6g} for {schema.objective_names[column]}"
        for column in columns
    )
    apart = ", but not together" if (best <= limits).all() else ""
    return f"no solution meets {rules}; the best that was reached is {reached}{apart}"


# --- The result.


def _priced(
    refiner: Refiner, schema: Schema, args: PyTree, designs: Designs, found: Assessment[np.ndarray]
) -> Front:
    """The front of the designs. What was `found` of them is turned into the user's units."""
    model, dtype = refiner.programs.model, designs.f.dtype
    weights = found.weights / refiner.units_at(designs.f)
    total = weights.sum(axis=1, keepdims=True)
    values = np.hstack([designs.f, designs.constraints])
    points = Front(
        schema,
        designs.x,
        schema.minimized(designs.f),
        model.excess(values, refiner.tolerance).sum(axis=1),
        extras=extras_at(model, args, designs.x) if model.extras else {},
        flat_constraints=designs.constraints if model.sizes.constraints else None,
        tradeoffs=(weights / total).astype(dtype),
        flat_multipliers=(found.multipliers / total).astype(dtype),
        optimality=np.where(designs.is_feasible & found.has_slopes, found.residual, np.inf),
    )
    return best_of(points)


def _warn_of_doubts(front: Front, model: Model, repeats: np.ndarray) -> None:
    """`repeats` (k, c) are as in `Assessment`."""
    assert front.optimality is not None
    doubtful = np.flatnonzero(~(front.optimality <= CONVERGED))
    if not front.feasible:
        checks.warn(
            f"refine found no feasible solution; the least violation is {front.violation.min():.6g}"
        )
    elif len(doubtful):
        checks.warn(
            f"{len(doubtful)} of {len(front)} solutions have an optimality above {CONVERGED}, so "
            f"do not trust their prices; their rows are {_in_brief(doubtful.tolist())}. They may "
            "lie on a kink of abs, max or a norm: state that as a variable with inequalities. If "
            "the functions are smooth, refine again, with jax_enable_x64 if need be"
        )
    if repeats.any():
        names = np.array(entry_names(model.constraints))[repeats.any(axis=0)]
        checks.warn(
            f"at {repeats.any(axis=1).sum()} solution(s) the multipliers are not unique, since "
            f"{_in_brief(names.tolist())} only repeat(s) other active constraints or bounds there. "
            "Those share their price, and loosening one of them alone may gain nothing"
        )


def _in_brief(items: Sequence[object]) -> str:
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return ", ".join(map(str, items[:MOST_NAMED])) + more


def _as_result(refined: Front, origin: Front, evaluations: int) -> Result:
    """With the account of the run that the `origin` is the result of, if it is one."""
    return Result(
        **vars(refined),
        seed=getattr(origin, "seed", 0),
        generations=getattr(origin, "generations", 0),
        evaluations=getattr(origin, "evaluations", 0) + evaluations,
        gradient_evaluations=getattr(origin, "gradient_evaluations", 0) + evaluations,
        stop_reason="refined",
        history=getattr(origin, "history", {}),
        reserve=part_of(refined, np.arange(0)),
    )
