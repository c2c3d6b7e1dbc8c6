"""What a black box gets and returns arrives as it was: names, options, extras and data."""

import enum
import json
import shutil

import numpy as np
import pandas
import pytest
from boxes import bowls
from comparing import assert_identical
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax import Choice, Problem, Real, Stop
from mocsa_jax.model.black_box.numpy_functions import Reader
from mocsa_jax.model.data import digest

STAMP = 1_800_000_000_000_000_001
Material = enum.Enum("Material", "STEEL BRASS")
Grade = enum.StrEnum("Grade", "LOW MIDDLE HIGH")


@pytest.mark.parametrize("names", [["cost", "mass"], None])
def test_a_series_or_a_table_is_read_by_name(names):
    cost, mass = names or ["f1", "f2"]

    def series(x):
        found = pandas.Series({mass: x[1], cost: x[0]})
        return {
            "objectives": found,
            "inequalities": found[:: 1 if x[0] < 1 else -1].add_prefix("g"),
        }

    def table(x):
        return pandas.DataFrame({mass: x[:, 1], cost: x[:, 0]})

    stated, x = {"lower": 0, "upper": [1, 9], "objective_names": names}, [[0, 5], [1, 7]]
    f, inequalities, _ = Problem.from_numpy(series, **stated).evaluate(x)
    assert f.tolist() == x == inequalities[:, ::-1].tolist()
    assert Problem.from_numpy(lambda x: table(x[None]), **stated).evaluate(x)[0].tolist() == x
    limit = {"inequalities": lambda x: table(x)[mass] - 6, "vectorized": True}
    f, inequalities, _ = Problem.from_numpy(table, **stated, **limit).evaluate(x)
    assert f.tolist() == x and inequalities.tolist() == [[-1], [1]]


def test_names_for_a_dict_of_variables_come_as_a_like_dict():
    variables = {"width": Real(0, 1), "height": Real(5, 6, shape=2)}

    def build(names):
        return Problem.from_numpy(lambda v: [v["width"]], variables=variables, variable_names=names)

    with pytest.warns(UserWarning, match=r"sorted order.*'w' names height\[0\]"):
        build(["w", "h", "k"])
    table = pandas.DataFrame({"w": [0.5], "h": [5], "k": [6]})
    assert build({"width": "w", "height": ["h", "k"]}).evaluate(table)[0] == 0.5
    with pytest.raises(ValueError, match=r"must have 2 name.s. for height"):
        build({"width": "w", "height": "h"})


def test_variables_with_the_names_of_objectives_are_found_in_their_own_table():
    problem = Problem.from_numpy(lambda x: x + 10, 0, [1, 1], variable_names=["f1", "f2"])
    ours = pandas.DataFrame({"f1": [10], "f2": [11], "f1_": [0], "f2_": [1]})
    assert problem.evaluate(ours)[0].tolist() == [[10, 11]]
    assert problem.evaluate(pandas.DataFrame({"f2": [1], "f1": [0]}))[0].tolist() == [[10, 11]]


@pytest.mark.parametrize(
    "options",
    [
        [1, 4, 0.5],
        [False, 2, 3],
        list(Grade),
        [None, "auto", (3, 3)],
        ["NA", "None", "null"],
        [None, "None", 2],
        [(8,), (8, 8), {"wide": True}],
        [np.tanh, Material.STEEL, object()],
    ],
)
def test_the_function_gets_the_very_option_and_files_give_it_back(options, tmp_path):
    def place_of(option):
        is_it = [type(option) is type(each) and option == each for each in options]
        return is_it.index(True) if type(option) is not str else options.index(option)

    def function(v):
        return [place_of(v["c"]), -place_of(v["c"])]

    problem = Problem.from_numpy(function, variables={"c": Choice(options)})
    config = mocsa.Config(bank_size=3, parents=2, crossovers=1, mutations=1, reserve_size=3)
    result = mocsa.minimize(problem, config, checkpoint=tmp_path / "run")
    assert result.f[:, 0].tolist() == [0, 1, 2]
    assert place_of(result.pick(weights=[0, 1]).x["c"]) == 2
    result.to_csv(tmp_path / "front.csv")
    result.save(tmp_path / "result")
    loaded = mocsa.Result.load(tmp_path / "result")
    table = pandas.read_csv(tmp_path / "front.csv")
    for x in (table, result.to_dataframe(), loaded.to_dataframe()):
        assert problem.evaluate(x)[0].tolist() == result.f.tolist()
    assert problem.evaluate(loaded.x)[0].tolist() == result.f.tolist()
    assert problem.evaluate(loaded.pick(weights=[1, 0]).x)[0].tolist() == [[0, 0]]
    again = mocsa.minimize(problem, config, evaluated=tmp_path / "front.csv")
    assert again.evaluations == 0 and again.f.tolist() == result.f.tolist()


def test_a_checkpoint_knows_mixed_numbers_as_earlier_releases_did():
    stated = '{"kind": "Choice", "stated": {"options": [1.0, 4.0, 0.5], "shape": []}}'
    assert json.dumps(Choice([1, 4, 0.5]).checked("c").identity()) == stated


def with_exact_extras(x):
    stamp = STAMP + int(1000 * x[1]) if x[1] else 0
    extras = {"stamp": stamp, "job": f"=run {x[1]}", "pair": [stamp, 0.5], "count": 3}
    if x[0] < -1:
        return {"objectives": None, "extras": {"stamp": stamp, "error": "diverged", "pair": 1}}
    return {"objectives": bowls(x), "extras": extras}


