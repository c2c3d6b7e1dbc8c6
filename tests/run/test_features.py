"""Integers, signs, pytrees, and functions that JAX cannot trace."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from comparing import assert_identical
from pymoo.core.problem import ElementwiseProblem
from pymoo.problems import get_problem

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.tools import pareto

BRIEF = mocsa.Config(generations=40)


@pytest.mark.slow
def test_a_knapsack_gets_its_exact_front_in_the_users_signs():
    values, weights = np.random.default_rng(0).integers(1, 30, (2, 10))
    problem = mocsa.Problem(
        lambda x: [x @ values, x @ weights], 0, np.ones(10), integer=True, maximize=[True, False]
    )
    everything = np.array(list(itertools.product([0, 1], repeat=10))) @ np.stack(
        [-values, weights], 1
    )
    exact = everything[pareto.non_dominated(everything.astype(float))][::-1] * [-1, 1]
    result = mocsa.minimize(problem, BRIEF)
    np.testing.assert_array_equal(result.f, exact)
    np.testing.assert_array_equal(result.history["best"][-1], [values.sum(), 0])


@pytest.mark.slow
def test_mixed_variables_in_a_pytree_are_whole_in_every_evaluation(tmp_path):
    fractions = []

    def objectives(v):
        jax.debug.callback(lambda count: fractions.append(count % 1), v["count"])
        miss = ((v["layers"][0] - 0.5) ** 2).sum() + (v["layers"][1] ** 2).sum()
        return [v["count"] + miss, (v["count"] - 5) ** 2 + miss]

    problem = mocsa.Problem(
        objectives,
        {"count": 0.5, "layers": [np.zeros((2, 3)), -np.ones(2)]},
        {"count": 9, "layers": [1, 1]},
        integer={"count": True, "layers": [False, False]},
    )
    config = mocsa.Config(generations=25, bank_size=10, parents=3, crossovers=5)
    result = mocsa.minimize(problem, config)
    assert len(fractions) == result.evaluations and not np.any(fractions)
    assert result.x["count"].tolist() == [1, 2, 3, 4, 5] and result.x["layers"][0].shape == (
        5,
        2,
        3,
    )
    np.testing.assert_allclose(result.x["layers"][0], 0.5, atol=0.01)
    assert result.variable_names[:2] == ("count", "layers.0[0][0]")
    assert result.pick().x["layers"][1].shape == (2,)
    np.testing.assert_allclose(problem.evaluate(result.x)[0], result.f, rtol=1e-6)
    result.save(tmp_path / "tree")
    assert_identical(result, mocsa.Result.load(tmp_path / "tree"))


def test_an_optax_minimizer_with_an_equality():
    problem = mocsa.Problem(lambda x: x[:2], -2, [2] * 3, equalities=lambda x: (x**2).sum() - 1)
    result = mocsa.minimize(problem, mocsa.Config(generations=40, minimizer=optax.adam(0.01)))
    assert len(result) > 40 and abs(np.linalg.norm(result.f, axis=1) - 1).max() < 0.02


@pytest.mark.slow
def test_a_numpy_function_sees_every_point_in_the_box_and_may_change_it():
    seen = []

    def objectives(x, centre):
        seen.append(x.copy())
        x -= centre
        return (x[0] ** 2 if x[1] == 2 else 50.0), (x[0] - 1) ** 2

    problem = mocsa.Problem.from_numpy(
        objectives,
        [-3, 0, 0.1],
        [3, 5, 0.1],
        integer=[False, True, False],
        args=np.array([1, 0, 0]),
    )
    result = mocsa.minimize(problem, mocsa.Config(generations=25))
    assert len(np.unique(seen, axis=0)) == len(seen) == result.evaluations <= 26 * 700
    assert len(seen) > 15 * 700 and result.gradient_evaluations == 0
    assert all(x[1] % 1 == 0 and x[2] == 0.1 for x in seen)
    assert len(result) >= 45 and result.x[:, 0].min() > 0.98 and result.x[:, 0].max() < 2.02


def test_a_numpy_function_gets_its_args_as_they_are(small):
    class Table:
        def __array__(self):
            pytest.fail("converted")

    args, seen = {"table": Table()}, []
    problem = mocsa.Problem.from_numpy(lambda x, a: seen.append(a) or x, 0, [1, 1], args=args)
    mocsa.minimize(problem, small, stop=mocsa.Stop(evaluations=9))
    assert len(seen) > 1 and all(each is args for each in seen)


def test_a_new_problem_sees_what_its_function_now_closes_over():
    def objectives(x):
        return x + shift

    for shift in (1.0, 2.0):
        assert mocsa.Problem(objectives, 0, [1]).evaluate([0])[0] == shift


class SimulatorError(Exception):
    pass


@pytest.mark.slow
def test_an_exception_reaches_the_user_intact_and_the_checkpoint_keeps_the_work(small, tmp_path):
    raised, budget = SimulatorError("diverged"), [20]

    def objectives(x):
        budget[0] -= 1
        if budget[0] == 0:
            raise raised
        return [(x**2).sum(axis=1), ((x - 1) ** 2).sum(axis=1)]

    problem = mocsa.Problem.from_numpy(objectives, -2, [2, 2], vectorized=True)
    with pytest.raises(SimulatorError) as caught:
        mocsa.minimize(problem, small, checkpoint=tmp_path / "run")
    assert caught.value is raised
    resumed = mocsa.minimize(problem, small, checkpoint=tmp_path / "run")
    assert -budget[0] < small.generations
    assert_identical(resumed, mocsa.minimize(problem, small))

    state, _ = mocsa.step(problem, small, mocsa.init(problem, small, jax.random.key(0)))
    np.testing.assert_allclose(state.f, problem.evaluate(state.x)[0], rtol=1e-6)


def test_a_vectorized_function_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="objectives must return one row for each"):
        mocsa.Problem.from_numpy(lambda x: x.sum(axis=0), 0, [1, 1], vectorized=True)


def test_a_pymoo_problem_with_inequalities():
    result = mocsa.minimize(mocsa.Problem.from_pymoo(get_problem("bnh")), BRIEF)
    assert (get_problem("bnh").evaluate(result.x.astype(float))[1] <= 0).all()
    assert indicators.igd_plus(result.f, get_problem("bnh").pareto_front(), scaled=True) < 0.01


@pytest.mark.slow
def test_a_pymoo_problem_with_integers_and_an_equality(small):
    class Split(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["H"] = x, [x.sum() - 4]

    theirs = Split(n_var=2, n_obj=2, n_eq_constr=1, xl=0, xu=9, vtype=int)
    result = mocsa.minimize(mocsa.Problem.from_pymoo(theirs), small)
    assert result.x.tolist() == [[0, 4], [1, 3], [2, 2], [3, 1], [4, 0]]


@pytest.mark.slow
def test_float64(bowls):
    with jax.enable_x64():
        narrow = mocsa.Problem(lambda x: jnp.append(x - 1e6, 1e6 - x), [1e6], [1e6 + 1e-3])
        batch = mocsa.minimize_batch(narrow, BRIEF, seeds=[0, 1])
    for result in batch:
        assert result.x.dtype == result.f.dtype == np.float64 and len(result) == 50
        assert indicators.spacing(result.f) < 0.3 * indicators.average_distance(result.f)
