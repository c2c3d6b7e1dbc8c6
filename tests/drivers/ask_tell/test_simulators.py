"""Black boxes whose every evaluation counts."""

import concurrent.futures
import os
import pickle
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from boxes import bowls, box, noting, outputs, run, shortfall
from comparing import assert_identical

import mocsa_jax as mocsa
from mocsa_jax import Problem, Stop
from mocsa_jax.drivers.ask_tell import log, surrogate


@pytest.mark.parametrize("budget", [1, 7, 200, 1001])
def test_a_budget_is_spent_exactly_and_all_is_logged(budget, tmp_path):
    calls = []
    result = run(noting(calls), budget)
    assert len(calls) == len(set(calls)) == result.evaluations == budget
    assert result.stop_reason == "evaluations"
    result.save(tmp_path / "result")
    for each in (result, mocsa.Result.load(tmp_path / "result")):
        assert list(map(tuple, each.evaluated.x)) == calls and each.f.dtype == np.float64
        for rows in (each, each.archive, each.evaluated):
            assert (rows.extras["=double"] == 2 * rows.x).all()
            assert rows.f.tolist() == list(map(bowls, rows.x))
            assert (rows.violation == np.maximum(rows.x[:, 0] - 0.8, 0)).all()
    result.evaluated.to_csv(tmp_path / "log.csv")
    header = "f1,f2,x1,x2,x3,'=double[0],'=double[1],'=double[2],violation,failed"
    assert (tmp_path / "log.csv").read_text().splitlines()[0] == header
    assert result.evaluated.to_dataframe().shape == (budget, 10)


@pytest.mark.slow
def test_a_few_hundred_evaluations_give_a_good_front_on_every_seed():
    batch = mocsa.minimize_batch(
        box().with_args(outputs), seeds=range(8), stop=Stop(evaluations=300)
    )
    # The search leaves one seed in a hundred above this; the machine's rounding decides which.
    assert max(map(shortfall, batch)) < 0.02
    early = mocsa.minimize(box().with_args(outputs), callback=lambda now: now.evaluations > 300)
    assert early.evaluations < 700 and shortfall(early) < 0.02


@pytest.mark.parametrize("failure", [None, np.nan, {"objectives": None}])
def test_failed_points_leave_the_rest_of_the_front_whole(failure):
    result = run(lambda x: failure if x[0] < -1 else outputs(x), 400)
    failed = result.evaluated.failed
    assert (failed == (result.evaluated.x[:, 0] < -1)).all() and len(result) > 40
    assert failed.any() and f"{failed.sum()} failed" in repr(result)


def test_a_function_that_always_fails_is_an_error():
    with pytest.raises(ValueError, match="each of 100 evaluations failed"):
        run(lambda x: None, 100)
    with pytest.raises(ValueError, match=r"always failed.* by returning None"):
        Problem.from_numpy(lambda x: None, 0, [1])
    with pytest.raises(ValueError, match=r"always failed.*ZeroDivisionError"):
        Problem.from_numpy(lambda x: 1 / 0, 0, [1], on_error="skip")
    assert Problem.from_numpy(lambda x: x if x[0] else np.nan, -1, [1, 1]).n_objectives == 2


def test_a_small_space_is_used_up_with_each_points_functions_called_together():
    calls = []

    def objectives(x):
        calls.append(tuple(x))
        if x[0] == 5:
            raise OSError("no licence")
        return [x[0], x[1]]

    stated = {"inequalities": lambda x: 9 - sum(calls[-1]), "integer": True, "on_error": "skip"}
    problem = Problem.from_numpy(objectives, 0, [11, 14], **stated)
    with pytest.warns(UserWarning, match="OSError: no licence") as caught:
        result = mocsa.minimize(problem)
    assert len(calls) == len(set(calls)) == 180 and len(caught) == 1
    assert result.stop_reason == "exhausted" and result.evaluated.failed.sum() == 15
    assert result.x.tolist() == [[a, 9 - a] for a in range(10) if a != 5]


def test_a_problem_can_be_pickled():
    again = pickle.loads(pickle.dumps(Problem.from_numpy(outputs, -2, [2, 2])))
    assert again.evaluate([1, 1])[0].tolist() == [[2, 0]]


def test_a_full_log_drops_its_older_half(monkeypatch):
    monkeypatch.setattr(log, "MOST_BYTES", 60_000)
    with pytest.warns(UserWarning, match="log of evaluations is full"):
        result = run(outputs, 600)
    assert len(result.evaluated) < 600 == result.evaluations
    assert (result.extras["=double"] == 2 * result.x).all()


