"""What deep, lasting searches are for: exact ends, hard models, and many local fronts."""

import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa


@pytest.mark.slow
def test_the_ends_of_ill_conditioned_least_squares_are_exact():
    rng = np.random.default_rng(0)
    rows = np.geomspace(1, 0.01, 60)[:, None] * np.linalg.qr(rng.normal(size=(60, 60)))[0]
    target = rows @ rng.uniform(-1, 1, 60)
    problem = mocsa.Problem(lambda x: [((rows @ x - target) ** 2).sum(), x @ x], -2, [2] * 60)
    for result in mocsa.minimize_batch(problem, mocsa.Config(generations=60), seeds=range(2)):
        assert (result.f.min(axis=0) < 0.002 * np.ptp(result.f, axis=0)).all()
        assert result.f[:, 0].min() < 1e-3


@pytest.mark.slow
def test_many_curved_constraints_are_met_together():
    def chain(x):
        return x[1:] - jnp.sin(x[:-1]) - 0.1

    problem = mocsa.Problem(
        lambda x: [x[0], -x[-1]], -2, [2] * 16, equalities=chain, inequalities=lambda x: x - 1.2
    )
    result = mocsa.minimize(problem, mocsa.Config(generations=30, parents=8))
    assert (
        result.feasible and len(result) > 30 and result.f[:, 0].min() == pytest.approx(-2, abs=0.01)
    )
    assert abs(chain(result.x.T)).max() < 1.01e-4


@pytest.mark.slow
def test_scouts_find_the_lowest_of_many_local_fronts():
    problem = mocsa.problems.get("uf3", n_variables=10)
    for result in mocsa.minimize_batch(problem, mocsa.Config(generations=150), seeds=range(2)):
        assert np.median(problem.distance_to_front(result.f)) < 0.003 and len(result) > 30
