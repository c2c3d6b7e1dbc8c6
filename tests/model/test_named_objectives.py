"""Objectives that come as a dict."""

import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax.model.problem import model_of

BUILDERS = pytest.mark.parametrize("build", [mocsa.Problem, mocsa.Problem.from_numpy])


def named(x):
    return {"quality": x[0], "cost": 2 * x[1], "objective_3": 3.0}


@BUILDERS
@pytest.mark.parametrize(
    "function", [named, lambda x: {"objectives": named(x), "equalities": x[0]}]
)
def test_the_keys_are_the_names_in_the_order_written(build, function):
    problem = build(function, 0, [1, 1])
    assert model_of(problem).objective_names == ("quality", "cost", "objective_3")
    assert problem.evaluate([0.25, 1])[0].tolist() == [[0.25, 2, 3]]


def test_a_black_box_is_read_by_name_at_every_point():
    def reordering(x):
        return None if x[0] == 0 else dict(sorted(named(x).items(), reverse=bool(x[0] < 1)))

    problem = mocsa.Problem.from_numpy(reordering, 0, [1, 1])
    f = problem.evaluate([[0.5, 1], [1, 1], [0, 0]])[0]
    np.testing.assert_array_equal(f, [[0.5, 3, 2], [1, 3, 2], [np.nan] * 3])


def test_a_vectorized_black_box_names_its_columns():
    def stacked(x):
        return {"b": x[:, 0], "a": 2 * x[:, 1]}

    problem = mocsa.Problem.from_numpy(stacked, 0, [1, 1], vectorized=True)
    assert problem.evaluate([[0.25, 1], [0.5, 0]])[0].tolist() == [[0.25, 2], [0.5, 0]]


@BUILDERS
@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"objectves": np.ones(2)}, "Did you mean 'objectives'"),
        ({"objective": 1.0}, "Did you mean 'objectives'"),
        ({"cost": 1.0, "mass": 1.0, "inequalites": 0.0}, "under 'objectives'"),
        ({"cost": 1.0, "mass": 1.0, "Equality": 0.0}, "under 'objectives'"),
        ({"cost": 1.0, "in_equalities": 0.0}, "under 'objectives'"),
        ({"cost": 1.0, "constraints": 0.0}, "under 'objectives'"),
        ({"cost": 1.0, "inequalities": 0.0}, "got the key 'cost'"),
        ({"losses": np.ones(2)}, r"'losses' must be one number, got shape \(2,\)"),
        ({"losses": {"a": 1.0}}, "'losses' must be one number, got a dict"),
        ({1: 1.0}, "must be strings"),
        ({"cheap": True}, "real numbers"),
    ],
)
def test_what_is_no_dict_of_named_numbers_is_refused(build, output, message):
    with pytest.raises(TypeError, match=message):
        build(lambda x: output, 0, [1, 1])


def test_names_may_replace_the_keys_but_not_swap_them():
    problem = mocsa.Problem(named, 0, [1, 1], objective_names=["q", "cost", "o"])
    assert model_of(problem).objective_names == ("q", "cost", "o")
    with pytest.raises(ValueError, match="leave objective_names out, or follow that order"):
        mocsa.Problem(named, 0, [1, 1], objective_names=["cost", "quality", "o"])
