"""Kinds of variable in the user's own terms: stated, refused, read, exported and stored."""

import csv
import pickle

import jax
import numpy as np
import pandas
import pymoo.core.problem
import pytest
from comparing import assert_identical
from pymoo.core import variable
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax import Binary, Choice, Integer, Permutation, Real

GRADES = ["steel", "=1+1", "007", "1/2", "TRUE", 'Ünï, "quoted"']
VARIABLES = {
    "grade": Choice(GRADES),
    "size": Choice([[1.5, 2], [3, 4]], shape=2),
    "mode": Choice(["auto", 2]),
    "on": Binary(2),
    "order": Permutation(3),
    "count": Integer(1, 9),
    "rate": Real(1e-6, 1, log=True),
}
POINT = {
    "grade": "007",
    "size": [[3, 4], [1.5, 2]],
    "mode": 2,
    "on": [True, False],
    "order": [2, 0, 1],
    "count": 4,
    "rate": 1e-3,
}


def design(x):
    assert type(x["grade"]) is str and x["mode"] in ("auto", 2) and x["size"].shape == (2, 2)
    assert [x[name].dtype.kind for name in ("on", "order", "count", "rate")] == list("biif")
    place = GRADES.index(x["grade"]) + x["count"] / 10
    return [place, -place + (x["rate"] + x["on"].sum() + x["order"][0] + x["size"].sum()) / 1e3]


def solve(evaluations, **options):
    problem = mocsa.Problem.from_numpy(design, variables=VARIABLES)
    stop = mocsa.Stop(evaluations=evaluations)
    return problem, mocsa.minimize(problem, stop=stop, initial=POINT, **options)


@pytest.fixture(scope="module")
def solved():
    return solve(200)


def test_start_points_results_and_picks_are_in_the_users_terms(solved):
    problem, result = solved
    start = jax.tree.map(lambda array: array[1], result.evaluated.x)
    for name, value in POINT.items():
        assert np.asarray(start[name]).tolist() == (
            pytest.approx(value) if name == "rate" else value
        )
    assert set(result.x["grade"]) == set(GRADES)
    np.testing.assert_allclose(design(result.pick().x), result.pick().f)
    np.testing.assert_allclose(problem.evaluate(result.x)[0], result.f)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(problem)).evaluate(result.x)[0], result.f)


