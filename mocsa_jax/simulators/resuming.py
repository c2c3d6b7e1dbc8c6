"""A black box's part of a checkpoint, and taking in its journal again."""

from collections.abc import Mapping

import numpy as np

from mocsa_jax.results import storage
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
    return {
        "log": search.log.rows,
        "pending": search.pending.rows,
        "told": search.pending.told,
        "sources": search.pending.sources,
        "age": np.array(search.annealing_age),
        "record": np.stack([search.sources.gains, search.sources.attempts]),
        "strides": search.sources.leaps_that_paid,
        "started": np.array(search.initial_used),
    }


def restore(searches: list[SeedSearch], arrays: Mapping[str, np.ndarray]) -> None:
    """Give new searches their own arrays. Where an early file lacks one, theirs stays."""
    for index, search in enumerate(searches):
        own = _own_arrays(search) | storage.under(PREFIX.format(index=index), arrays)
        log = search.log
        log.extend(own["log"])
        search.pending = OpenGeneration(log, own["pending"][:, : log.n], own["sources"])
        search.pending.tell(own["pending"][own["told"]])
        search.annealing_age = float(own["age"])
        search.sources.gains, search.sources.attempts = own["record"]
        search.sources.leaps_that_paid = own["strides"]
        search.initial_used = int(own["started"])


def replay(search: SeedSearch, rows: np.ndarray) -> None:
    """Tell a search the rows (k, n + width) of a journal, as it asks for them again.

    If the call has changed and it asks for other points, the rows make generations of their own.
    """
    n = search.log.n
    rows = rows[search.log.unseen(rows[:, :n])]
    while True:
        if len(rows):
            search.ask()
        is_asked = search.pending.has(rows[:, :n])
        search.pending.tell(rows[is_asked])
        rows = rows[~is_asked]
        if len(rows) and not search.pending.is_complete:
            rows = _replace_generation(search, np.vstack([search.pending.told_rows, rows]))
        if not search.pending.is_complete:
            return
        search.close_generation()


def _replace_generation(search: SeedSearch, rows: np.ndarray) -> np.ndarray:
    """Make the first rows the open generation, all told. Returns those that it had no room for."""
    first, rest = np.split(rows, [search.setup.config.trials])
    sources = np.full(len(first), Source.GIVEN.value)
    search.pending = OpenGeneration(search.log, first[:, : search.log.n], sources)
    search.pending.tell(first)
    return rest
