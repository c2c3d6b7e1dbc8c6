"""A search as a `Result`, drawn from everything that it has evaluated."""

import dataclasses

import numpy as np

from mocsa_jax import pareto
from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.model import extras, outputs
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.readings import Failure, Notes
from mocsa_jax.results.front import Front, merged, part_of
from mocsa_jax.results.result import Result
from mocsa_jax.results.rows import Evaluated, Schema
from mocsa_jax.simulators.seed_search import SeedSearch

SETTLED = 150  # With the evaluations of so many full generations, the bank is the most even.


def result_of(search: SeedSearch, reason_if_unfinished: str) -> Result:
    """The result so far. It has the points that are told of an open generation too."""
    model, config = search.setup.model, search.setup.config

    def extras_at(x: np.ndarray) -> dict[str, np.ndarray]:
        return _extras(model, search.log.readings(x), search.log.notes_at(x))

    stop_reason = search.stop_reason or reason_if_unfinished
    of_bank = search.record_with_state().result(model, 0, stop_reason, extras_at)
    evaluated = _evaluated(search, of_bank.schema)
    of_bank = dataclasses.replace(of_bank, evaluated=evaluated, evaluations=search.spent)
    is_short = config.scouts and 0 < len(evaluated) < SETTLED * config.trials
    if not (is_short or search.pending.told.any() or search.novelty.has_earlier):
        return of_bank

    best = merged([of_bank, of_bank.reserve, evaluated])
    front = _without_stragglers(best, search).subset(config.bank_size)
    every_kth = np.arange(0, len(best), 1 + len(best) // config.reserve_size)
    return dataclasses.replace(of_bank, **vars(front), reserve=part_of(best, every_kth))


def _evaluated(search: SeedSearch, schema: Schema) -> Evaluated:
    model = search.setup.model
    x, readings = np.hsplit(search.rows, [search.log.n])
    m, notes = model.sizes.objectives, search.log.notes_at(x)
    causes = np.zeros(len(x), np.uint8)
    for row, note in notes.items():
        causes[row] = list(Failure).index(note.failure)
    return Evaluated(
        schema,
        x,
        readings[:, :m],
        _violation(model, readings, search.setup.config.equality_tolerance),
        extras=_extras(model, readings, notes),
        constraints=readings[:, m : model.sizes.total],
        causes=causes,
    )


def _violation(model: Model, readings: np.ndarray, equality_tolerance: float) -> np.ndarray:
    """(k,) from readings (k, width). It is NaN where a failed point would pass for feasible."""
    f, inequalities, equalities = model.sizes.split(model.as_values(readings))
    excess = np.hstack([inequalities, abs(equalities) - equality_tolerance])
    violation = excess.clip(0).sum(axis=1)
    has_constraints = np.isfinite(excess).all(axis=1)
    has_objectives = np.isfinite(f).all(axis=1)
    return np.where(has_constraints & (has_objectives | (violation > 0)), violation, np.nan)


def _extras(model: Model, readings: np.ndarray, notes: Notes) -> dict[str, np.ndarray]:
    """By name, from readings (k, width) and the notes of those rows."""
    floats = outputs.named(model.extras, readings[:, model.sizes.total :])
    return extras.with_notes(floats, notes, len(readings))


def _without_stragglers(front: Front, search: SeedSearch) -> Front:
    """As in the bank, a far point must not survive on a gain that is next to nothing."""
    if len(front) <= search.setup.config.bank_size:
        return front
    scaled = front.schema.minimized(front.f) / np.asarray(search.state.normalization.spread)
    order = scaled + TRADEOFF_BOUND * scaled.sum(axis=1, keepdims=True)
    return part_of(front, np.sort(pareto.non_dominated(order)))
