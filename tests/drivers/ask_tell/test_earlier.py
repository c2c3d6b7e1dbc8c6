"""Earlier evaluations, from results, tables and files."""

import io

import numpy as np
import pandas
import pytest
from boxes import bowls, box, noting, outputs, run, shortfall
from comparing import assert_identical

import mocsa_jax as mocsa
from mocsa_jax.drivers.ask_tell import earlier
from mocsa_jax.model.problem import model_of


@pytest.fixture(scope="module")
def first():
    return run(lambda x: None if x[0] < -1 else outputs(x), 100)


def saved(result, path):
    result.save(path)
    return path


def as_csv(result, path):
    result.evaluated.to_csv(path)
    return path


def with_few_digits(result, path):
    return pandas.read_csv(
        io.StringIO(result.evaluated.to_dataframe().to_csv(float_format="%.10g"))
    )


FORMS = [lambda result, _: result.evaluated, saved, as_csv, with_few_digits]


@pytest.mark.parametrize("form", FORMS)
def test_they_cost_nothing_are_never_repeated_and_are_in_the_result(form, first, tmp_path):
    calls, before = [], first.evaluated
    result = run(noting(calls), 30, evaluated=form(first, tmp_path / "file"), initial=before.x[:30])
    assert len(calls) == result.evaluations == 30 and len(result.evaluated) == 130
    assert abs(np.array(calls)[:, None] - before.x).max(axis=2).min() > 1e-7
    table = result.evaluated.to_dataframe()[:100]
    pandas.testing.assert_frame_equal(table, before.to_dataframe(), rtol=1e-8)
    assert shortfall(result) < shortfall(first)


@pytest.mark.slow
@pytest.mark.parametrize("form", [FORMS[0], as_csv])
def test_they_feed_the_search_on_every_seed(form, tmp_path):
    ratios = []
    for seed in range(8):
        given = form(run(outputs, 150, seed=seed), tmp_path / str(seed))
        new = run(outputs, 50, seed=seed, evaluated=given).evaluated
        alone = run(outputs, 50, seed=seed).evaluated
        ratios.append(np.median(new.f[150:].sum(axis=1)) / np.median(alone.f.sum(axis=1)))
    assert max(ratios) < 0.8


