"""Moving each solution along the front, so that it keeps its normal.

The plane that touches the front with the normal w moves at the speed w . df, whichever way the
solution slides. A solution that keeps its normal has one df that gives the speeds of its
neighbours' planes too, and it is fitted to those. Where the front is flat they tell nothing, and
the shortest df is taken, which is along the normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import take
from mocsa_jax.local.dense import invert_positive, product

NEIGHBORS_PER_DIMENSION = 6  # Of the front. They surround a solution in two rings, or nearly.
WIDTH = 1.5  # In spacings of the front. A neighbour so far away counts for 1 / e.
FLAT = 0.2  # A front whose normal turns by less, in radians over a range, counts as flat.
# A direction is a tangent if the square of a solution's slope along it passes both of these.
LEAST_SLOPE = 1e-3  # Of that with no constraint. Less may be what a held constraint yields.
CLEAR_OF_NORMAL = 30  # Times that across the front, which is 0 only once it has converged.


class Frames(NamedTuple):
    """The front at each of N solutions.

    Attributes:
        normals: (N, m) of length 1.
        tangents: (N, m, m - 1) columns of length 1, or of 0 where the solution cannot go.
    """

    normals: Array
    tangents: Array

    @property
    def has_one_normal(self) -> Array:
        """(N,) it can go every way along the front, and so is at no corner or edge."""
        return self.tangents.any(axis=1).all(axis=1)


class Slide(NamedTuple):
    """The fit for N solutions, each to its j neighbours.

    Attributes:
        normals: (N, m) as in `Frames`.
        neighbors: (N, j) their rows.
        to_speeds: (N, m, j) the slide for each unit of a neighbour's speed that df misses.
        to_own: (N, m, m) the slide for each unit of df itself.
    """

    normals: Array
    neighbors: Array
    to_speeds: Array
    to_own: Array

    def added_to(self, changes: Array) -> Array:
        """(N, m) the `changes` (N, m) of the objectives, with the slide. It is linear in them."""
        differences = take(changes, self.neighbors) - changes[:, None]
        missed_speeds = (take(self.normals, self.neighbors) * differences).sum(axis=2)
        for_speeds = (self.to_speeds * missed_speeds[:, None]).sum(axis=2)
        return changes + for_speeds + (self.to_own * changes[:, None]).sum(axis=2)


def frames_of(freedom: Array, unconstrained: Array) -> Frames:
    """From `Following.freedom` (N, m, m), and the summed squares (N,) of the slopes before it."""
    squares, directions = jnp.linalg.eigh(freedom)
    least = jnp.maximum(LEAST_SLOPE * unconstrained, CLEAR_OF_NORMAL * abs(squares[:, 0]))
    is_tangent = squares[:, 1:] > least[:, None]
    return Frames(directions[:, :, 0], jnp.where(is_tangent[:, None], directions[:, :, 1:], 0))


def fit(f: Array, frames: Frames, may_compare: Array) -> Slide:
    """For solutions with the objectives f (N, m), by damped least squares.

    `may_compare` (N, N) marks the other solutions that lie on the same piece of the front.
    """
    slots, m = f.shape
    distances = jnp.linalg.norm(f[:, None] - f[None], axis=2)
    spacing = _spacing(jnp.where(may_compare, distances, jnp.inf))
    distances = jnp.where(may_compare & frames.has_one_normal[None], distances, jnp.inf)
    nearness, neighbors = lax.top_k(-distances, min(NEIGHBORS_PER_DIMENSION * (m - 1), slots))
    weights = jnp.exp(-((nearness / (WIDTH * spacing)) ** 2))

    # How much faster each neighbour's plane gets for a unit slide along each tangent.
    tilts = product(take(frames.normals, neighbors), frames.tangents)
    weighted_tilts = (weights[:, :, None] * tilts).mT
    damping = (FLAT * spacing) ** 2
    matrix = product(weighted_tilts, tilts) + damping * jnp.eye(m - 1, dtype=f.dtype)[None]
    solution = product(frames.tangents, jax.vmap(invert_positive)(matrix))
    to_own = -damping * product(solution, frames.tangents.mT)
    return Slide(frames.normals, neighbors, product(solution, weighted_tilts), to_own)


def _spacing(distances: Array) -> Array:
    """The mean distance to the nearest other solution, from (N, N); 1 if there is none."""
    nearest = distances.min(axis=1)
    is_known = nearest < jnp.inf
    total = jnp.where(is_known, nearest, 0).sum()
    return jnp.where(total > 0, total / jnp.maximum(is_known.sum(dtype=total.dtype), 1), 1)