@pytest.mark.parametrize(("error", "after"), [(OSError, 5), (OSError, 77), (KeyboardInterrupt, 77)])
def test_an_exception_within_a_generation_loses_nothing(error, after, tmp_path):
    calls, path = [], tmp_path / "run"

    def failing(x):
        if len(calls) == after:
            raise error
        return noting(calls)(x)

    with pytest.raises(error) if error is OSError else pytest.warns(UserWarning, match="interr"):
        assert len(run(failing, 150, checkpoint=path).evaluated) == after
    resumed = run(noting(calls), 150, checkpoint=path)
    assert len(set(calls)) == 150 and len(calls) <= 152 and os.listdir(tmp_path) == ["run"]
    assert_identical(resumed, run(outputs, 150))
    assert (
        run(outputs, 220, checkpoint=path).evaluated.x[:150].tolist()
        == resumed.evaluated.x.tolist()
    )
    with pytest.raises(ValueError, match="its functions gave other values"):
        run(lambda x: outputs(x + 0.01), 300, checkpoint=path)


KILLED = """
import os, signal
import mocsa_jax as mocsa
calls = []
def outputs(x):
    calls.append(x)
    if len(calls) == 1 + 78:
        os.kill(os.getpid(), signal.SIGKILL)
    f = [(x**2).sum(), ((x - 1) ** 2).sum()]
    return {"objectives": f, "inequalities": x[0] - 0.8, "extras": {"=double": 2 * x}}
box = mocsa.Problem.from_numpy(lambda x, f: f(x), -2, [2] * 3, args=outputs)
stop = mocsa.Stop(evaluations=150)
mocsa.minimize(box.with_args(lambda x: outputs(x)), stop=stop, checkpoint="run")
"""


@pytest.mark.slow
def test_a_kill_loses_nothing(environment, tmp_path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path, env=environment).returncode
        == -9
    )
    left = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for budget in (150, 3000):  # With another budget the run asks for other points.
        for path, content in left.items():
            path.write_bytes(content + b"0 cut off" * (path.suffix == ".journal"))
        calls = []
        resumed = run(noting(calls), budget, checkpoint=tmp_path / "run")
        assert resumed.evaluations == len(resumed.evaluated) == budget
        assert len(calls) == budget - 77 + 2
    (tmp_path / "run.journal").write_text("my notes\n")
    with pytest.raises(ValueError, match="not a mocsa_jax journal"):
        run(outputs, 150, checkpoint=tmp_path / "run")


def test_generations_keep_all_workers_busy():
    with concurrent.futures.ThreadPoolExecutor(12) as pool:
        spent = run(outputs, 240, workers=pool).history["evaluations"]
    assert (spent % 12 == 0).all()


def test_a_search_takes_values_in_any_order_across_reopenings(tmp_path):
    def reopened():
        sizes = {"n_objectives": 2, "n_inequalities": 1, "evaluations": 100}
        return mocsa.Search(-2, [2] * 3, **sizes, initial=[0, 0, 0], checkpoint=tmp_path / "run")

    search = reopened()
    with pytest.raises(ValueError, match="no result yet"):
        search.result()
    x = search.ask()
    search.tell(x[3], bowls(x[3]), inequalities=x[3, 0] - 0.8)
    for points, f, limits, message in [
        (x[2:4], [[1, 1]] * 2, [0, 0], "row 1 of x was told already"),
        (x[[1, 1]], [[1, 1]] * 2, [0, 0], "told already"),
        (x[1] + 1e-6, [1, 1], 0, "never asked for"),
        (x[:3], np.ones((2, 3)), [0] * 3, r"f must have shape \(3, 2\)"),
        (x[1], [1, 1], None, "inequalities must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            search.tell(points, f, inequalities=limits)
    search = reopened()
    assert search.ask().tolist() == np.delete(x, 3, 0).tolist() and len(search.result()) == 1
    while len(x := search.ask()[::-2]):
        search.tell(np.nextafter(x, 9), list(map(bowls, x)), inequalities=x[:, 0] - 0.8)
    assert_identical(reopened().result(), run(outputs, 100))


def test_a_model_that_cannot_be_fitted_ends_no_run():
    with mock.patch.object(surrogate, "fit", side_effect=np.linalg.LinAlgError) as fit:
        assert run(outputs, 100).evaluations == 100
    assert fit.called
