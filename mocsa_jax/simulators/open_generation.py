"""The points of a black box's generation, from when they are asked for until all are told."""

import enum
import functools

import numpy as np

from mocsa_jax.simulators.log import Log


class Source(enum.IntEnum):
    """Where a point came from. Checkpoints hold these numbers."""

    GIVEN = 0  # A start point.
    TRIAL = 1
    SCREENED = 2
    MODEL_STEP = 3
    LEAP = 4


class OpenGeneration:
    """k points x (k, n) from `sources` (k,), which will go to `log`. Between generations k is 0.

    Attributes:
        rows: (k, n + width) each point with its readings, or with NaN.
        told: (k,) the rows that are complete.
    """

    def __init__(self, log: Log, x: np.ndarray, sources: np.ndarray) -> None:
        self._log = log
        self.rows = np.hstack([x, np.full((len(x), log.width), np.nan)])
        self.told = np.zeros(len(x), bool)
        self.sources = sources

    @classmethod
    def empty(cls, log: Log) -> "OpenGeneration":
        return cls(log, np.zeros((0, log.n)), np.zeros(0, int))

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
    def is_complete(self) -> bool:
        """Whether there are points, and all are told."""
        return len(self) > 0 and bool(self.told.all())

    @functools.cached_property
    def places(self) -> dict[int, int]:
        """The row of each point, by its key in the log."""
        return {key: place for place, key in enumerate(self._log.keys(self.x))}

    def has(self, x: np.ndarray) -> np.ndarray:
        """(j,) whether each of x (j, n) is one of the points."""
        return np.array([key in self.places for key in self._log.keys(x)], bool)

    def tell(self, rows: np.ndarray) -> None:
        """Take some of the points with their readings, (j, n + width)."""
        x = rows[:, : self._log.n]
        places = list(range(len(rows)))
        if not np.array_equal(x, self.x):  # A vectorized function's whole stack needs no keys.
            places = [self.places[key] for key in self._log.keys(x)]
        self.rows[places] = rows
        self.told[places] = True
