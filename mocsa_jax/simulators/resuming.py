"""A black box's part of a checkpoint, and taking in its journal again."""

import json
from collections.abc import Mapping

import numpy as np

from mocsa_jax.model.readings import notes_from_json, notes_to_json
from mocsa_jax.results import storage
from mocsa_jax.simulators.journal import Entry
from mocsa_jax.simulators.open_generation import OpenGeneration, Source
from mocsa_jax.simulators.seed_search import SeedSearch
from mocsa_jax.tracking import stored_form

PREFIX = "campaign{index}."  # Of each seed's own arrays. Like their names, it is of the format.


def to_arrays(searches: list[SeedSearch]) -> dict[str, np.ndarray]:
    """The arrays that any run stores, and those of each search."""
    parts = [stored_form.to_arrays(search.record_with_state()) for search in searches]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for index, search in enumerate(searches):
        prefix = PREFIX.format(index=index)
        arrays |= {prefix + name: array for name, array in _own_arrays(search).items()}
    return arrays


def _own_arrays(search: SeedSearch) -> dict[str, np.ndarray]:
    """A row of `log` and of `pending` is a point, its values and its extras."""
    notes = search.log.notes_at(search.rows[:, : search.log.n])
    return {
        "log": search.log.rows,
        "pending": search.pending.rows,
        "told": search.pending.told,
        "sources": search.pending.sources,
        "age": np.array(search.annealing_age),
        "record": np.stack([search.sources.gains, search.sources.attempts]),
        "strides": search.sources.leaps_that_paid,
        "started": np.array(search.initial_used),
        "given_out": search.pending.given_out,
        "notes": np.frombuffer(json.dumps(notes_to_json(notes)).encode(), np.uint8),
    }


def restore(searches: list[SeedSearch], arrays: Mapping[str, np.ndarray]) -> None:
    """Give new searches their own arrays. Where an early file lacks one, theirs stays."""
    for index, search in enumerate(searches):
        stored = storage.under(PREFIX.format(index=index), arrays)
        own = _own_arrays(search) | stored
        log = search.log
        log.extend(own["log"])
        search.pending = OpenGeneration(log, own["pending"][:, : log.n], own["sources"])
        search.pending.tell(own["pending"][own["told"]])
        # Early releases gave out each generation whole.
        search.pending.given_out[:] = stored.get("given_out", True)
        x, notes = search.rows[:, : log.n], notes_from_json(json.loads(own["notes"].tobytes()))
        log.add_notes(x, notes)
        search.novelty.add_earlier(x[[row for row, note in notes.items() if note.is_earlier]])
        search.annealing_age = float(own["age"])
        search.sources.gains, search.sources.attempts = own["record"]
        search.sources.leaps_that_paid = own["strides"]
        search.initial_used = int(own["started"])


def replay(search: SeedSearch, entries: list[Entry]) -> None:
    """Take in a search's own entries of a journal."""
    n, rows = search.log.n, [search.pending.rows[:0]]
    for entry in entries:
        x = entry.rows[:, :n]
        if entry.is_told:
            search.log.add_notes(x, entry.notes)
            rows.append(entry.rows)
        else:  # Such points are in the checkpoint.
            search.pending.give_out(x[search.pending.has(x)])
    _tell_again(search, np.vstack(rows))


def _tell_again(search: SeedSearch, rows: np.ndarray) -> None:
    """Tell a search the rows (k, n + width), as it asks for them again.

    If it asks for other points, since the call has changed or was asynchronous, the rows take the
    place of those.
    """
    log = search.log
    rows = rows[log.unseen(rows[:, : log.n])]
    while len(rows):
        search.ask()
        is_asked = search.pending.has(rows[:, : log.n])
        search.pending.tell(rows[is_asked])
        rows = rows[~is_asked]
        if len(rows) and not search.pending.is_complete:
            others = OpenGeneration.of_told(log, rows, Source.GIVEN)
            search.pending = search.pending.part(search.pending.told).joined(others)
            search.has_new_points, rows = True, rows[:0]
        if search.pending.is_complete:
            search.close_generation()
    if search.pending.is_complete:  # It was saved between its last point and its end.
        search.close_generation()
