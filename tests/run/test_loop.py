"""One loop stops, reports, saves and takes Ctrl-C, for JAX problems and black boxes alike."""

import dataclasses
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
from comparing import assert_identical

import mocsa_jax as mocsa
from mocsa_jax import Stop
from mocsa_jax.drivers import tracking

ENDLESS = mocsa.Config(generations=10**8, bank_size=12, parents=6, crossovers=8, reserve_size=40)


def within(x, radius, xp):
    """Two bowls, which have values only within `radius` of a corner."""
    f = xp.stack([((x - 1) ** 2).sum(axis=-1), (x**2).sum(axis=-1)], axis=-1)
    return xp.where(abs(x + 2).max(axis=-1, keepdims=True) < radius, f, xp.nan)


@pytest.fixture(scope="module", params=["JAX", "black box"])
def problem(request):
    if request.param == "JAX":
        return mocsa.Problem(lambda x, a: within(x, a, jnp), -2, [2, 2], args=9.0)
    return mocsa.Problem.from_numpy(
        lambda x, a: within(x, a, np), -2, [2, 2], args=9.0, vectorized=True
    )


@pytest.fixture
def usual_ctrl_c():
    """A test runner may have been started with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_the_time_rule(problem):
    result = mocsa.minimize(problem, ENDLESS, stop=Stop(seconds=0, evaluations=10**9))
    assert (result.stop_reason, result.generations) == ("seconds", 0) and len(result) > 3
    start = time.monotonic()
    assert mocsa.minimize(problem, ENDLESS, stop=Stop(seconds=0.2)).stop_reason == "seconds"
    assert time.monotonic() - start >= 0.2


@pytest.mark.slow
def test_the_time_rule_waits_for_a_first_bank(problem):
    rare = problem.with_args(0.35)  # One point in 130 has values.
    ends = [mocsa.minimize(rare, ENDLESS, seed=seed, stop=Stop(seconds=0)) for seed in range(8)]
    assert all(len(result) and result.stop_reason == "seconds" for result in ends)
    assert any(result.generations > 0 for result in ends)
    with pytest.raises(ValueError, match="never all finite"):
        mocsa.minimize(problem.with_args(0.0), ENDLESS, stop=Stop(seconds=0))


@pytest.mark.parametrize(("seconds", "expected"), [(0, range(24)), (np.inf, [0, 10, 20, 23])])
def test_a_callback_follows_each_chunk_and_changes_nothing(problem, seconds, expected, monkeypatch):
    config, seen = dataclasses.replace(ENDLESS, generations=23), []
    whole = mocsa.minimize(problem, config)
    monkeypatch.setattr(tracking, "CHUNK_SECONDS", seconds)
    assert_identical(whole, mocsa.minimize(problem, config, callback=seen.append))
    assert [result.generations for result in seen] == list(expected)
    assert seen[0].stop_reason == "running" and seen[-1].stop_reason == "generations"


def test_a_callback_outranks_the_clock(problem):
    result = mocsa.minimize(problem, ENDLESS, stop=Stop(seconds=0), callback=lambda _: True)
    assert result.stop_reason == "callback"


def test_ctrl_c_keeps_the_work_and_saves_it(problem, usual_ctrl_c, tmp_path):
    def press(batch):
        if batch[0].generations == 20:
            signal.raise_signal(signal.SIGINT)

    call = {"seeds": [0, 1], "checkpoint": tmp_path / "run"}
    with pytest.warns(UserWarning, match="interrupted"):
        batch = mocsa.minimize_batch(problem, ENDLESS, callback=press, **call)
    assert [(r.stop_reason, r.generations, len(r)) for r in batch] == [("interrupted", 20, 12)] * 2
    assert np.load(tmp_path / "run")["state.generation"].tolist() == [20, 20]

    config = dataclasses.replace(ENDLESS, generations=30)
    for resumed in mocsa.minimize_batch(problem, config, **call):
        assert_identical(resumed, mocsa.minimize(problem, config, seed=resumed.seed))


def test_an_error_in_the_callback_reaches_the_user_and_the_work_is_saved(problem, tmp_path):
    with pytest.raises(ZeroDivisionError):
        path = tmp_path / "run"
        mocsa.minimize(
            problem, ENDLESS, checkpoint=path, callback=lambda r: 1 / (r.generations - 10)
        )
    assert np.load(path)["state.generation"] == 10


def test_a_ctrl_c_that_is_postponed_comes_after_the_work(usual_ctrl_c):
    done = []
    with pytest.raises(KeyboardInterrupt), tracking.postponing_ctrl_c():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        done.append(True)
    assert done and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_does_not_wait_for_other_processes(usual_ctrl_c):
    with tracking.noting_ctrl_c(only_once=True) as ctrl_c:
        signal.raise_signal(signal.SIGINT)
        assert ctrl_c.pressed
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
