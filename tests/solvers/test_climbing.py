"""The local search of discrete variables."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax.local.minimizer import Scalarization
from mocsa_jax.solvers.mocsa import climbing
from mocsa_jax.state.solutions import Solutions


def test_the_predicted_pair_is_the_best_one_of_a_linear_function():
    rng, scouts, count, half = np.random.default_rng(0), 5, 2, 6
    costs, here = rng.normal(size=(12, 2)).astype("f4"), rng.integers(2, size=(scouts, 12))
    near = abs(here[None] - np.eye(13, 12)[:, None]).astype("f4")
    weights, ones = rng.random((scouts, 2)).astype("f4"), np.ones((scouts, 2), "f4")
    scalarization = Scalarization(
        reference=0 * ones, unit=ones, weights=weights, stiffness=0 * ones[:, 0]
    )

    def score(sample):
        return Solutions(sample.x, jnp.concatenate([sample.values, 0 * sample.values], axis=2))

    samples = [climbing.Sample(x, x @ costs) for x in (near[-1:], near[:-1])]
    found = np.asarray(
        jax.jit(lambda *a: climbing.best_pairs(scalarization, score, *a, count))(*samples)
    )
    for group, scout in itertools.product(range(count), range(scouts)):
        options = [
            near[i, scout] + near[j, scout] - here[scout]
            for i in range(group, half, count)
            for j in range(half, 2 * half)
        ]
        best = min(options, key=lambda x: x @ costs @ weights[scout])
        np.testing.assert_array_equal(found[group, scout], best)


@pytest.mark.slow
def test_a_climb_evaluates_its_start_once_and_counts_every_point():
    calls = []

    def objectives(bits):
        jax.debug.callback(lambda _: calls.append(1), bits)
        return [bits.sum(), -(bits @ jnp.arange(9))]

    config = mocsa.Config(generations=1, parents=2, crossovers=6, mutations=2)
    result = mocsa.minimize(mocsa.Problem(objectives, variables=mocsa.Binary(9)), config)
    scouts, steps, moves, pairs = 2, 8, 8, 1
    climb = scouts * (1 + steps * (moves + pairs))
    assert len(calls) == result.evaluations == 2 * config.trials + climb
