"""What every driver on the host does between chunks: apply the stop rules, and make results.

A run advances in *chunks* of up to LONGEST_CHUNK generations. Between them it reports, saves and
may stop. Where they begin and end has no effect on the result.
"""

import contextlib
import dataclasses
import math
import operator
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mocsa_jax.call import Call
from mocsa_jax.config import Stop
from mocsa_jax.model.evaluation import report_at
from mocsa_jax.model.noise import (
    ENOUGH_DRAWS,
    FEWEST_REPORT_DRAWS,
    MOST_REPORT_DRAWS,
    REPORT_SHARE,
    misfit,
)
from mocsa_jax.results.front import Front, Schema, best_of, part_of, sorted_part_of
from mocsa_jax.results.result import Result
from mocsa_jax.solvers.protocol import Progress, Solver
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import RunRecord, State, blank_info, final_members
from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import PyTree, rows_of, with_rows

CHUNK_SECONDS = 1.0  # A slow problem gets shorter chunks, so that the run stays responsive.
REPORT_ROWS_STEP = 10  # A front is filled up to a multiple of it, so a batch compiles few shapes.


class Lookups(NamedTuple):
    """What a result needs beside a state. The functions take points x (k, n).

    Attributes:
        extras_at: gives them by name.
        constraints_at: gives (k, c), for the points of a checkpoint that was stored without them.
    """

    schema: Schema
    extras_at: Callable[[np.ndarray], dict[str, np.ndarray]]
    constraints_at: Callable[[np.ndarray], np.ndarray]


class Extent(NamedTuple):
    """How far a run has come, of the most that it can go, in generations or in evaluations."""

    done: int
    total: int
    unit: str


def blank_record(solver: Solver, seeds: list[int]) -> RunRecord:
    """The record of a run that has not begun."""
    return RunRecord.blank(solver.start(), blank_info(solver.model, solver.config, 0), seeds)


def stop_reasons(
    record: RunRecord, stop: Stop, last_generation: int, next_cost: np.ndarray | int = 1
) -> np.ndarray:
    """(S,) why each seed is finished, or "". Going on would take `next_cost` (S,) evaluations.

    These are the rules that each seed meets on its own. The time is kept by the run's loop.
    """
    fired = {
        "generations": record.generation >= last_generation,
        "evaluations": record.evaluations + next_cost > (stop.evaluations or np.inf),
        "converged": record.checked_gain < (stop.tolerance or -np.inf),
    }
    has_fired = np.array([*fired.values(), np.ones(len(record.seeds), bool)])
    return np.array([*fired, ""])[has_fired.argmax(axis=0)]


