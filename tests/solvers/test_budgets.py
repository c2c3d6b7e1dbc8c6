"""A budget is planned for, and never passed."""

import dataclasses

import jax
import numpy as np
import pytest
from shared import shortfall, two_bowls

import mocsa_jax as mocsa
from mocsa_jax import Config, Stop
from mocsa_jax.config import as_compiled, last_generation
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner

CURVED = mocsa.Problem(two_bowls, -3, [3] * 4, equalities=lambda x: x[0] - x[1] ** 3)


def plan_for(model, config, evaluations):
    return planner.plan(model, config, Stop(evaluations=evaluations))


def first_evaluations(solver):
    schedules = jax.tree.map(lambda array: array[None], solver.schedule(solver.start()))
    return np.max(solver.forecast(schedules, generation=0, start_points=0).evaluations)


@pytest.mark.parametrize("config", [Config(), Config.paper(), Config(parents=30, bank_size=70)])
def test_the_first_generation_of_every_plan_fits(config, bowls):
    for model in map(model_of, (bowls, CURVED)):
        unlimited = plan_for(model, config, None)
        for evaluations in np.geomspace(1, 1e7, 40).astype(int).tolist():
            solver = plan_for(model, config, evaluations)
            assert first_evaluations(solver) <= evaluations
            if config != Config() and first_evaluations(unlimited) <= evaluations:
                assert solver == unlimited and solver.config == as_compiled(config)


def test_a_setting_is_kept_even_if_it_is_the_default(bowls):
    model = model_of(bowls)
    planned = plan_for(model, Config(), 60).config
    assert planned.bank_size < 50 and planned.minimizer_steps < 4
    assert plan_for(model, Config(bank_size=50), 60).config.bank_size == 50
    assert plan_for(model, Config(minimizer_steps=4), 60).config.minimizer_steps == 4
    assert plan_for(model, Config(parents=20), 2000) == plan_for(model, Config(), None)
    assert last_generation(Config(), Stop(evaluations=10**6)) > 2000
    assert last_generation(Config(), Stop(evaluations=10**6, seconds=60)) == 300
    for asked in (
        Config(generations=300),
        Config.paper(generations=300),
        dataclasses.replace(Config(), generations=300),
        dataclasses.replace(Config(generations=300), bank_size=20),
    ):
        assert last_generation(asked, Stop(evaluations=10**7)) == 300


def test_a_jax_problem_spends_its_budget_and_resumes_with_a_larger_one(bowls, tmp_path):
    first, second = (
        mocsa.minimize(bowls, stop=Stop(evaluations=n), checkpoint=tmp_path / "run")
        for n in (1000, 9000)
    )
    assert 970 <= first.evaluations <= 1000 and 8970 <= second.evaluations <= 9000
    assert first.stop_reason == second.stop_reason == "evaluations"
    assert (second.history["accepted"][: first.generations] == first.history["accepted"]).all()
    assert shortfall(first) < 0.02


def test_one_function_gives_all_outputs_and_is_differentiated_once(small, tmp_path):
    def everything(x):
        extras = {"sum": x.sum(), "pair": x[:2], "odd": x[0] > 0}
        return {"objectives": two_bowls(x), "equalities": x[0] - x[1], "extras": extras}

    problem = mocsa.Problem(everything, -3, [3] * 3, inequalities=lambda x: x[2] - 0.5)
    assert [a.tolist() for a in problem.evaluate([1, 2, 3])] == [[[5, 29]], [[2.5]], [[-1]]]
    assert [each.size for each in model_of(problem).functions] == [3, 1]
    result = mocsa.minimize(problem, small)
    assert result.feasible and 0.49 < result.x[:, 2].max() <= 0.5 and result.evaluated is None
    result.save(tmp_path / "result")
    for front in (result, result.archive.subset(3), mocsa.Result.load(tmp_path / "result")):
        np.testing.assert_allclose(front.extras["sum"], front.x.sum(axis=1), atol=1e-6)
        assert (front.extras["pair"] == front.x[:, :2]).all()
    assert list(result.to_dataframe())[4:] == ["x3", "odd", "pair[0]", "pair[1]", "sum"]


@pytest.mark.parametrize("state", [mocsa.Problem, mocsa.Problem.from_numpy])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: {"objectives": x, "inequality": x}, "Did you mean 'inequalities'"),
        (lambda x: {"extras": {}}, "without the key 'objectives'"),
        (lambda x: {"objectives": x, "equalities": x}, "both an argument and a key"),
        (lambda x: {"objectives": x, "extras": x}, "extras must be a dict"),
        (lambda x: {"objectives": x, "inequalities": x < 1}, "return a - b"),
    ],
)
def test_a_wrong_dict_is_refused(state, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        state(function, 0, [1, 1], equalities=lambda x: x)
