"""Every evaluation of one seed, in order, and found again by its point."""

import numpy as np

from mocsa_jax import checks

MOST_BYTES = 2**30
INDEX_BYTES = 100  # For each row.


class Log:
    """Rows of a point (n,) and its readings. A row never changes once it is written."""

    def __init__(self, n: int, width: int) -> None:
        self.n, self.length = n, 0
        self.buffer = np.zeros((0, n + width))
        self.index: dict[int, int] = {}
        self.factors = np.random.default_rng(0).integers(2**63, size=n, dtype=np.uint64) * 2 + 1

    @property
    def rows(self) -> np.ndarray:
        view = self.buffer[: self.length]
        view.flags.writeable = False
        return view

    def keys(self, x: np.ndarray) -> list[int]:
        """A hash of 64 bits for each of x (k, n)."""
        bits = np.ascontiguousarray(x).view(np.uint64)
        mixed = bits >> 33
        mixed ^= bits
        mixed *= self.factors
        mixed ^= mixed >> 29
        return mixed.sum(axis=1).tolist()

    def unseen(self, x: np.ndarray) -> np.ndarray:
        """The rows of x (k, n) that are neither in the log nor earlier in x."""
        first = dict(zip(self.keys(x)[::-1], range(len(x) - 1, -1, -1), strict=True))
        for key in self.index.keys() & first.keys():
            del first[key]
        return np.sort(np.fromiter(first.values(), int, len(first)))

    def readings(self, x: np.ndarray) -> np.ndarray:
        """(k, width) for x (k, n); NaN where it is not in the log."""
        places = np.array([self.index.get(key, -1) for key in self.keys(x)], int)
        found = np.full((len(x), self.buffer.shape[1] - self.n), np.nan)
        found[places >= 0] = self.buffer[places[places >= 0], self.n :]
        return found

    def extend(self, rows: np.ndarray) -> None:
        end = self.length + len(rows)
        if end > len(self.buffer):
            longer = np.empty((3 * end, self.buffer.shape[1]))
            longer[: self.length], self.buffer = self.rows, longer
        self.buffer[self.length : end] = rows
        self.index.update(zip(self.keys(rows[:, : self.n]), range(self.length, end), strict=True))
        self.length = end

    @property
    def is_full(self) -> bool:
        return self.length * (8 * self.buffer.shape[1] + INDEX_BYTES) > MOST_BYTES

    def trim(self, kept: np.ndarray) -> None:
        """Forget the older half, but for the points `kept` (k, n)."""
        stays = np.arange(self.length) >= self.length // 2
        stays[[self.index.get(key, -1) for key in self.keys(kept)]] = True
        rows = self.rows[stays]
        self.buffer, self.index, self.length = rows[:0], {}, 0
        self.extend(rows)
        checks.warn(
            "the log of evaluations is full, so its older half is dropped from "
            "result.evaluated; those points may be evaluated again"
        )
