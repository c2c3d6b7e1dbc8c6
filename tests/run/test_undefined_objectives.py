"""Where the objectives are NaN and an inequality is broken, the inequality guides the search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax import Problem, Stop

N = 6


def outside(x):
    """Above 0 on all but a billionth of the box."""
    return ((x - 0.6) ** 2).sum() - 0.1**2


def objectives(x):
    return jnp.where(outside(x) > 0, jnp.nan, jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()]))


def single_nan(x):
    return np.nan if outside(x) > 0 else [(x**2).sum(), ((x - 1) ** 2).sum()]


def check(results):
    for result in results:
        assert result.feasible and len(result) > 3 and np.isfinite(result.archive.f).all()
        assert (outside(result.archive.x[0]) <= 1e-6) and result.f.min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 5000])
@pytest.mark.optimized
def test_every_seed_of_a_jax_function_gets_there(budget):
    problem = Problem(objectives, -2, [2] * N, inequalities=outside)
    check(mocsa.minimize_batch(problem, seeds=range(10), stop=Stop(evaluations=budget)))


@pytest.mark.slow
def test_every_seed_of_a_black_box_gets_there_and_the_log_keeps_the_violation():
    stated = {"inequalities": outside, "objective_names": ["near", "far"]}
    problem = Problem.from_numpy(single_nan, -2, [2] * N, **stated)
    batch = mocsa.minimize_batch(problem, seeds=range(10), stop=Stop(evaluations=500))
    check(batch)
    log = batch[0].evaluated
    np.testing.assert_array_equal(log.violation, [max(outside(x), 0) for x in log.x])
    assert (log.failed == (log.violation > 0)).all()


@pytest.mark.slow
def test_a_point_without_objectives_is_never_a_solution():
    problem = Problem(lambda x: x[:2] * jnp.nan, -2, [2] * N, inequalities=outside)
    with pytest.raises(ValueError, match="never all finite"):
        mocsa.minimize(problem)
    config = mocsa.Config(generations=3)
    assert not mocsa.solve(problem, config, jax.random.key(0)).mask.any()
    assert not mocsa.init(problem, config, jax.random.key(0)).mask.any()
