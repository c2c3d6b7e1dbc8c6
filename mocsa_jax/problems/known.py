"""A test problem that knows its true front."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from mocsa_jax.model.problem import Function, Problem
from mocsa_jax.tools import checks, pareto
from mocsa_jax.tools.arrays import PyTree

MOST_POINTS = 10**6  # Of a true front, so that a slip of the finger does not fill the memory.
SAMPLE_SIZE = 5000  # That distances are measured on, where no formula gives them.


@dataclasses.dataclass(frozen=True)
class TrueFront:
    """A true front: `sample(count) -> (about count, m)` and `distance(f (k, m)) -> (k,)`."""

    sample: Callable[[int], np.ndarray]
    distance: Callable[[np.ndarray], np.ndarray] | None = None


class KnownProblem(Problem):
    """A published problem, with a `name` and, where one is known, its true front."""

    # What is left of these after a pass through a JAX transformation.
    name: str = "unnamed"
    _front: TrueFront | None = None

    def __init__(
        self,
        name: str,
        front: TrueFront | None,
        objectives: Function,
        lower: PyTree,
        upper: PyTree,
        **options: Any,
    ) -> None:
        super().__init__(objectives, lower, upper, **options)
        self.name = name
        self._front = front

    def true_front(self, n_points: int = 1000) -> np.ndarray | None:
        """About `n_points` points (k, m) of the true front, or None if it is not known."""
        checks.whole_number("n_points", n_points, 2, MOST_POINTS)
        return None if self._front is None else self._front.sample(n_points)

    def distance_to_front(self, f: np.ndarray) -> np.ndarray:
        """(k,) Euclidean distances from f (k, m) to the true front.

        Exact for ZDT and DTLZ1 to 7; other fronts are measured on a sample of 5,000 points.
        """
        if self._front is None:
            raise ValueError(f"the true front of {self.name} is not known")
        f = np.asarray(f, dtype=float)
        if f.ndim != 2 or f.shape[1] != self.n_objectives:
            raise ValueError(f"f must have shape (k, {self.n_objectives}), got {f.shape}")
        if self._front.distance is not None:
            return self._front.distance(f)
        return pareto.distances_to_sample(f, self._front.sample(SAMPLE_SIZE))

    def __repr__(self) -> str:
        return f"{self.name}: {super().__repr__()}"
