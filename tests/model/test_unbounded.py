"""Stating variables with no bounds, and what functions and tables get of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax.model.packing import Packing
from mocsa_jax.model.space import Space
from mocsa_jax.tools.randomness import RandomStreams

START = {
    "matrix": jnp.full((2, 3), 0.5),
    "bias": np.zeros(2, np.float16),
    "rate": 4.0,
    "layers": 3,
    "rows": np.arange(2),
    "name": "mine",
    "activation": jnp.tanh,
    "nothing": None,
}


def space_of(start, scale=None):
    return Space(None, None, variables=mocsa.Unbounded(start, scale=scale))


def test_floats_are_the_variables_and_all_else_is_carried():
    seen = []

    def objectives(x):
        seen.append(x)
        return [x["activation"](x["matrix"]).sum() * x["layers"], x["rate"] + x["bias"].sum()]

    problem = mocsa.Problem(objectives, variables=mocsa.Unbounded(START))
    assert problem.n_variables == 9 and (problem.lower["matrix"] == -np.inf).all()
    np.testing.assert_allclose(problem.evaluate(START)[0], [[18 * np.tanh(0.5), 4]], rtol=1e-6)
    for x in seen:
        assert all(x[name] is START[name] for name in ("layers", "rows", "activation", "nothing"))
        assert x["bias"].dtype == np.float16 and x["rate"].shape == ()


def test_the_default_scale_is_each_arrays_own_and_a_bias_takes_the_matrices():
    space = space_of(START)
    scales = dict(zip(space.names, (space.upper - space.lower) / 2, strict=True))
    assert (scales["matrix[1][2]"], scales["bias[0]"], scales["rate"]) == (0.5, 0.5, 4)
    assert (space_of([0.0, 1e6]).upper == [1, 2e6]).all()
    assert (space_of({"a": 0.0, "b": np.ones(2)}, {"a": 2, "b": [3, 4]}).upper == [2, 4, 5]).all()


@pytest.mark.parametrize(
    ("start", "scale", "message"),
    [
        ({"w": np.array([1, np.nan])}, None, "start of variable x at w must be finite, got nan"),
        (np.inf, None, "start of variable x must be finite"),
        (0, None, "start of variable x must hold floating-point numbers.* Write 0.0"),
        ({"n": np.arange(3), "f": len}, None, "start .* has none; got a dict"),
        (np.zeros(0), None, "start .* has none"),
        (1.0, 0, "scale of variable x must be positive and finite, got 0"),
        (1.0, np.inf, "scale .* positive and finite"),
        ({"w": np.ones(2)}, {"w": [1, -1]}, "scale of variable x at w must be positive"),
        ({"w": np.ones(2)}, {"v": 1}, "scale of variable x at w is missing"),
        (np.ones(2), np.ones(3), r"scale .* fit the shape \(2,\)"),
        (1.0, "large", "scale of variable x must hold real numbers"),
    ],
)
def test_a_bad_start_or_scale_is_refused_by_name(start, scale, message):
    with pytest.raises((TypeError, ValueError), match=message):
        space_of(start, scale)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"a": np.ones(2)}, "at b is missing"),
        ({"a": np.ones(3), "b": 1.0}, r"at a must have the shape \(2,\)"),
        ({"a": np.ones((4, 2)), "b": np.ones(3)}, "the same number of points"),
    ],
)
def test_a_point_of_another_form_is_refused(point, message):
    with pytest.raises(ValueError, match=message):
        space_of({"a": np.ones(2), "b": 1.0}).rows("initial", point)


def test_the_stored_form_keeps_numbers_and_text_and_is_taken_back():
    space = space_of(START)
    codes = np.arange(18.0).reshape(2, 9)
    loaded = Packing.from_json(space.packing.to_json()).unflatten(codes)
    assert (loaded["layers"], loaded["name"], loaded["activation"]) == (3, "mine", None)
    assert loaded["rows"].tolist() == [0, 1] and loaded["matrix"].shape == (2, 2, 3)
    np.testing.assert_array_equal(space.rows("x", loaded), codes)


def test_crossover_goes_no_further_from_home_than_the_parents():
    family = np.random.default_rng(0).normal(size=(3, 500, 6)).astype(np.float32) * 10
    rng = RandomStreams.of(jnp.zeros(2, jnp.uint32), jnp.int32(0))
    children = jax.jit(space_of(np.zeros(6)).moves.crossover)(*family, rng)
    assert (children <= np.maximum(family.max(axis=0), 1)).all()
    assert (children >= np.minimum(family.min(axis=0), -1)).all()
    assert (children != family[0]).any(axis=1).mean() > 0.7