def test_more_than_a_generation_holds_still_gives_its_best_to_the_bank():
    x = np.random.default_rng(0).uniform(-2, 2, (2000, 3))
    x[-40:] = np.linspace(0, 0.8, 40)[:, None]
    table = dict(zip(["f1", "f2"], np.transpose(list(map(bowls, x))), strict=True))
    table |= {"x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2], "violation": (x[:, 0] - 0.8).clip(0)}
    result = run(outputs, 16, evaluated=table)
    assert result.history["best"][0][0] == 0 and result.history["non_dominated"][0] >= 30
    assert result.generations <= 2 and len(result.evaluated) == 2016


def test_a_resume_takes_only_rows_that_are_new_and_knows_its_function(first, tmp_path):
    table, call = with_few_digits(first, None).round(3), {"checkpoint": tmp_path / "run"}
    table = table.drop_duplicates(["x1", "x2", "x3"])
    run(outputs, 20, evaluated=table[:50], **call)
    assert len(run(outputs, 20, **call).evaluated) == 70
    again = run(outputs, 30, evaluated=table, **call)
    assert again.evaluations == 30 and len(again.evaluated) == 30 + len(table)
    with pytest.raises(ValueError, match="its functions gave other values"):
        run(lambda x: outputs(x + 0.1), 40, evaluated=table, **call)


def test_a_search_takes_them_too(first, tmp_path):
    call = {
        "n_objectives": 2,
        "n_inequalities": 1,
        "evaluations": 9,
        "checkpoint": tmp_path / "run",
    }
    assert (
        len(mocsa.Search(-2, [2] * 3, evaluated=first.evaluated, **call).result().evaluated) == 100
    )
    search = mocsa.Search(-2, [2] * 3, **call)
    assert len(search.ask(50)) == 9 and search.result().evaluations == 0


PUMP = mocsa.Problem.from_numpy(
    lambda v: {"objectives": {"cost": 1, "Höhe": 2}, "extras": {"job": "", "stamp": 0}},
    variables={
        "alloy": mocsa.Choice(["NA", "=brass", 2.5]),
        "bolts": mocsa.Integer(1, 6),
        "wall": mocsa.Real(0.1, 10, log=True),
    },
)
CLEAN = """cost,Höhe,alloy,bolts,wall,job,stamp
1.5,1200,NA,2,0.25,a b,1800000000000000001
2.125,1e-3,'=brass,3,10,'007,5
,,2.5,6,0.1,diverged,
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, path):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return earlier.checked(model_of(PUMP), path, equality_tolerance=0)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        GERMAN.encode("cp1252"),
        "sep=;\n" + GERMAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        "Versuche in \N{DEGREE SIGN}C\n".encode("cp1252") + GERMAN.encode("cp1252"),
        "Испытания Ђ ђ\n".encode("cp1251") + GERMAN.encode("cp1252"),
        CLEAN.replace("cost,Höhe,alloy,bolts,wall,job", "Cost,HÖHE,Alloy,BOLTS,Wall,Job"),
        "Wall tests; of March\n" + GERMAN.replace("cost;Höhe;alloy", "COST;höhe;Alloy"),
        CLEAN.replace("\n", "\r\n,,,,,,\r\n\r\n"),
        CLEAN.replace("\n", ",,\r"),
        "Pump tests, of March\n\n" + GERMAN,
        CLEAN.replace("1.5", '"1,5"')
        .replace("2.125", '"2,125"')
        .replace("0.25", '"0,25"')
        .replace("0.1,", '"0,1",'),
        CLEAN.replace(",", ", ").replace("ö", "o\N{COMBINING DIAERESIS}"),
    ],
)
def test_a_file_reads_alike_however_it_was_saved(content, tmp_path):
    x, readings = read(content, tmp_path / "runs.csv")
    np.testing.assert_allclose(x, [[0, 2, np.log(0.25)], [1, 3, np.log(10)], [2, 6, np.log(0.1)]])
    np.testing.assert_array_equal(
        readings.numbers[:, :2], [[1.5, 1200], [2.125, 1e-3], [np.nan] * 2]
    )
    assert [note.extras["job"] for note in readings.notes.values()] == ["a b", "007", "diverged"]
    assert readings.notes[0].extras["stamp"] == 1800000000000000001


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("wall", "walls"), "no column named 'wall'.*Did you mean 'walls'"),
        (CLEAN.replace("wall", "Wall").replace("job", "WALL"), "'wall'.*only in letter case"),
        (CLEAN.replace("job", "cost"), "more than one column named 'cost'"),
        ("", "no column named 'cost'"),
        (CLEAN.replace("1.5", "1,5"), "line 2 .* has 8 cells, but the header has 7"),
        (CLEAN.replace("1200", '"1,200"'), "line 2 .*'1,200' in the column 'Höhe' has a comma"),
        (GERMAN.replace("1200", "1.200,5"), "line 2 .*'1.200,5' .* is no number"),
        (CLEAN.replace("0.25", "0.25 mm"), "line 2 .*'0.25 mm' in the column 'wall' is no number"),
        ("cost;Höhe;alloy;bolts;wall\n1;1.200;NA;2;1\n", "'1.200' .* decimals or thousands"),
        (CLEAN + "1,2,NA", "line 5 .* has 3 cells"),
    ],
)
def test_a_file_that_is_unclear_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(content, tmp_path / "runs.csv")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",3,10,", ",3,11,", "row 1 has no possible value of wall"),
        (",3,10,", ",3,-1,", "above 0"),
        (",3,10,", ",7,10,", "value of bolts"),
        ("'=brass", "tin", "one of its options"),
    ],
)
def test_rows_outside_the_bounds_are_left_out(old, new, cause, tmp_path):
    with pytest.warns(UserWarning, match=f"1 row.s. outside the bounds.*{cause}"):
        x, readings = read(CLEAN.replace(old, new), tmp_path / "runs.csv")
    assert x[:, 1].tolist() == [2, 6] and readings.notes[1].extras["job"] == "diverged"


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [(",3,10,", ",3,,", "wall"), (",3,10,", ",NaN,10,", "bolts"), ("'=brass", "", "alloy")],
)
def test_a_row_that_lacks_a_variable_is_left_out_with_that_cause(old, new, name, tmp_path):
    cause = f"1 row.s. in which a variable is empty or NaN.*row 1 has no value for {name}"
    with pytest.warns(UserWarning, match=cause):
        x, readings = read(CLEAN.replace(old, new), tmp_path / "runs.csv")
    assert x[:, 1].tolist() == [2, 6] and readings.notes[1].extras["job"] == "diverged"


def test_each_cause_has_its_own_warning_with_its_own_row(first):
    table = first.evaluated.to_dataframe()[:5]
    table.loc[1, "x2"], table.loc[3, "x1"] = np.nan, 9
    with pytest.warns(UserWarning) as caught:
        assert len(run(outputs, 1, evaluated=table).evaluated) == 3 + 1
    lacking, outside = (str(warning.message) for warning in caught)
    assert "row 1 has no value for x2" in lacking and "row 3 has no possible value of x1" in outside


def test_a_tables_columns_may_have_any_letter_case_unless_two_names_collide(first):
    table = first.evaluated.to_dataframe()
    as_written, shouted = (
        run(outputs, 1, evaluated=t) for t in (table, table.rename(columns=str.upper))
    )
    pandas.testing.assert_frame_equal(
        as_written.evaluated.to_dataframe(), shouted.evaluated.to_dataframe()
    )

    call = {"n_objectives": 1, "objective_names": ["Time"], "variable_names": ["time"]}
    search = mocsa.Search(0, [1], evaluated={"time": [0.5], "Time": [7.0]}, **call)
    assert search.result().f.tolist() == [[7]]
    with pytest.raises(ValueError, match=r"one column 'TIME' for \['Time', 'time'\].*letter case"):
        mocsa.Search(0, [1], evaluated={"TIME": [0.5]}, **call)


def test_other_bad_input_is_refused(first, tmp_path):
    table = first.evaluated.to_dataframe()
    for given, message in [
        (table.drop(columns="violation"), "no column named 'violation'"),
        (table.assign(violation=-1), "must be 0 for a feasible point"),
        (table.assign(violation=np.nan), "row 0 of evaluated has objectives but no 'violation'"),
        (table.assign(f2="1,5"), "'f2' of evaluated must hold numbers, but row 0 has '1,5'"),
        (dict(table) | {"f1": [1]}, "of one length"),
        (table.to_numpy(), "must be a result.evaluated, or a table"),
        (tmp_path / "none.csv", "does not exist"),
    ]:
        with pytest.raises((OSError, TypeError, ValueError), match=message):
            run(outputs, 8, evaluated=given)
    with pytest.raises(ValueError, match="args gives each run its own"):
        mocsa.minimize_batch(box(), args=[outputs], evaluated=table)
    with pytest.raises(ValueError, match=r"with 1 constraint.s., and this one has 0"):
        mocsa.Search(-2, [2] * 3, n_objectives=2, evaluated=first.evaluated)


def test_an_empty_table_changes_nothing(first):
    assert_identical(
        run(outputs, 20, evaluated=first.evaluated.to_dataframe()[:0]), run(outputs, 20)
    )


def test_a_penalty_of_a_failed_row_is_no_value_and_replicates_count_by_their_mean():
    table = {"x1": [0.5] * 4 + [0.25], "x2": [0] * 5, "x3": [0] * 5, "violation": [0] * 5}
    table |= {"f1": [-9, 0.1, 0.2, 0.9, -9], "f2": [-9, *[0.1] * 3, -9], "failed": [1, 0, 0, 0, 1]}
    table, logs = pandas.DataFrame(table), []
    for order in ([0, 1, 2, 3, 4], [3, 0, 2, 1, 4]):
        with pytest.warns(UserWarning, match="different values for the same point in evaluated"):
            logs.append(run(outputs, 1, evaluated=table.iloc[order]).evaluated.f[:2])
    np.testing.assert_array_equal(*logs)
    assert logs[0][0].tolist() == [pytest.approx(0.4), 0.1] and np.isnan(logs[0][1]).all()
    run(outputs, 1, evaluated=table.assign(f1=[-9, 1, 1.0001, 1, -9]))


def with_marks(path, **columns):
    """Three trials, of which the first has placeholder zeros."""
    table = {"x1": [0.1, 0.2, 0.3], "x2": 0, "x3": 0, "f1": [0, 1, 2], "f2": [0, 2, 1]}
    table = pandas.DataFrame(table | {"violation": 0} | columns)
    if path is not None:
        table.to_csv(path)
    return earlier.checked(model_of(box()), table if path is None else path, 0).readings


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        {"failed": ["yes", "no", ""]},
        {"failed": ["True", "False", " FALSE"]},
        {"failed": [1.0, np.nan, 0.0]},
        {"failed": ["x", None, "ok"]},
        {"failed": pandas.array([True, None, False], "boolean")},
        {"failure": ["Timeout", "", None]},
        {"failure": ["the mesh folded", "none", "no"]},
        {"failed": [None, False, None], "failure": ["crash", None, None]},
    ],
)
def test_a_failed_trial_is_known_however_it_is_marked(columns, in_file, tmp_path):
    readings = with_marks(tmp_path / "log.csv" if in_file else None, **columns)
    np.testing.assert_array_equal(readings.numbers[:, :2], [[np.nan] * 2, [1, 2], [2, 1]])
    if columns.get("failure", [""])[0] == "Timeout":
        assert readings.notes[0].failure == "timeout"


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"failed": ["no", "maybe", "no"]},
            "row 1 of evaluated has 'maybe' in the column 'failed'",
        ),
        ({"failed": [0, 0, 2]}, "row 2 of evaluated has '2'"),
        ({"failed": [False] * 3, "failure": ["crash", "", ""]}, "row 0 .* did not fail; clear one"),
    ],
)
def test_a_mark_that_could_mean_either_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        with_marks(None, **columns)
