"""Which points a search has met already, and so must not choose again."""

from collections.abc import Collection

import numpy as np

from mocsa_jax.model.space import Space
from mocsa_jax.simulators.log import Log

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
