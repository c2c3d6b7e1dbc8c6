"""Stopping, callbacks, progress and history of JAX problems."""

import dataclasses
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from comparing import assert_identical

import mocsa_jax as mocsa
from mocsa_jax import Stop

ENDLESS = mocsa.Config(generations=10**8)


@pytest.mark.parametrize("budget", [5000, 20_000, 1e5])
def test_the_evaluation_rule_ends_before_the_generation_that_would_pass_it(bowls, budget):
    result = mocsa.minimize(bowls, mocsa.Config(parents=20), stop=Stop(evaluations=budget))
    assert result.stop_reason == "evaluations"
    assert budget - 1300 < result.evaluations <= budget


def test_the_convergence_rule_saves_work_and_keeps_the_front(bowls):
    batch = mocsa.minimize_batch(bowls, seeds=range(4), stop=Stop(tolerance=0.01))
    t = np.linspace(-1, 1, 2000)
    truth = 4 * np.stack([(t - 1) ** 2, (t + 1) ** 2], axis=1)
    full = mocsa.indicators.igd_plus(mocsa.minimize(bowls).f, truth)
    for result in batch:
        assert result.stop_reason == "converged" and result.generations <= 240
        assert mocsa.indicators.igd_plus(result.f, truth) < 1.1 * full
    assert_identical(batch[3], mocsa.minimize(bowls, seed=3, stop=Stop(tolerance=0.01)))


def test_a_callback_sees_the_front_and_can_stop(bowls):
    seen = []

    def callback(result):
        seen.append(result)
        return result.generations >= 20

    result = mocsa.minimize(bowls, ENDLESS, callback=callback)
    assert (result.stop_reason, result.generations, seen[0].stop_reason) == (
        "callback",
        20,
        "running",
    )
    np.testing.assert_array_equal(seen[-1].f, result.f)
    batch = mocsa.minimize_batch(bowls, ENDLESS, seeds=[3, 4], callback=lambda b: len(b) == 2)
    assert [result.stop_reason for result in batch] == ["callback"] * 2


def test_a_callback_may_answer_with_a_jax_bool(bowls):
    result = mocsa.minimize(bowls, callback=lambda now: jnp.asarray(now.generations) >= 10)
    assert (result.stop_reason, result.generations) == ("callback", 10)


@pytest.mark.slow
def test_bars_that_are_turned_off(environment):
    code = """
import mocsa_jax as mocsa
problem = mocsa.problems.get("zdt1")
for _ in range(2):
    mocsa.minimize(problem, mocsa.Config(generations=2, minimizer=None), progress=True)
"""
    variables = environment | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_progress_shows_in_a_terminal_only_and_history_holds_the_fronts(
    bowls, small, capsys, monkeypatch
):
    config = dataclasses.replace(small, keep_fronts=True)
    mocsa.minimize(bowls, mocsa.Config(generations=1))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = mocsa.minimize(bowls, config)
    assert "compiling" in capsys.readouterr().err
    mocsa.minimize(bowls, config, progress=False)
    assert capsys.readouterr().err == ""
    mocsa.minimize(bowls, config, progress=True)
    assert "optimizing" in capsys.readouterr().err

    history = result.history
    assert all(len(array) == 40 for array in history.values())
    assert history["generation"][-1] == 40 and history["evaluations"][-1] == result.evaluations
    assert (np.diff(history["cutoff"]) < 0).all() and (history["feasible"] == 12).all()
    for generation, front in enumerate(history["front"], 1):
        stopped = mocsa.minimize(bowls, dataclasses.replace(config, generations=generation))
        np.testing.assert_array_equal(np.sort(front[~np.isnan(front[:, 0]), 0]), stopped.f[:, 0])
    curve = mocsa.plots.convergence(result).lines[0].get_ydata()
    assert len(curve) == 40 and curve[-1] < curve[0]