def generations_until_check(
    record: RunRecord, running: np.ndarray, stop: Stop, last_generation: int, dearest: int
) -> int:
    """How many generations of at most `dearest` evaluations can pass before a rule could fire."""
    generation = int(record.generation[running[0]])
    count = last_generation - generation
    if stop.evaluations is not None:
        spent = int(record.evaluations[running].max())
        count = min(count, max((stop.evaluations - spent) // dearest, 1))
    if stop.tolerance is not None:
        count = min(count, stop.patience - generation % stop.patience)
    return count


def convergence_check_is_due(stop: Stop, generation: int) -> bool:
    """Whether `check_convergence` must follow this generation."""
    return stop.tolerance is not None and generation % stop.patience == 0


def check_convergence(
    solver: Solver,
    stop: Stop,
    record: RunRecord,
    running: np.ndarray,
    banks: np.ndarray,
    reserves: np.ndarray,
    schedules: PyTree = None,
) -> RunRecord:
    """Note the gain of the `running` seeds, from the scores of their banks and reserves."""
    accepted = np.asarray(record.history.accepted)[running, record.generation[running]]
    scores = (each.astype(float) for each in (record.checked_scores[running], banks, reserves))
    since = record.generation[running] - stop.patience
    gains = [
        solver.gain(Progress(*seen), jax.tree.map(operator.itemgetter(seed), schedules))
        for seed, *seen in zip(running, *scores, accepted, since, strict=True)
    ]
    return dataclasses.replace(
        record,
        checked_scores=with_rows(record.checked_scores, running, banks),
        checked_gain=with_rows(record.checked_gain, running, np.array(gains)),
    )


def result_of_seed(
    solver: Solver, record: RunRecord, index: int, stop_reason: str, lookups: Lookups
) -> Result:
    """What the user gets of one seed."""
    model, state = solver.model, rows_of(record.states, index)
    sizes = tuple(model.stated_values(state.scales[None])[0].tolist())
    lookups = lookups._replace(schema=lookups.schema._replace(typical_sizes=sizes))
    members, on_front = final_members(model, state)
    if model.noisy:  # Those that only seem dominated stay.
        front = best_of(_as_front(solver, state, members, members.has_values, lookups))
    else:
        front = _as_front(solver, state, members, on_front, lookups)
        front = sorted_part_of(front, np.ones(len(front), bool))
    history = record.history_of(index, model.draws)
    return Result(
        **vars(front),
        seed=record.seeds[index],
        generations=max(int(record.generation[index]), 0),
        evaluations=int(record.evaluations[index]) * model.draws,
        gradient_evaluations=int(history["gradient_evaluations"].max(initial=0)),
        stop_reason=stop_reason,
        history={name: rows[1:] for name, rows in history.items()},
        reserve=_as_front(solver, state, state.reserve, state.reserve.has_values, lookups),
    )


def _as_front(
    solver: Solver, state: State, solutions: Solutions, among: Array, lookups: Lookups
) -> Front:
    """The `solutions` of that state that are `among` (k,) those wanted, in their order."""
    model = solver.model
    own: PyTree = rows_of(solutions, among)  # In NumPy, though their fields are typed for JAX.
    constraints = own.constraints
    if constraints is not None and np.isnan(constraints).any():
        constraints = lookups.constraints_at(own.x)
    f, errors = lookups.schema.minimized(own.f), None
    if model.noisy:  # Only the report at the end spends draws on the extras.
        extras = {name: np.full((len(f), *shape), np.nan) for name, shape in model.extras}
        errors = np.full_like(f, solver.standard_errors(state))
    else:
        extras = lookups.extras_at(own.x) if model.extras else {}
    known = {"extras": extras, "standard_error": errors, "flat_constraints": constraints}
    return Front(lookups.schema, own.x, f, own.violation, **known)


class Reported(NamedTuple):
    """A noisy result with values estimated anew.

    Attributes:
        failed_share: of those draws, which gave NaN.
        misfit: (m,) in ranges, by how much they differ from the search's own values.
    """

    result: Result
    failed_share: float
    misfit: np.ndarray


def with_fresh_values(call: Call, solver: Solver, index: int, result: Result) -> Reported:
    """No point is dropped for its objectives."""
    planned, m = solver.model, result.f.shape[1]
    model = dataclasses.replace(call.model, width=planned.width, widest_call=planned.widest_call)
    if not len(result):
        return Reported(result, 0, np.zeros(m))
    config, size = solver.config, len(result)
    rows = min(REPORT_ROWS_STEP * math.ceil(size / REPORT_ROWS_STEP), config.capacity)
    draws = _report_draws(result.evaluations, call.stop.evaluations, rows)
    x = np.resize(result.flat_x, (rows, result.flat_x.shape[1]))
    found = report_at(model, call.args_of_run(index), x, result.seed, result.generations, draws)
    found = jax.tree.map(lambda array: array[:size], found)
    if model.sizes.equalities:
        assert result.flat_constraints is not None
        misses = abs(result.flat_constraints[:, -model.sizes.equalities :])
        excess = np.maximum(misses - config.equality_tolerance, 0).sum(axis=1)
        found = found._replace(violation=found.violation + excess)

    fresh = dataclasses.replace(
        result,
        f=result.schema.minimized(found.f),
        violation=found.violation,
        standard_error=found.standard_error[:, :m],
        extras=found.extras,
        flat_constraints=None if result.flat_constraints is None else found.constraints,
    )
    front = sorted_part_of(fresh, pareto.least_violating(found.f, found.violation))
    reported = dataclasses.replace(
        result,
        **vars(front),
        evaluations=result.evaluations + draws * rows,
        reserve=part_of(front, np.arange(0)),
    )
    differs = misfit(result.schema.minimized(result.f), found.f, model.is_objective[:m])
    ranges = pareto.ranges(found.f, np.isfinite(found.f).all(axis=1))
    return Reported(reported, float(found.left_out.mean() / draws), differs / ranges)


def _report_draws(spent: int, budget: int | None, points: int) -> int:
    """For each of so many `points`, after a search that has `spent` so many evaluations."""
    wanted = max(int(REPORT_SHARE / (1 - REPORT_SHARE) * spent / points), ENOUGH_DRAWS)
    wanted = min(wanted, MOST_REPORT_DRAWS)
    if budget is None:
        return wanted
    return max(min(wanted, (budget - spent) // points), FEWEST_REPORT_DRAWS)


@dataclasses.dataclass
class CtrlC:
    """Whether it has been pressed."""

    pressed: bool = False


@contextlib.contextmanager
def noting_ctrl_c(*, only_once: bool = False) -> Iterator[CtrlC]:
    """Note Ctrl-C and raise nothing. If `only_once`, a second press raises as usual.

    A handler of the user's own is left in place, and other threads never get the signal.
    """
    ctrl_c, usual = CtrlC(), signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not usual:
        yield ctrl_c
        return

    def note(*_: object) -> None:
        ctrl_c.pressed = True
        if only_once:
            signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield ctrl_c
    finally:
        signal.signal(signal.SIGINT, usual)


@contextlib.contextmanager
def postponing_ctrl_c() -> Iterator[None]:
    """Raise a Ctrl-C only once the work inside is whole."""
    with noting_ctrl_c() as ctrl_c:
        yield
    if ctrl_c.pressed:
        raise KeyboardInterrupt
