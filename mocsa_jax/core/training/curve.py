"""The curve of a trained run, or with over two objectives its surface. All is known before the run.

Each of the N members has a *position*: m shares of sum 1, which say how much it cares for each
objective. K *knots* lie on a lattice of such positions, and a member's variables are interpolated
linearly between those of the knots around it.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from mocsa_jax import pareto

INNER_LANES = 8  # The members of a step beside the corners: about one for each knot.
KNOTS_PER_DIMENSION = 8  # Fewer learn faster and average more noise, and more follow sharper bends.
MOST_KNOTS = 21  # Unless the corners are more. Further ones would wait too long for a gradient.
CANDIDATES_PER_MEMBER = 20  # Positions to choose even ones from, where no lattice has N.
# The share of their gradients that other members pass to a corner's knot. With all of it they would
# hold that end back, and a front that has no range yet would never open.
END_PULL = 0.1


class Curve(NamedTuple):
    """How N members hang on K knots.

    Attributes:
        positions: (N, m).
        basis: (N, K) each member's share of each knot.
        pulls: (N, K) the share of each member's gradient that each knot gets.
        nearest: (K,) the member that is nearest to each knot.
        groups: (G, L) the members of each of G steps in turn, spread along the front.
    """

    positions: np.ndarray
    basis: np.ndarray
    pulls: np.ndarray
    nearest: np.ndarray
    groups: np.ndarray


@functools.lru_cache
def curve_for(m: int, members: int, dtype: np.dtype) -> Curve:
    """For m objectives and a bank of so many `members`."""
    positions = _even_positions(m, members)
    degree = _degree(m, min(KNOTS_PER_DIMENSION * (m - 1), MOST_KNOTS, members))
    basis = _hat_functions(positions, _lattice(m, degree), degree)
    corners = positions.argmax(axis=0)  # The members that care for one objective alone.
    pulls = basis.copy()
    pulls[:, basis[corners].argmax(axis=1)] *= END_PULL
    pulls[corners] = basis[corners]
    return Curve(
        positions=positions.astype(dtype),
        basis=basis.astype(dtype),
        pulls=pulls.astype(dtype),
        nearest=basis.argmax(axis=0).astype(np.int32),
        groups=_groups(members, np.unique(corners)).astype(np.int32),
    )


def _groups(members: int, corners: np.ndarray) -> np.ndarray:
    """(G, L). The corners are in each, since all goals are measured from them."""
    others = np.setdiff1d(np.arange(members), corners)
    count = max(math.ceil(len(others) / INNER_LANES), 1)
    lanes = math.ceil(len(others) / count)
    in_turn = np.resize(others, count * lanes).reshape(lanes, count).T
    return np.hstack([np.tile(corners, (count, 1)), in_turn])


def _lattice(m: int, degree: int) -> np.ndarray:
    """(k, m) all whole numbers of sum `degree`."""
    cuts = list(itertools.combinations_with_replacement(range(degree + 1), m - 1))
    return np.diff(np.reshape(cuts, (len(cuts), m - 1)), prepend=0, append=degree, axis=1)


def _degree(m: int, most: int) -> int:
    """That of the finest lattice of at `most` points, or of the corners if those are more."""
    degree = 1
    while m > 1 and math.comb(degree + m, m - 1) <= most:
        degree += 1
    return degree


def _even_positions(m: int, members: int) -> np.ndarray:
    """(N, m): the finest lattice that fits, and the rest as far from all others as can be."""
    degree = _degree(m, members)
    positions = _lattice(m, degree)[:members] / degree
    fine = max(_degree(m, CANDIDATES_PER_MEMBER * members), degree + 1)
    candidates = _lattice(m, fine) / fine
    room = pareto.distances_to_sample(candidates, positions)
    for _ in range(members - len(positions)):
        farthest = candidates[room.argmax()]
        positions = np.vstack([positions, farthest])
        room = np.minimum(room, np.linalg.norm(candidates - farthest, axis=1))
    return positions[np.lexsort(positions.T[::-1])]


def _hat_functions(positions: np.ndarray, knots: np.ndarray, degree: int) -> np.ndarray:
    """(N, K) barycentric coordinates in Freudenthal's triangulation of the lattice."""
    offsets = np.cumsum(degree * positions[:, None] - knots[None], axis=2)
    shares = np.maximum(1 - np.ptp(offsets, axis=2), 0)
    return shares / shares.sum(axis=1, keepdims=True)
