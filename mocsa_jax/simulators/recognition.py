"""Recognizing the black box that a checkpoint was made with, by evaluating it again."""

import numpy as np

from mocsa_jax.model.evaluator import Evaluator
from mocsa_jax.simulators.journal import Entry
from mocsa_jax.simulators.seed_search import SeedSearch
from mocsa_jax.tracking import fingerprint
from mocsa_jax.tracking.checkpoint import Checkpoint

ROWS_TO_RECOGNIZE = 100  # Of the log and of the journal: enough to hold some that did not fail.


def refuse_another_function(
    checkpoint: Checkpoint, first: SeedSearch, entries: list[Entry], evaluator: Evaluator
) -> None:
    """It goes by the `first` seed and its `entries` of the journal: others may have other data."""
    model = first.setup.model
    n, r = model.space.size, model.sizes.total
    if "functions" in checkpoint.probes:  # From a release that kept no log.
        steady = checkpoint.probes.get("steady", True)
        x = fingerprint.probed_points(model.space)
        values = np.where(steady, checkpoint.probes["functions"], np.nan)
    else:
        x, values, _ = np.hsplit(_own_evaluations(first, entries), [n, n + r])
        has_values = np.isfinite(values[:, : model.sizes.objectives]).any(axis=1)
        x, values = x[has_values], values[has_values]

    def values_at(point: np.ndarray) -> np.ndarray:
        return evaluator.readings(point, takes_samples=True)[0, :r]

    if fingerprint.black_box_has_changed(values_at, x, values):
        checkpoint.refuse("its functions gave other values")


def _own_evaluations(first: SeedSearch, entries: list[Entry]) -> np.ndarray:
    """Some rows (k, n + width). Earlier evaluations may have been rounded, and do not count."""
    rows = first.rows
    notes = first.log.notes_at(rows[:, : first.log.n])
    is_own = np.ones(len(rows), bool)
    is_own[[row for row, note in notes.items() if note.is_earlier]] = False
    told = [entry.rows for entry in entries if entry.seed_index == 0 and entry.is_told]
    return np.vstack([rows[np.flatnonzero(is_own)[:ROWS_TO_RECOGNIZE]], *told[:ROWS_TO_RECOGNIZE]])
