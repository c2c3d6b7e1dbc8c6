"""The account of active constraints and their multipliers."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

from mocsa_jax.local.optimality import Surroundings, balance, repeats

M, C, N = 3, 6, 8


def stationary(rng, offset=0.0):
    """A point with known forces: three active constraints, one an equality, and two held bounds."""
    weights, forces = rng.dirichlet(np.full(M, 4)), np.append(rng.uniform(0.2, 1, 3), np.zeros(3))
    forces[0] *= rng.choice([-1, 1])
    slopes, normals = rng.normal(0, 0.4, (M, N)), rng.normal(size=(C, N))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    of_bounds = np.append([0.5, -0.5], np.zeros(N - 2))
    slopes[-1] += (of_bounds - weights @ slopes - forces @ normals) / weights[-1]
    slopes += offset * rng.normal(size=slopes.shape)
    room = rng.uniform(0.02, 10, (2, N))
    room[0, 0] = room[1, 1] = 0
    distances = np.append(np.zeros(3), [0.02, 3, np.inf])
    lengths = rng.uniform(0.1, 10, C)
    around = Surroundings(slopes, normals, lengths, distances, np.arange(C) == 0, room, 1.0, True)
    return around, weights, forces / lengths


def least_residual(around):
    """The plain way: every bound has a force of its own, and an equality one for each sign."""
    near = np.isfinite(around.distances)
    rows = np.vstack(
        [around.slopes, around.normals[near], -around.normals[0], -np.eye(N), np.eye(N)]
    )
    distances = np.concatenate([np.zeros(M), around.distances[near], [0], around.room.ravel()])
    matrix = np.vstack([rows.T, np.diag(distances), np.arange(len(rows)) < M])
    forces, _ = nnls(matrix, np.eye(len(matrix))[-1])
    return np.linalg.norm(matrix[:-1] @ forces) / forces[:M].sum()


@pytest.fixture(scope="module")
def solve():
    return jax.jit(lambda around: (found := balance(around), repeats(around, found)))


def test_it_finds_the_forces_of_a_stationary_point(solve):
    for seed in range(30):
        around, weights, multipliers = stationary(np.random.default_rng(seed))
        found, repeated = solve(around)
        np.testing.assert_allclose(found.weights, weights, atol=1e-3)
        np.testing.assert_allclose(found.multipliers, multipliers, rtol=5e-3)
        assert found.is_active.tolist() == [True] * 3 + [False] * 3 and not repeated.any()
        assert found.is_held.tolist() == [True] * 2 + [False] * 6 and found.residual < 1e-4


@pytest.mark.parametrize("offset", [0.01, 0.1, 0.3])
def test_its_residual_is_near_the_least_with_those_signs(offset, solve):
    for seed in range(30):
        around, *_ = stationary(np.random.default_rng(seed), offset)
        found, _ = solve(around)
        assert 0.999 < found.residual / least_residual(around) < 1.3
        assert (found.weights >= 0).all() and (found.multipliers[1:] >= 0).all()


def test_far_from_stationary_its_residual_is_never_too_small(solve):
    for seed in range(30):
        around, *_ = stationary(np.random.default_rng(seed), offset=3)
        assert solve(around)[0].residual > 0.999 * least_residual(around)


def test_constraints_that_repeat_others_or_a_bound_are_marked(solve):
    around, *_ = stationary(np.random.default_rng(0))
    around.normals[3], around.normals[4] = around.normals[1], -np.eye(N)[0]
    around.distances[3:5] = 0
    found, repeated = solve(around)
    assert np.flatnonzero(repeated).tolist() == [3, 4] and found.residual < 1e-4
