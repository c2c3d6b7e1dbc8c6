"""Functions that JAX cannot trace, evaluated on the host in float64."""

from collections.abc import Callable

import numpy as np

from mocsa_jax.arrays import PyTree
from mocsa_jax.model.outputs import Layout, Output
from mocsa_jax.model.space import Space

Task = Callable[[PyTree], Output]


class BlackBox:
    """A call is `argument`, `task` and `read`, so that the task can run in another process.

    *Readings* are rows of `layout.width`: the values in the user's signs, then the extras.
    This class itself stands for functions that the user evaluates elsewhere.

    Attributes:
        vectorized: a call takes a stack of points.
        skips: an exception is a failed point.
        samples: the points (k, n) that were evaluated to learn the layout.
    """

    vectorized = False
    skips = False

    def __init__(self, space: Space, layout: Layout) -> None:
        self.space = space
        self.layout = layout
        self.samples = np.zeros((0, space.size))

    def argument(self, rows: np.ndarray) -> PyTree:
        """What the task gets for rows (k, n); k is 1 unless `vectorized`. It may write into it."""
        return self.space.packing.unflatten(np.array(rows if self.vectorized else rows[0]))

    def task(self, args: PyTree) -> Task:
        """A function of the argument, which a worker can run without importing this package."""
        raise NotImplementedError

    def read(self, output: Output, count: int) -> np.ndarray:
        """(count, width) from what the task returned."""
        raise NotImplementedError

    def claim(self, row: np.ndarray, args: PyTree) -> np.ndarray | None:
        """The readings (1, width) of a sample, only once: later the functions may have changed."""
        return None

    def failures(self, count: int, error: Exception | None = None) -> np.ndarray:
        """The readings (count, width) of points that failed, perhaps by raising `error`."""
        return np.full((count, self.layout.width), np.nan)

    def pieces(self, rows: np.ndarray, most: int = 1) -> list[np.ndarray]:
        """The rows of each call: one point, or if `vectorized` one of `most` shares."""
        return np.array_split(rows, min(most, len(rows)) if self.vectorized else len(rows))

    def readings(self, rows: np.ndarray, args: PyTree) -> np.ndarray:
        """(k, width) for rows (k, n), evaluated here and now."""
        task = self.task(args)
        pieces = self.pieces(rows) if len(rows) else []
        return np.concatenate([self.failures(0), *(self._call(task, piece) for piece in pieces)])

    def _call(self, task: Task, piece: np.ndarray) -> np.ndarray:
        try:
            output = task(self.argument(piece))
        except Exception as error:
            if not self.skips:
                raise
            if len(piece) == 1:
                return self.failures(1, error)
            # One point may have spoilt the whole stack.
            return np.concatenate([self._call(task, row) for row in piece[:, None]])
        return self.read(output, len(piece))
