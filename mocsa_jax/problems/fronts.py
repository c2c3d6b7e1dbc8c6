"""Shapes of true fronts, sampled evenly and with exact distances where a formula exists."""

from collections.abc import Callable, Sequence

import numpy as np

from mocsa_jax.problems.known import TrueFront
from mocsa_jax.tools import pareto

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
