"""Problems whose true fronts are known, and the shapes of those fronts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.model.problem import Function, Problem, model_of
from mocsa_jax.tools import checks, labels, pareto
from mocsa_jax.tools.arrays import PyTree

# --- A test problem that knows its true front.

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

    def distance_to_front(self, f: ArrayLike) -> np.ndarray:
        """(k,) Euclidean distances from f (k, m) to the true front.

        Exact for ZDT and DTLZ1 to 7; other fronts are measured on a sample of 5,000 points.
        """
        if self._front is None:
            raise ValueError(f"the true front of {self.name} is not known")
        f = np.asarray(labels.by_name("f", f, model_of(self).objective_names), dtype=float)
        if f.ndim != 2 or f.shape[1] != self.n_objectives:
            raise ValueError(f"f must have shape (k, {self.n_objectives}), got {f.shape}")
        if self._front.distance is not None:
            return self._front.distance(f)
        return pareto.distances_to_sample(f, self._front.sample(SAMPLE_SIZE))

    def __repr__(self) -> str:
        return f"{self.name}: {super().__repr__()}"


# --- Shapes of true fronts, sampled evenly and with exact distances where a formula exists.

Surface = Callable[[np.ndarray], np.ndarray]

OVERSAMPLING = 10  # Points drawn for each that thinning keeps.
MOST_THINNED = 10_000  # Thinning takes time by the square of the count.
EDGE_MARGIN = 0.01  # Parameters are drawn this far past the cube and clipped, to land on its edges.
# The search for the nearest point of a surface.
COARSE_POINTS = 20_000
NEARBY_POINTS = 200
SEARCH_RADII = 0.05 * 0.5 ** np.arange(24)  # From past the coarse points' spacing to nine digits.


def on_sphere(count: int, m: int) -> np.ndarray:
    """(count, m) seeded points, uniform on the positive part of the unit sphere."""
    points = abs(np.random.default_rng(0).normal(size=(count, m)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def on_simplex(count: int, m: int) -> np.ndarray:
    """(count, m) seeded points, uniform on the unit simplex."""
    return np.random.default_rng(0).dirichlet(np.ones(m), size=count)


def sampled(draw: Callable[[int], np.ndarray], m: int) -> Callable[[int], np.ndarray]:
    """Even out a sampler by drawing more and thinning.

    Above three objectives thinning would favour the boundary, so the draw stands as it is.
    """
    if m > 3:
        return draw

    def sample(count: int) -> np.ndarray:
        if count > MOST_THINNED:
            return draw(count)
        return pareto.thin(draw(OVERSAMPLING * count), count)

    return sample


def sphere(m: int) -> TrueFront:
    """The positive part of the unit sphere, in m objectives."""

    def distance(f: np.ndarray) -> np.ndarray:
        return abs(np.linalg.norm(f, axis=1) - 1)

    return TrueFront(
        sampled(lambda count: np.vstack([np.eye(m), on_sphere(count, m)]), m), distance
    )


def simplex(m: int, total: float) -> TrueFront:
    """The m objectives that are not negative and sum to `total`."""

    def distance(f: np.ndarray) -> np.ndarray:
        # The projection onto a simplex is max(f - shift, 0), with this shift.
        partial_sums = np.cumsum(-np.sort(-f, axis=1), axis=1)
        shift = ((partial_sums - total) / np.arange(1, m + 1)).max(axis=1, keepdims=True)
        return np.linalg.norm(np.minimum(f, shift), axis=1)

    return TrueFront(
        sampled(lambda n: total * np.vstack([np.eye(m), on_simplex(n, m)]), m), distance
    )


def across(pieces: Sequence[tuple[float, float]], t: np.ndarray) -> np.ndarray:
    """Map t in [0, 1] onto the union of some intervals."""
    starts, stops = np.array(pieces).T
    ends = np.cumsum(stops - starts)
    piece = np.searchsorted(ends, t * ends[-1]).clip(max=len(ends) - 1)
    return stops[piece] - (ends[piece] - t * ends[-1])


def parametric(surface: Surface, dimensions: int) -> TrueFront:
    """The front `surface(t)`, from t (k, dimensions) in the unit cube to (k, m)."""

    def draw(count: int) -> np.ndarray:
        if dimensions == 1:
            return surface(np.linspace(0, 1, count)[:, None])
        t = np.random.default_rng(0).uniform(-EDGE_MARGIN, 1 + EDGE_MARGIN, (count, dimensions))
        return surface(t.clip(0, 1))

    def distance(f: np.ndarray) -> np.ndarray:
        """Start from the nearest of a coarse sample, then search ever closer around it."""
        rng = np.random.default_rng(0)
        coarse = rng.random((COARSE_POINTS, dimensions))
        points = surface(coarse)
        best = coarse[[((points - row) ** 2).sum(axis=1).argmin() for row in f]]
        offsets = np.vstack([np.zeros(dimensions), rng.uniform(-1, 1, (NEARBY_POINTS, dimensions))])
        for radius in SEARCH_RADII:
            near = (best[:, None] + radius * offsets).clip(0, 1)
            found = surface(near.reshape(-1, dimensions)).reshape(len(f), len(offsets), -1)
            lengths = np.linalg.norm(found - f[:, None], axis=2)
            best = near[np.arange(len(f)), lengths.argmin(axis=1)]
        return lengths.min(axis=1)

    return TrueFront(sampled(draw, dimensions + 1), distance)


def curve(second: Surface, pieces: Sequence[tuple[float, float]] = ((0, 1),)) -> TrueFront:
    """The two-objective front f2 = second(f1), for f1 in `pieces`."""

    def surface(t: np.ndarray) -> np.ndarray:
        first = across(pieces, t).clip(0)
        return np.hstack([first, second(first)])

    return parametric(surface, 1)


def filtered(candidates: Callable[[], np.ndarray]) -> TrueFront:
    """The non-dominated part of a dense set of feasible points that holds the front."""

    def sample(count: int) -> np.ndarray:
        f = candidates()
        return pareto.thin(f[pareto.non_dominated(f)], count)

    return TrueFront(sample)
