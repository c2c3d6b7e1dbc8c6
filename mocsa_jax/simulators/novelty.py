"""Which points a search has met already, and so must not choose again."""

from collections.abc import Callable

import numpy as np

from mocsa_jax.model.space import Space
from mocsa_jax.simulators.log import Log
from mocsa_jax.simulators.open_generation import OpenGeneration

# Along each real's range. An earlier evaluation may have lost digits in a file, so it stands for
# its whole cell.
CELLS = 2**20


class Novelty:
    """A point is met if it is in the log, in the open generation, or all but an earlier one.

    Args:
        pending: gives the generation that is open now.
    """

    def __init__(self, space: Space, log: Log, pending: Callable[[], OpenGeneration]) -> None:
        self._log = log
        self._pending = pending
        self._lower = space.lower
        widths = space.upper - space.lower
        self._cell_widths = np.where(space.integer | (widths == 0), 1, widths / CELLS)
        self._earlier_cells: set[int] = set()

    @property
    def count(self) -> int:
        """The points that are met."""
        return len(self._log) + len(self._pending())

    @property
    def has_earlier(self) -> bool:
        return bool(self._earlier_cells)

    def add_earlier(self, x: np.ndarray) -> None:
        """Note that the points x (k, n) were evaluated before this run."""
        self._earlier_cells.update(self._cells(x))

    def unseen(self, x: np.ndarray) -> np.ndarray:
        """The rows of x (k, n) that are neither met nor earlier in x."""
        rows = self._log.unseen(x, self._pending().places)
        if not self._earlier_cells:
            return rows
        return rows[[cell not in self._earlier_cells for cell in self._cells(x[rows])]]

    def _cells(self, x: np.ndarray) -> list[int]:
        return self._log.keys(np.round((x - self._lower) / self._cell_widths) + 0.0)
