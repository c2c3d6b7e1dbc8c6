"""The points that one seed of a black box has met: its log, and its open generation."""

import functools
from collections.abc import Collection, Iterable

import numpy as np

from mocsa_jax.model.black_box.readings import Note, Notes
from mocsa_jax.model.space import Space
from mocsa_jax.tools import checks

# --- Every evaluation of one seed, in order, and found again by its point.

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


# --- Which points a search has met already, and so must not choose again.

# Along each real's range. An earlier evaluation may have lost digits in a file, so it stands for
# its whole cell.
CELLS = 2**20


class Novelty:
    """A point is met if it is in the log, in the open generation, or next to an earlier one.

    Attributes:
        open_keys: those of the open generation's points, as the log makes them.
    """

    def __init__(self, space: Space, log: Log) -> None:
        self.open_keys: Collection[int] = ()
        self._log = log
        self._lower = space.lower
        widths = space.upper - space.lower
        self._cell_widths = np.where(space.integer | (widths == 0), 1, widths / CELLS)
        self._earlier_cells: set[int] = set()

    @property
    def count(self) -> int:
        """The points that are met."""
        return len(self._log) + len(self.open_keys)

    @property
    def has_earlier(self) -> bool:
        return bool(self._earlier_cells)

    def add_earlier(self, x: np.ndarray) -> None:
        """Note that the points x (k, n) were evaluated before this run."""
        self._earlier_cells.update(self._cells(x))

    def unseen(self, x: np.ndarray) -> np.ndarray:
        """The rows of x (k, n) that are neither met nor earlier in x."""
        rows = self._log.unseen(x, self.open_keys)
        if not self._earlier_cells:
            return rows
        return rows[[cell not in self._earlier_cells for cell in self._cells(x[rows])]]

    def _cells(self, x: np.ndarray) -> list[int]:
        return self._log.keys(np.round((x - self._lower) / self._cell_widths) + 0.0)


# --- The points of a black box, from when they are chosen until the bank gets them.


# Two of the numbers that say where a point came from. The others are those of `sources.SOURCES`.
GIVEN = 0  # A start point.
EARLIER = 5  # It came with its readings, and costs nothing.


class OpenGeneration:
    """k points x (k, n) from `sources` (k,), which will go to `log`. Between generations k is 0.

    In an asynchronous run it also holds the points of earlier generations that are still out.

    Attributes:
        rows: (k, n + width) each point with its readings, or with NaN.
        told: (k,) the rows that are complete.
        given_out: (k,) those that someone has been asked to evaluate.
    """

    def __init__(self, log: Log, x: np.ndarray, sources: np.ndarray) -> None:
        self._log = log
        self.rows = np.hstack([x, np.full((len(x), log.width), np.nan)])
        self.told = np.zeros(len(x), bool)
        self.given_out = np.zeros(len(x), bool)
        self.sources = sources

    @classmethod
    def empty(cls, log: Log) -> "OpenGeneration":
        return cls(log, np.zeros((0, log.n)), np.zeros(0, int))

    @classmethod
    def of_told(cls, log: Log, rows: np.ndarray, source: int) -> "OpenGeneration":
        """Of rows (k, n + width) that are complete."""
        generation = cls(log, rows[:, : log.n], np.full(len(rows), source))
        generation.tell(rows)
        return generation

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def x(self) -> np.ndarray:
        return self.rows[:, : self._log.n]

    @property
    def readings(self) -> np.ndarray:
        return self.rows[:, self._log.n :]

    @property
    def told_rows(self) -> np.ndarray:
        return self.rows[self.told]

    @property
    def cost(self) -> int:
        """The evaluations that have been told."""
        return int(np.count_nonzero(self.told & (self.sources != EARLIER)))

    @property
    def is_new(self) -> np.ndarray:
        """(k,) the points that are neither given out nor told."""
        return ~(self.given_out | self.told)

    @property
    def is_complete(self) -> bool:
        """Whether there are points, and all are told."""
        told = int(np.count_nonzero(self.told))  # Quicker than `all`, and asked after each point.
        return told > 0 and told == len(self)

    @functools.cached_property
    def places(self) -> dict[bytes, int]:
        """The row of each point, by its bytes."""
        return {point.tobytes(): place for place, point in enumerate(self.x)}

    def has(self, x: np.ndarray) -> np.ndarray:
        """(j,) whether each of x (j, n) is one of the points."""
        return np.array([point.tobytes() in self.places for point in x], bool)

    def tell(self, rows: np.ndarray) -> None:
        """Take some of the points with their readings, (j, n + width)."""
        places = self._places_of(rows[:, : self._log.n])
        self.rows[places] = rows
        self.told[places] = True

    def give_out(self, x: np.ndarray) -> None:
        """Mark some of the points, (j, n)."""
        self.given_out[self._places_of(x)] = True

    def part(self, chosen: np.ndarray | slice) -> "OpenGeneration":
        """Some of the points, by a mask (k,) or a slice."""
        return self._of(*(array[chosen] for array in self._arrays))

    def joined(self, other: "OpenGeneration") -> "OpenGeneration":
        """These points, and then those of `other`."""
        return self._of(*map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.rows, self.sources, self.told, self.given_out

    def _of(
        self, rows: np.ndarray, sources: np.ndarray, told: np.ndarray, given_out: np.ndarray
    ) -> "OpenGeneration":
        made = OpenGeneration.empty(self._log)
        made.rows, made.sources, made.told, made.given_out = rows, sources, told, given_out
        return made

    def _places_of(self, x: np.ndarray) -> list[int] | slice:
        """A slice, which is quicker, for one point and for a vectorized function's whole stack."""
        if len(x) == 1:
            place = self.places[x.tobytes()]
            return slice(place, place + 1)
        if np.array_equal(x, self.x):
            return slice(None)
        return [self.places[point.tobytes()] for point in x]
