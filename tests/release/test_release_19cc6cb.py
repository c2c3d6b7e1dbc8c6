"""What commit 19cc6cb promised beyond the first release, and the files that it wrote."""

import concurrent.futures

import numpy as np
import pytest
import released_calls_19cc6cb as released
from comparing import assert_identical
from promises import as_loaded, assert_holds, assert_takes, copied, journaled
from pymoo.problems.single.traveling_salesman import create_random_tsp_problem
from released_calls_19cc6cb import BUDGET, CALLS
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax import indicators, plots, problems

FILES = STORED / "release-19cc6cb"

LIMITS = "variables=None, inequalities=None, equalities=None, integer=None, maximize=None"
NAMES = "objective_names=None, variable_names=None"
RUN = "initial=None, stop=None, checkpoint=None, callback=None, progress=None, workers=None"
SIGNATURES = {
    mocsa.Problem: f"objectives, lower=None, upper=None, *, {LIMITS}, args=None, "
    f"gradients='auto', {NAMES}",
    mocsa.Problem.from_numpy: f"objectives, lower=None, upper=None, *, {LIMITS}, args=None, "
    f"vectorized=False, on_error='raise', {NAMES}",
    mocsa.Problem.from_pymoo: "problem, *, variables=None",
    mocsa.Problem.with_args: "self, args",
    mocsa.Problem.evaluate: "self, x",
    mocsa.Real: "lower, upper, *, shape=(), log=False",
    mocsa.Integer: "lower, upper, *, shape=()",
    mocsa.Binary: "shape=()",
    mocsa.Choice: "options, *, shape=()",
    mocsa.Permutation: "n",
    problems.get: "name, *, n_variables=None, n_objectives=None",
    problems.KnownProblem.true_front: "self, n_points=1000",
    problems.KnownProblem.distance_to_front: "self, f",
    mocsa.minimize: f"problem, config=None, *, seed=0, {RUN}",
    mocsa.minimize_batch: f"problem, config=None, *, seeds, {RUN}",
    mocsa.Stop: "*, seconds=None, evaluations=None, tolerance=None, patience=30",
    mocsa.Search: "lower=None, upper=None, *, variables=None, n_objectives, n_inequalities=0, "
    "n_equalities=0, evaluations=None, config=None, seed=0, checkpoint=None, initial=None, "
    f"workers=1, integer=None, maximize=None, {NAMES}",
    mocsa.Search.ask: "self",
    mocsa.Search.tell: "self, x, f, *, inequalities=None, equalities=None",
    mocsa.Search.result: "self",
    mocsa.init: "problem, config, key",
    mocsa.step: "problem, config, state",
    mocsa.Result.pick: "self, *, weights=None, limits=None",
    mocsa.Result.subset: "self, k, *, by='spread'",
    mocsa.Result.plot: "self, ax=None, *, true_front=None",
    mocsa.Result.to_csv: "self, path, *, overwrite=False",
    mocsa.Result.save: "self, path, *, overwrite=False",
    mocsa.Result.load: "path",
    indicators.average_distance: "f",
    indicators.spacing: "f",
    indicators.generational_distance: "f, front",
    indicators.error_ratio: "f, front, tolerance=0.01",
    indicators.hypervolume: "f, reference",
    indicators.igd: "f, front, *, scaled=False",
    indicators.igd_plus: "f, front, *, scaled=False",
    plots.fronts: "results, ax=None, *, labels=None, true_front=None",
    plots.convergence: "results, ax=None, *, labels=None, true_front=None",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_every_argument_keeps_its_name_place_and_default(function):
    assert_takes(function, SIGNATURES[function])


def test_settings_and_problems():
    assert mocsa.Config().scouts and not mocsa.Config.paper().scouts
    assert not mocsa.Config(scouts=False).scouts
    assert problems.get("dtlz2_m5").n_objectives == 5
    assert {f"uf{number}" for number in range(1, 11)} <= set(problems.names())
    tour = mocsa.Problem.from_pymoo(create_random_tsp_problem(4), variables=mocsa.Permutation(n=4))
    assert tour.evaluate([0, 1, 2, 3])[0] == pytest.approx(tour.evaluate([3, 2, 1, 0])[0])


VARIABLES = {
    "a": mocsa.Real(lower=0.1, upper=10, shape=(2,), log=True),
    "b": mocsa.Integer(lower=1, upper=3, shape=(2,)),
    "c": mocsa.Binary(shape=(2,)),
    "d": mocsa.Choice(options=[2.0, 5.0], shape=(2,)),
    "e": mocsa.Permutation(n=2),
}
POINT = {"a": [1, 1], "b": [2, 3], "c": [True, False], "d": [5, 2], "e": [1, 0]}


def outputs(v):
    total = sum(part.sum() for part in v.values())
    return {"objectives": [total, 1 / total], "inequalities": total - 30, "extras": {"a": v["a"]}}


@pytest.mark.parametrize("state", [mocsa.Problem, mocsa.Problem.from_numpy])
def test_stating_variables(state):
    problem = state(outputs, variables=VARIABLES)
    assert (problem.n_variables, problem.n_inequalities) == (10, 1)
    np.testing.assert_allclose(np.hstack(problem.evaluate(POINT)), [[16, 1 / 16, -14]], rtol=1e-6)


def test_running_a_black_box_and_reading_its_log(tmp_path):
    problem = mocsa.Problem.from_numpy(outputs, variables=VARIABLES, on_error="skip")
    stop = mocsa.Stop(evaluations=64)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = mocsa.minimize(problem, stop=stop, workers=pool)
        (again,) = mocsa.minimize_batch(problem, seeds=[0], stop=stop, workers=pool)
    assert_identical(result, again)
    for front in (result, result.archive, result.subset(k=3), result.subset(3, by="igd_plus")):
        np.testing.assert_array_equal(front.extras["a"], front.x["a"])
        assert front.to_dataframe().shape == (len(front), 14) and front.pick().x["c"].dtype == bool
    log = result.evaluated
    assert len(log) == len(log.f) == len(log.x["e"]) == len(log.extras["a"]) == 64
    assert not log.failed.any() and (log.violation == np.maximum(log.f[:, 0] - 30, 0)).all()
    log.to_csv(tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text().splitlines()[0] == ",".join(log.to_dataframe())


def test_asking_and_telling(tmp_path):
    search = mocsa.Search(
        lower=[0, 0],
        upper=[1, 4],
        n_objectives=2,
        n_inequalities=1,
        n_equalities=1,
        evaluations=30,
        config=mocsa.Config(bank_size=10),
        seed=1,
        checkpoint=tmp_path / "search",
        initial=[0.25, 2],
        workers=5,
        integer=[False, True],
        maximize=[False, True],
        objective_names=["cost", "gain"],
        variable_names=["a", "n"],
    )
    while len(x := search.ask()):
        assert len(x) % 5 == 0
        search.tell(x=x, f=x[:, [0, 0]], inequalities=x[:, 0] - 0.9, equalities=x[:, 1] - 2)
    result = search.result()
    assert (result.evaluations, result.stop_reason, result.seed) == (30, "evaluations", 1)
    assert list(result.to_dataframe()) == ["cost", "gain", "a", "n"] and (result.x[:, 1] == 2).all()
    assert result.evaluated.x[0].tolist() == [0.25, 2]
    assert set(mocsa.Search(variables=VARIABLES, n_objectives=2).ask()) == set(VARIABLES)


@pytest.mark.parametrize("name", CALLS)
def test_its_results_open_whole(name):
    paths = sorted(FILES.glob(f"{name}.result-*"))
    assert len(paths) == (2 if name in ("kinds", "simulators") else 1)
    for path in paths:
        assert_holds(mocsa.Result.load(path), path)


def test_its_results_keep_their_kinds_of_variable():
    design = mocsa.Result.load(FILES / "kinds.result-0.npz")
    x = design.x
    assert x["ribs"].dtype == bool and x["ribs"].shape == (50, 2, 2)
    cost = x["material"][:, 1] * x["wall"] + x["ribs"].sum(axis=(1, 2)) + x["bolts"]
    np.testing.assert_allclose(design.f[:, 0], cost + x["order"] @ np.arange(4), rtol=1e-5)
    log = mocsa.Result.load(FILES / "simulators.result-0.npz").evaluated
    assert set(log.x["alloy"]) == {"steel", "=brass"}
    assert (log.failed == (log.x["x"][:, 0] < -1)).all() and log.failed.any()


@pytest.mark.parametrize("name", CALLS)
def test_its_checkpoints_open_whole(name, tmp_path):
    path, budget = copied(FILES, name, tmp_path), BUDGET[name]
    opened = CALLS[name](budget, checkpoint=path)
    for place, result in enumerate(opened):
        assert_holds(result, FILES / f"{name}.result-{place}.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_its_checkpoints_resume(name, tmp_path):
    path, budget = copied(FILES, name, tmp_path), BUDGET[name]
    opened = CALLS[name](budget, checkpoint=path)
    for before, after in zip(opened, CALLS[name](2 * budget, checkpoint=path), strict=True):
        assert 1.9 * budget < after.evaluations <= 2 * budget and after.feasible
        for column, rows in before.history.items():
            np.testing.assert_array_equal(after.history[column][: before.generations], rows)
        signs = np.where(np.array(after.objective_names) == "gain", -1, 1)
        assert indicators.igd_plus(after.f * signs, before.f * signs, scaled=True) < 0.02
        if before.evaluated is not None:
            np.testing.assert_array_equal(after.evaluated.f[:budget], before.evaluated.f)
    assert set(np.load(FILES / path.name)) <= set(np.load(path))


@pytest.mark.parametrize("name", ["scouts", "adam", "kinds"])
def test_its_scouts_resume_where_they_were(name, tmp_path):
    loaded = as_loaded(lambda: CALLS[name](BUDGET[name], checkpoint=copied(FILES, name, tmp_path)))
    stored = np.load(FILES / f"{name}.checkpoint.npz")
    names = [each for each in stored if each.startswith("scouts.")]
    assert len(names) > 15 and stored["scouts.age"].any()
    for each in names:
        np.testing.assert_array_equal(loaded[each], stored[each], strict=True)


def test_its_killed_black_box_loses_no_evaluation(tmp_path):
    stored = np.load(FILES / "killed.checkpoint.npz")
    pending = stored["campaign0.pending"][stored["campaign0.told"]]
    paid = np.vstack([stored["campaign0.log"], pending, journaled(FILES, "killed")])
    assert len(paid) == released.KILLED_IN - 1

    calls = []
    noting = lambda v: calls.append(v) or released.pump(v)  # noqa: E731
    (result,) = released.simulator(120, noting, checkpoint=copied(FILES, "killed", tmp_path))
    log = np.hstack([result.evaluated.flat_x, result.evaluated.f])
    assert len(log) == result.evaluations == 120
    assert {row[:5].tobytes() for row in paid} <= {row.tobytes() for row in log}
    # Two points are evaluated again, to recognize the function.
    assert len(calls) == 120 - len(paid) + 2


def test_its_search_goes_on_between_ask_and_tell(tmp_path):
    stored = np.load(FILES / "search.checkpoint.npz")
    asked, first = stored["campaign0.pending"][:, :3], stored["campaign0.log"]
    search = released.search(copied(FILES, "search", tmp_path))
    np.testing.assert_array_equal(search.ask(), np.delete(asked, released.TOLD, axis=0))
    assert search.result().evaluations == len(first) + len(released.TOLD)
    with pytest.raises(ValueError, match="told already"):
        released.tell(search, asked[released.TOLD])

    while len(x := search.ask()):
        released.tell(search, x)
    log = search.result().evaluated
    assert len(log) == 80
    np.testing.assert_array_equal(log.x[: len(first) + len(asked)], [*first[:, :3], *asked])
    np.testing.assert_array_equal(
        log.f[len(first) :][released.TOLD], journaled(FILES, "search")[:, 3:5]
    )
