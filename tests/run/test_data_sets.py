"""`minimize_batch(args=[...])`: a front for each data set."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from comparing import assert_identical
from shared import shifted_bowls

import mocsa_jax as mocsa

CENTRES = [1, 0.5, 2.0, 0.5, 1.5]


def test_each_result_is_that_of_minimize_on_its_data_and_seed(shifted, small):
    rules = {"stop": mocsa.Stop(tolerance=0.001, patience=5)}
    batch = mocsa.minimize_batch(shifted, small, args=CENTRES, **rules)
    assert len({result.generations for result in batch}) > 1
    for seed, (centre, result) in enumerate(zip(CENTRES, batch, strict=True)):
        alone = mocsa.minimize(shifted.with_args(float(centre)), small, seed=seed, **rules)
        assert_identical(result, alone)


def test_only_runs_with_the_same_data_are_merged(shifted, small):
    batch = mocsa.minimize_batch(shifted, small, args=np.array(CENTRES), seeds=[7, 7, 7, 8, 9])
    with pytest.raises(ValueError, match="runs 0 and 1 of this batch had different args"):
        batch.merge()
    assert len(batch[1::2].merge()) > len(batch[1])
    shortfalls = batch.summary()["igd_plus"]
    assert (shortfalls > 0).tolist() == [False, True, False, True, False]
    assert batch.plot().get_legend().get_texts()[3].get_text() == "args[1], seed 8"


def test_a_checkpoint_resumes_for_the_same_data_alone(shifted, small, tmp_path):
    call = {"checkpoint": tmp_path / "run.npz"}
    mocsa.minimize_batch(shifted, dataclasses.replace(small, generations=10), args=CENTRES, **call)
    with pytest.raises(ValueError, match="its args was"):
        mocsa.minimize_batch(shifted, small, args=[*CENTRES[:-1], 1.25], **call)
    resumed = mocsa.minimize_batch(shifted, small, args=CENTRES, **call)
    for pair in zip(resumed, mocsa.minimize_batch(shifted, small, args=CENTRES), strict=True):
        assert_identical(*pair)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"args": [1.0, 2.0, np.ones(4)]}, ValueError, r"args\[2\] has the shape \(4,\), not \(\)"),
        ({"args": [np.ones(4), 2.0]}, ValueError, r"args\[0\] has the shape .* problem's own"),
        ({"args": [np.ones(4), np.ones(1)]}, ValueError, r"args\[1\] has .* as in args\[0\]"),
        ({"args": [1.0, {"a": 1.0}]}, ValueError, r"args\[1\] has the structure"),
        ({"args": [1.0, None]}, ValueError, r"args\[1\] is None"),
        ({"args": [1.0, "2"]}, TypeError, r"args\[1\] must be a pytree of numbers"),
        ({"args": [1.0, 1e300]}, ValueError, r"args\[1\] holds 1e\+300"),
        ({"args": [1.0, 2.0], "seeds": [0]}, ValueError, r"args\[1\] has no partner"),
        ({"args": [1.0], "seeds": range(3)}, ValueError, r"seeds\[1\] has no partner"),
        ({"args": []}, ValueError, "at least one data set"),
        ({"args": {"a": [1.0]}}, TypeError, "a list of data sets.* got dict"),
        ({"args": 1.0}, TypeError, "a list of data sets.* got float"),
        ({}, TypeError, "seeds must be a list"),
    ],
)
def test_bad_lists_are_refused(call, error, message, shifted):
    with pytest.raises(error, match=message):
        mocsa.minimize_batch(shifted, **call)


def test_a_problem_without_args_refuses_data(bowls):
    with pytest.raises(ValueError, match=r"Problem\(args=\.\.\.\)"):
        mocsa.minimize_batch(bowls, args=[1.0])


@pytest.mark.slow
def test_on_an_accelerator_the_data_follows_its_seed_into_new_groups(small, in_groups):
    def objectives(x, data):
        centre = data["centre"] + 0 * jax.random.uniform(data["key"])
        return {"objectives": shifted_bowls(x, centre), "extras": {"centre": centre}}

    in_groups(2, stacks_args=True)
    data_sets = [{"centre": float(each), "key": jax.random.key(0)} for each in CENTRES]
    problem = mocsa.Problem(objectives, -3, [3] * 4, args=data_sets[0])
    stop = mocsa.Stop(tolerance=0.001, patience=5)
    batch = mocsa.minimize_batch(problem, small, args=data_sets, stop=stop)
    assert len({result.generations for result in batch}) > 1
    for data, result in zip(data_sets, batch, strict=True):
        np.testing.assert_allclose(result.f, problem.with_args(data).evaluate(result.x)[0], 1e-4)
        assert (result.extras["centre"] == data["centre"]).all()


@pytest.mark.slow
def test_noisy_values_are_reported_for_each_runs_own_data():
    def drawn(x, centre, key):
        return shifted_bowls(x + 0.1 * jax.random.normal(key, (4,)), centre)

    problem = mocsa.Problem(drawn, -3, [3] * 4, args=1.0, noisy=True)
    config = mocsa.Config(generations=30)
    batch = mocsa.minimize_batch(problem, config, args=jnp.array([1.0, 2.0]))
    assert_identical(batch[1], mocsa.minimize(problem.with_args(2.0), config, seed=1))


def test_a_black_box_gets_each_data_set_as_it_is(small, tmp_path):
    def objectives(x, data):
        return [x[0] + len(data), 1 - x[0]]

    box = mocsa.Problem.from_numpy(objectives, 0, [1], args="a")
    call = {"args": ["a", "abc"], "stop": mocsa.Stop(evaluations=40), "checkpoint": tmp_path / "a"}
    for _ in range(2):
        batch = mocsa.minimize_batch(box, small, **call)
        for result, length in zip(batch, (1, 3), strict=True):
            np.testing.assert_allclose(result.evaluated.f.sum(axis=1), length + 1)
    with pytest.raises(ValueError, match="different args"):
        batch.merge()
