"""Every evaluation of one seed, in order, and found again by its point."""

from collections.abc import Iterable

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.readings import Note, Notes

MOST_BYTES = 2**30  # For one seed. Only a cheap function gets there, and can afford a repeat.
INDEX_BYTES = 100  # For each row: its entry in a dict, with two Python ints.
GROWTH = 3  # Of the buffer when it is full, so that rows are seldom copied.


class Log:
    """Rows of a point (n,) and its `width` readings. A row never changes once it is written.

    It also keeps the notes, of its own points and of those that are told but not in it yet.
    """

    def __init__(self, n: int, width: int) -> None:
        self.n = n
        self.width = width
        self._length = 0
        self._buffer = np.zeros((0, n + width))
        self._places: dict[int, int] = {}
        self._notes: dict[int, Note] = {}
        halves = np.random.default_rng(0).integers(2**63, size=n, dtype=np.uint64)
        self._odd_factors = halves * 2 + 1

    def __len__(self) -> int:
        return self._length

    def __contains__(self, key: int) -> bool:
        return key in self._places

    @property
    def rows(self) -> np.ndarray:
        """(k, n + width), read-only."""
        view = self._buffer[: self._length]
        view.flags.writeable = False
        return view

    def keys(self, x: np.ndarray) -> list[int]:
        """A hash of 64 bits for each of x (k, n): shift, multiply and shift each code, then sum."""
        bits = np.ascontiguousarray(x).view(np.uint64)
        mixed = bits >> 33
        mixed ^= bits
        mixed *= self._odd_factors
        mixed ^= mixed >> 29
        return mixed.sum(axis=1).tolist()

    def unseen(self, x: np.ndarray, others: Iterable[int] = ()) -> np.ndarray:
        """The rows of x (k, n) that are not in the log, of the keys `others`, or earlier in x."""
        # Filled from the end, so that the first row with each key stays.
        first = dict(zip(reversed(self.keys(x)), reversed(range(len(x))), strict=True))
        for key in self._places.keys() & first.keys():
            del first[key]
        for key in others:
            first.pop(key, None)
        return np.sort(np.fromiter(first.values(), int, len(first)))

    def readings(self, x: np.ndarray) -> np.ndarray:
        """(k, width) for x (k, n); NaN where it is not in the log."""
        places = self._places_of(x)
        found = np.full((len(x), self.width), np.nan)
        found[places >= 0] = self._buffer[places[places >= 0], self.n :]
        return found

    def add_notes(self, x: np.ndarray, notes: Notes) -> None:
        """Keep the notes of some rows of x (k, n)."""
        if notes:
            self._notes.update(zip(self.keys(x[list(notes)]), notes.values(), strict=True))

    def notes_at(self, x: np.ndarray) -> Notes:
        """Those of the points x (k, n), by row."""
        keys = self.keys(x) if self._notes else []
        return {row: self._notes[key] for row, key in enumerate(keys) if key in self._notes}

    def extend(self, rows: np.ndarray) -> None:
        """Append rows (k, n + width)."""
        start, stop = self._length, self._length + len(rows)
        if stop > len(self._buffer):
            longer = np.empty((GROWTH * stop, self.n + self.width))
            longer[:start] = self.rows
            self._buffer = longer
        self._buffer[start:stop] = rows
        self._places.update(zip(self.keys(rows[:, : self.n]), range(start, stop), strict=True))
        self._length = stop

    @property
    def is_full(self) -> bool:
        row_bytes = self._buffer.itemsize * (self.n + self.width) + INDEX_BYTES
        return self._length * row_bytes > MOST_BYTES

    def trim(self, kept: np.ndarray) -> None:
        """Forget the older half, but for the points `kept` (k, n)."""
        stays = np.arange(self._length) >= self._length // 2
        places = self._places_of(kept)
        stays[places[places >= 0]] = True
        rows = self.rows[stays]
        for key in self.keys(self.rows[~stays, : self.n]):
            self._notes.pop(key, None)
        self._length = 0
        self._buffer = rows[:0]
        self._places = {}
        self.extend(rows)
        checks.warn(
            "the log of evaluations is full, so its older half is dropped from "
            "result.evaluated; those points may be evaluated again"
        )

    def _places_of(self, x: np.ndarray) -> np.ndarray:
        """(k,) the row of each of x (k, n), or -1."""
        return np.array([self._places.get(key, -1) for key in self.keys(x)], int)