def test_tables_hold_labels_and_are_read_back(solved, tmp_path):
    problem, result = solved
    frame = result.to_dataframe()
    assert set(frame["grade"]) == set(GRADES)
    assert [frame[name].dtype.kind for name in ("on[0]", "order[2]", "size[1][0]")] == list("bif")
    result.to_csv(path := tmp_path / "front.csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = {row["grade"] for row in csv.DictReader(file)}
    assert cells == {"steel", "'=1+1", "'007", "'1/2", "'TRUE", GRADES[-1]}
    for table in (frame, pandas.read_csv(path), frame[frame.columns[::-1]].to_records()):
        np.testing.assert_allclose(problem.evaluate(table)[0], result.f)
    np.testing.assert_allclose(problem.evaluate(frame.iloc[3])[0], result.f[3:4])


def test_a_label_may_come_padded_or_decomposed_unless_that_is_ambiguous():
    options = ["Caf\u00e9", "a", "a "]
    problem = mocsa.Problem.from_numpy(lambda x: [options.index(x)], variables=Choice(options))
    assert problem.evaluate([" Cafe\u0301", "a "])[0].tolist() == [[0], [2]]
    with pytest.raises(ValueError, match="one of its options"):
        problem.evaluate(" a")


def test_a_saved_result_keeps_its_kinds(solved, tmp_path):
    solved[1].save(tmp_path / "result")
    loaded = mocsa.Result.load(tmp_path / "result")
    assert_identical(loaded, solved[1])
    assert loaded.evaluated.to_dataframe().equals(solved[1].evaluated.to_dataframe())


def test_stored_files_with_kinds_open_and_resume(tmp_path):
    stored = mocsa.Result.load(STORED / "kinds.result-2.npz")
    problem = mocsa.Problem.from_numpy(design, variables=VARIABLES)
    np.testing.assert_allclose(problem.evaluate(stored.x)[0], stored.f)
    (path := tmp_path / "run").write_bytes((STORED / "kinds.checkpoint-1.npz").read_bytes())
    resumed = solve(120, checkpoint=path)[1].evaluated.to_dataframe()
    assert len(resumed) == 120 and resumed[:80].equals(stored.evaluated.to_dataframe())

    other = mocsa.Problem.from_numpy(design, variables=VARIABLES | {"grade": Choice(GRADES[::-1])})
    with pytest.raises(ValueError, match="variables"):
        mocsa.minimize(other, initial=POINT, checkpoint=path)


def test_search_takes_its_points_back_from_a_file(tmp_path):
    variables = {"grade": Choice(GRADES), "rate": Real(0.999, 1.001, log=True), "on": Binary()}
    search = mocsa.Search(variables=variables, n_objectives=2, evaluations=40)
    while len((x := search.ask())["grade"]):
        pandas.DataFrame(x).to_csv(path := tmp_path / "asked.csv", float_format="%.15g")
        search.tell(pandas.read_csv(path), np.column_stack([x["rate"], x["on"] - x["rate"]]))
    assert search.result().evaluations == 40 and not search.result().x["on"].any()


@pytest.mark.slow
def test_a_log_scale_is_searched_by_decades_and_keeps_its_bounds():
    problem = mocsa.Problem(
        lambda x: [jax.numpy.log(x), -jax.numpy.log(x)], variables=Real(1e-8, 3e4, log=True)
    )
    x = mocsa.minimize(problem, mocsa.Config(generations=30)).x.astype(float)
    assert 1e-8 <= x.min() < 1.000001e-8 and x.max() == 3e4
    assert np.diff(np.log10(x)).max() < 0.5


@pytest.mark.slow
def test_pymoos_mixed_variables_are_read():
    class Mixed(pymoo.core.problem.ElementwiseProblem):
        def _evaluate(self, x, out, *args, **kwargs):
            assert list(x) == ["z", "n", "b", "c"]
            cost = x["b"] + abs(x["n"] - 3) + (x["c"] != "red")
            out["F"] = [x["z"] + cost, 1 - x["z"] + cost]

    stated = {
        "z": variable.Real(bounds=(0, 1)),
        "n": variable.Integer(bounds=(0, 9)),
        "b": variable.Binary(),
        "c": variable.Choice(options=["blue", "red"]),
    }
    problem = mocsa.Problem.from_pymoo(Mixed(vars=stated, n_obj=2))
    result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=400))
    assert set(result.x["c"]) == {"red"} and set(result.x["n"]) == {3} and len(result) > 30


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Choice([]), "number of options"),
        (Choice([1, 2, 1.0]), "must all differ, got 1"),
        (Choice([[1, 2], [1, 2]]), "must all differ"),
        (Choice([[1, 2], [3]]), "arrays of one shape"),
        (Choice([1, None]), "choose an index"),
        (Choice("abc"), "must be a list"),
        (Choice(["a", "b"]), "Problem.from_numpy"),
        (Choice([1, 1 + 1e-12]), "jax_enable_x64"),
        (Real(0, 1, log=True), "above 0"),
        (Real(2, 1), "in order"),
        (Real(0, np.inf), "finite"),
        (Real([0, 0], 1, shape=3), "must fit"),
        (Integer(0.2, 0.8), "no whole number"),
        (Binary(0), "shape"),
        (Binary((2000, 2000)), "1,?000,?000"),
        (Permutation(2.5), "length"),
        (Binary, "must be made by"),
        ("0 to 1", "must be made by"),
    ],
)
def test_a_bad_statement_is_refused_by_name(kind, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        mocsa.Problem(lambda x: [1.0, 2.0], variables={"fine": Binary(), "alloy": kind})
    assert "alloy" in str(caught.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("order", [0, 0, 1]),
        ("order", [0, 1]),
        ("grade", 2),
        ("on", [0, 2]),
        ("count", 1.5),
        ("rate", 0),
        ("size", [1, 2]),
    ],
)
def test_a_bad_start_point_is_refused_by_name(name, value, solved):
    with pytest.raises(ValueError, match=f"variable {name} of initial must"):
        mocsa.minimize(solved[0], initial=POINT | {name: value})


@pytest.mark.parametrize("other", [{"lower": 0}, {"upper": 1}, {"integer": True}])
def test_variables_and_bounds_exclude_each_other(other):
    with pytest.raises(ValueError, match=f"but {next(iter(other))} is given too"):
        mocsa.Problem(sum, variables=Binary(2), **other)
