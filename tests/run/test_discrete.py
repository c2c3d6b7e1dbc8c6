"""Fronts of bits, choices and orders, against exact ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.core.problem
import pytest

import mocsa_jax as mocsa
from mocsa_jax.indicators import igd_plus
from mocsa_jax.tools import pareto


def front_of(points):
    return np.unique(points[pareto.non_dominated(points)], axis=0).astype(float)


@pytest.mark.optimized
@pytest.mark.parametrize(("n", "stated"), [(70, "as integers"), (70, "black box"), (700, "bits")])
@pytest.mark.slow
def test_feature_selection_finds_the_thirteen_points(n, stated):
    effects = np.full(n, 0.0002, "f4")
    effects[np.random.default_rng(0).permutation(n)[:12]] = -0.12 * 0.75 ** np.arange(12)

    def objectives(x):
        assert (x.dtype.kind == "f") == (stated == "as integers")
        return [x.sum(), 0.5 + x @ effects]

    stop = None
    if stated == "as integers":
        problem = mocsa.Problem(objectives, 0, [1] * n, integer=True)
    elif stated == "black box":
        problem = mocsa.Problem.from_numpy(objectives, variables=mocsa.Binary(n))
        stop = mocsa.Stop(evaluations=7000)
    else:
        problem = mocsa.Problem(objectives, variables=mocsa.Binary(n))
    result = mocsa.minimize(problem, stop=stop)
    errors = 0.5 + np.append(0, np.sort(effects)[:12].cumsum())
    np.testing.assert_allclose(result.f, np.column_stack([np.arange(13), errors]), atol=1e-6)


@pytest.mark.optimized
@pytest.mark.slow
def test_one_hot_rows():
    costs, exact = np.random.default_rng(1).integers(1, 100, (20, 5, 2)), np.zeros((1, 2))
    for row in costs:
        exact = front_of((exact[:, None] + row).reshape(-1, 2))
    problem = mocsa.Problem(
        lambda x: (x[..., None] * costs).sum(axis=(0, 1)),
        variables=mocsa.Binary((20, 5)),
        equalities=lambda x: x.sum(axis=1) - 1,
    )
    result = mocsa.minimize(problem)
    assert (result.x.sum(axis=2) == 1).all() and igd_plus(result.f, exact, scaled=True) < 0.01


@pytest.mark.optimized
def test_a_knapsack_has_both_ends_and_no_twins():
    weights, values = np.random.default_rng(2).integers(1, 100, (2, 100))
    exact = np.zeros((1, 2))
    for item in zip(weights, -values, strict=True):
        exact = front_of(np.vstack([exact, exact + item]))
    problem = mocsa.Problem(lambda x: [x @ weights, -(x @ values)], variables=mocsa.Binary(100))
    result = mocsa.minimize(problem)
    assert not result.x[0].any() and result.x[-1].all() and len(np.unique(result.x, axis=0)) == 50
    assert igd_plus(result.f, exact, scaled=True) < 0.01


MAPS = np.random.default_rng(3).integers(1, 100, (8, 8, 2))


class Tour(pymoo.core.problem.Problem):
    def __init__(self):
        super().__init__(n_var=8, n_obj=2, xl=0, xu=7, vtype=int)

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = (MAPS + MAPS.transpose(1, 0, 2))[x, np.roll(x, 1, axis=1)].sum(axis=1)


@pytest.mark.slow
def test_a_tour_through_pymoo():
    exact = front_of(Tour().evaluate(np.array(list(itertools.permutations(range(8))))))
    problem = mocsa.Problem.from_pymoo(Tour(), variables=mocsa.Permutation(8))
    result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=15_000))
    np.testing.assert_array_equal(result.f, exact)
    assert (np.sort(result.evaluated.x) == np.arange(8)).all()


@pytest.mark.slow
def test_a_small_space_of_several_kinds_is_used_up():
    variables = [mocsa.Permutation(4), mocsa.Choice(["a", "b", "c"]), mocsa.Binary()]
    problem = mocsa.Problem.from_numpy(lambda x: [x[0][0], -x[0][0] + x[2]], variables=variables)
    result = mocsa.minimize(problem)
    assert result.stop_reason == "exhausted"
    assert len(result.evaluated.to_dataframe().drop_duplicates()) == result.evaluations == 144


def mixed(x):
    """The rate should be the choice, and everything else at its best."""
    miss = jnp.log(x["rate"] / x["target"]) ** 2
    cost = miss + (x["order"] != jnp.arange(5)).sum() + x["bits"].sum() + abs(x["count"] - 7)
    return [x["share"] + cost, 1 - x["share"] + cost]


MIXED = {
    "rate": mocsa.Real(1e-9, 1, log=True),
    "share": mocsa.Real(0, 1),
    "target": mocsa.Choice([1e-7, 1e3, 1e5]),
    "order": mocsa.Permutation(5),
    "bits": mocsa.Binary(6),
    "count": mocsa.Integer(0, 40),
}


@pytest.mark.slow
def test_the_reals_of_a_mixed_problem_are_minimized_within_a_budget():
    def typed(x):
        assert [x[name].dtype.kind for name in MIXED] == list("fffibi")
        return mixed(x)

    problem = mocsa.Problem(typed, variables=MIXED)
    result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=30_000))
    assert 29_000 < result.evaluations <= 30_000 and result.gradient_evaluations > 1000
    assert len(result) == 50 and np.ptp(result.f[:, 0]) > 0.99
    np.testing.assert_allclose(result.x["rate"], 1e-7, rtol=0.1)
    np.testing.assert_allclose(problem.evaluate(result.x)[0], result.f, atol=1e-5)


@pytest.mark.parametrize("config", [mocsa.Config, mocsa.Config.paper])
@pytest.mark.slow
def test_the_bank_never_holds_twins(config):
    """Eight points for twelve slots."""
    problem = mocsa.Problem(lambda x: [x.sum(), x @ jnp.arange(3)], variables=mocsa.Binary(3))
    config = config(bank_size=12, parents=4, crossovers=6)
    state = mocsa.init(problem, config, jax.random.key(0))
    for _ in range(12):
        members = np.asarray(state.x)[np.asarray(state.mask)]
        assert 0 < len(np.unique(members, axis=0)) == len(members)
        state, _ = mocsa.step(problem, config, state)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_million_bits_run():
    weights = np.random.default_rng(0).random((2, 1_000_000), np.float32)
    bits = mocsa.Binary(1_000_000)
    problem = mocsa.Problem(lambda x, w: [w[0] @ x, -w[1] @ x], variables=bits, args=weights)
    result = mocsa.minimize(problem, mocsa.Config(generations=1))
    assert result.generations == 1 and len(result) > 3
    np.testing.assert_allclose(result.x @ weights.T.astype(float), abs(result.f), rtol=1e-2)