def test_extras_are_kept_exactly_also_of_a_failed_point(tmp_path):
    problem, path = Problem.from_numpy(with_exact_extras, -2, [2] * 3), tmp_path / "run"
    mocsa.minimize(problem, stop=Stop(evaluations=30), checkpoint=path)
    result = mocsa.minimize(problem, stop=Stop(evaluations=60), checkpoint=path)
    result.save(tmp_path / "result")
    for each in (result, mocsa.Result.load(tmp_path / "result")):
        for rows in (each, each.archive, each.subset(3), mocsa.Batch([each, each]).merge()):
            wanted = [with_exact_extras(x)["extras"] for x in rows.x]
            for name, column in rows.extras.items():
                assert column.tolist() == [extras[name] for extras in wanted]
        log = each.evaluated
        assert log.extras["stamp"].tolist() == [
            with_exact_extras(x)["extras"]["stamp"] for x in log.x
        ]
        assert log.extras["error"].tolist() == np.where(log.failed, "diverged", "").tolist()
        assert log.failed.any() and (log.extras["pair_"][log.failed] == 1).all()
        assert log.extras["stamp"].dtype == np.int64 and each.extras["count"].dtype == float
    result.to_csv(tmp_path / "front.csv")
    table = pandas.read_csv(tmp_path / "front.csv")
    assert table["stamp"].tolist() == result.extras["stamp"].tolist()
    assert table["job"].str.startswith("'=run").all()


@pytest.mark.slow
def test_a_jax_function_keeps_an_integer_that_float32_would_round():
    def function(x):
        return {"objectives": x, "extras": {"id": (x[0] > -1) * (2**24 + 1), "count": 3}}

    result = mocsa.minimize(
        Problem(function, 0, [1], gradients="none"), mocsa.Config(generations=1)
    )
    assert (
        result.extras["id"].tolist() == [2**24 + 1] and result.extras["count"].dtype == np.float32
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda n: pandas.DataFrame({"site": [f"a{n * 0}", "b"], "load": [n, 2]}).to_records(),
        lambda n: {Material.STEEL: n, Material.BRASS: {1: 2, "a": 3}},
    ],
)
def test_args_of_any_kind_are_known_again(make, tmp_path):
    held = [make(1), make(1), make(5)]
    assert digest(held[0]) == digest(held[1]) != digest(held[2])
    problem = Problem.from_numpy(lambda x, _: bowls(x), -2, [2] * 3, args=held[0])
    call = {"stop": Stop(evaluations=10), "checkpoint": tmp_path / "run"}
    first = mocsa.minimize(problem, **call)
    assert_identical(mocsa.minimize(problem.with_args(held[1]), **call), first)
    assert len(mocsa.minimize_batch(problem, args=held, stop=call["stop"])) == 3


def with_notes(evaluations, path):
    """The call that made `stored/notes.*`, whose process was killed in evaluation 14."""
    variables = {"x": Real(-2, 2, shape=3), "layers": Choice([None, (3, 3)])}
    problem = Problem.from_numpy(lambda v: with_exact_extras(v["x"]), variables=variables)
    start = {"x": [[-2, 1, 0], [1, 1, 0]], "layers": [None, (3, 3)]}
    return mocsa.minimize(
        problem, stop=Stop(evaluations=evaluations), initial=start, checkpoint=path
    )


def test_stored_files_with_notes_open_and_resume(tmp_path):
    stored = mocsa.Result.load(STORED / "notes.result-4.npz").evaluated
    assert stored.x["layers"][1:3].tolist() == [None, (3, 3)]
    assert stored.extras["error"][1] == "diverged" and stored.extras["stamp"][2] == STAMP + 1000
    shutil.copy(STORED / "notes.checkpoint-1.npz", tmp_path / "run")
    shutil.copy(STORED / "notes.journal-2", tmp_path / "run.journal")
    resumed = with_notes(13, tmp_path / "run").evaluated
    assert resumed.to_dataframe().equals(stored.to_dataframe())


ONE_POINTS_OUTPUTS = [
    [1.5, -2.0],
    (np.float32(0.1), np.array(2.5)),
    np.array([0.1, 2], np.float32),
    np.array([0.1, 2], np.longdouble),
    np.array([1, 2]),
    [np.ones(1), 2.0],
    [np.nan, 2.0],
    [np.inf, 2.0],
    np.ma.array([1.0, 2.0], mask=[True, False]),
    [True, 2.0],
    np.ones((2, 1)),
    [1.0, 2.0, 3.0],
    {"a": 1.0, "b": 2.0},
    None,
]


@pytest.mark.parametrize("output", ONE_POINTS_OUTPUTS, ids=range(len(ONE_POINTS_OUTPUTS)))
def test_plain_floats_are_read_as_the_full_parser_reads_them(output, monkeypatch):
    reader = Reader(("objectives", "inequalities"), (), vectorized=False)
    reader.learn({"objectives": [0.0, 0.0], "inequalities": [0.0]})

    def read(**returned):
        try:
            return reader.read(returned, 1).numbers
        except (TypeError, ValueError) as error:
            return str(error)

    def read_all():
        limits = [[-1.0], np.ones(1), 0.5, [], None]
        return [read(objectives=output, inequalities=limit) for limit in limits]

    quick = read_all()
    monkeypatch.setattr(Reader, "_plain_values", lambda *_: None)
    np.testing.assert_equal(quick, read_all())
