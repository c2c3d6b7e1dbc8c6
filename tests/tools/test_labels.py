"""Tables and series are read by name."""

import jax
import numpy as np
import pandas as pd
import pytest

import mocsa_jax as mocsa
from mocsa_jax.model import start_points
from mocsa_jax.model.problem import model_of

NAMED = mocsa.Problem.from_numpy(lambda x: x, 0, [9, 99], variable_names=["-a", "b"])
TABLE = pd.DataFrame({"note": ["x", "y"], "b": [20, 40], "-a": [1, 3]})


@pytest.mark.parametrize("table", [TABLE, TABLE.to_records(), TABLE.rename(columns={"-a": "'-a"})])
def test_columns_in_another_order(table):
    assert NAMED.evaluate(table)[0].tolist() == [[1, 20], [3, 40]]


def test_one_row_a_pytree_and_tables_with_no_names():
    assert NAMED.evaluate(TABLE.iloc[1])[0].tolist() == [[3, 40]]
    tree = mocsa.Problem.from_numpy(lambda v: [v["n"], v["w"]], 0, {"n": 9, "w": [9, 9]})
    assert tree.evaluate(pd.DataFrame([[1, 2, 3]], columns=["w[1]", "n", "w[0]"]))[0].tolist() == [
        [2, 3, 1]
    ]
    assert NAMED.evaluate(pd.DataFrame([[1, 2]]))[0].tolist() == [[1, 2]]
    unnamed = mocsa.Problem.from_numpy(lambda x: x, 0, [9, 9])
    assert unnamed.evaluate(pd.DataFrame({"q": [1], "p": [2]}))[0].tolist() == [[1, 2]]
    assert unnamed.evaluate(pd.DataFrame({"x2": [1], "x1": [2]}))[0].tolist() == [[2, 1]]
    assert unnamed.evaluate(pd.DataFrame({"x2": [1], "X1": [2]}))[0].tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["-a", "bb"], "no column named 'b'.*Did you mean 'bb'"),
        (["-a", "B", "B "], "more than one column named 'b'.*only in letter case"),
        (["p", "q"], "no column named '-a'"),
        (["-a", "b", "b"], "more than one column named 'b'"),
    ],
)
def test_a_missing_name_is_refused(columns, message):
    with pytest.raises(ValueError, match=f"initial has {message}"):
        mocsa.minimize(NAMED, initial=pd.DataFrame([[1] * len(columns)], columns=columns))


def test_a_written_front_starts_another_run(small, tmp_path):
    needle = mocsa.Problem.from_numpy(
        lambda x: [-1.0 * (x.tolist() == [1, 20]), 0], 0, [9, 99], variable_names=["-a", "b"]
    )
    mocsa.minimize(needle, small, initial=TABLE).to_csv(tmp_path / "front.csv")
    again = mocsa.minimize(needle, small, initial=pd.read_csv(tmp_path / "front.csv"))
    assert again.x.tolist() == [[1, 20]]
    assert again.pick(limits=pd.Series({"f2": 0, "f1": -1})).row == 0


def test_bounds_in_another_order():
    lower, upper = pd.Series({"b": 1, "a": 2}), pd.Series({"a": 3.5, "b": 4.5})
    whole = pd.Series({"a": False, "b": True})
    problem = mocsa.Problem.from_numpy(lambda x: x, lower, upper, integer=whole)
    np.testing.assert_array_equal([problem.lower, problem.upper], [[1, 2], [4, 3.5]])
    assert problem.evaluate(upper)[0].tolist() == [[4.5, 3.5]]
    named = mocsa.Problem.from_numpy(lambda x: x, lower, upper, variable_names=["a", "b"])
    np.testing.assert_array_equal([named.lower, named.upper], [[2, 1], [3.5, 4.5]])


def test_points_may_come_as_a_list_of_dicts():
    kinds = {"alloy": mocsa.Choice([2.5, 7.0]), "walls": mocsa.Real(0, 1, shape=2)}
    problem = mocsa.Problem(lambda x: x["alloy"] * x["walls"], variables=kinds)
    points = [{"alloy": 7.0, "walls": [0.5, 1]}, {"walls": np.array([0.25, 0]), "alloy": 2.5}]
    records = [{"alloy": 7.0, "walls[0]": 0.5, "walls[1]": 1, "f1": 3.5}]
    codes = [[1, 0.5, 1], [0, 0.25, 0]]
    space = model_of(problem).space
    assert start_points.checked(space, points).tolist() == codes
    assert start_points.checked(space, records).tolist() == codes[:1]
    traced = jax.jit(lambda walls: problem.evaluate([each | {"walls": walls} for each in points]))
    assert traced(np.ones(2))[0].tolist() == [[7, 7], [2.5, 2.5]]
    with pytest.raises(ValueError, match=r"initial\[1\] must have the structure"):
        start_points.checked(space, [points[0], {"alloy": 7.0}])

    flat = model_of(mocsa.Problem(lambda x: x, 0, [1, 1], variable_names=["a", "b"])).space
    assert start_points.checked(flat, [{"b": 1, "a": 0}, {"a": 1, "b": 1}]).tolist() == [
        [0, 1],
        [1, 1],
    ]
