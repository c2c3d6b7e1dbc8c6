"""Hangs, crashes, errors and output on processes of our own."""

import enum
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from boxes import bowls, outputs, run
from comparing import assert_identical
from processes import is_running, marked, wait_until
from shared import slow

import mocsa_jax as mocsa
from mocsa_jax import Problem, Stop

SKIP = {"on_error": "skip"}


def test_workers_give_the_same_result_and_each_keeps_one_copy(tmp_path):
    class Counting:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            (tmp_path / f"{os.getpid()}-{self.calls}").touch()
            return outputs(x)

    assert_identical(run(Counting(), 40, workers=2), run(outputs, 40))
    pids = {int(path.name.split("-")[0]) for path in tmp_path.iterdir()}
    assert len(list(tmp_path.iterdir())) == 40 and len(pids) == 2
    assert not any(map(is_running, pids))


@pytest.mark.parametrize("workers", [slow(None), 2])
def test_a_timeout_ends_a_point_with_all_that_it_has_started(workers, tmp_path):
    def hangs_at_the_centre_and_an_edge(x):
        if x[0] > 1.5 or not x.any():
            for options in ({}, {"start_new_session": True}, {"process_group": 0}):
                (tmp_path / str(subprocess.Popen(["sleep", "600"], **options).pid)).touch()
            time.sleep(600)
        return outputs(x)

    function = hangs_at_the_centre_and_an_edge
    problem = Problem.from_numpy(function, -2, [2] * 3, timeout=0.5)
    result = mocsa.minimize(problem, stop=Stop(evaluations=16), initial=[2, 0, 0], workers=workers)
    log = result.evaluated
    hung = (log.x[:, 0] > 1.5) | ~log.x.any(axis=1)
    assert log.failure.tolist() == np.where(hung, "timeout", "").tolist() and hung.sum() > 1
    assert f"{hung.sum()} failed (timeout: {hung.sum()})" in repr(result)
    assert np.isnan(problem.evaluate([[1.9, 0, 0], [1, 0, 0]])[0]).tolist() == [[1, 1], [0, 0]]
    pids = [int(path.name) for path in tmp_path.iterdir()]
    assert len(pids) == 3 * (hung.sum() + 1)
    wait_until(lambda: not any(map(is_running, pids)))


def test_the_log_says_why_each_point_failed_also_after_a_resume_and_a_save(tmp_path):
    reasons = ["no value", "exception", "crash", "crash", "crash", "timeout"]

    def failing(x):
        kinds = [
            lambda: None,
            lambda: 1 / 0,
            lambda: os._exit(3),
            lambda: os.kill(os.getpid(), signal.SIGKILL),
            sys.exit,
            lambda: time.sleep(600),
        ]
        return kinds[int(x[1] * 4)]() if x[0] == -2 == x[2] and 0 <= x[1] < 1.5 else outputs(x)

    call = {"initial": [[-2, i / 4, -2] for i in range(6)], "checkpoint": tmp_path / "run"}
    call |= {"stated": SKIP | {"timeout": 1}, "workers": 2}
    with pytest.warns(UserWarning, match="skipped. The first"):
        run(failing, 16, **call)
    run(failing, 20, **call).save(tmp_path / "result")
    log = mocsa.Result.load(tmp_path / "result").evaluated
    assert log.failure.tolist() == ["", *reasons, *[""] * 13] == list(log.to_dataframe()["failure"])


def test_without_skip_a_crash_shows_its_design_and_the_rest_is_kept(tmp_path):
    def crashing(x):
        return os.kill(os.getpid(), signal.SIGSEGV) if x[0] == 1.25 else outputs(x)

    call = {"initial": [[0.5, 0, 0], [1.25, 0, 0]], "checkpoint": tmp_path / "run"}
    with pytest.raises(RuntimeError, match=r"a worker died at x = \[1.25 .*signal 11.*'skip'"):
        run(crashing, 30, workers=2, **call)
    with pytest.warns(UserWarning, match="crashed its worker"):
        result = run(crashing, 30, workers=2, stated=SKIP | {"vectorized": False}, **call)
    assert result.evaluated.x[result.evaluated.failed].tolist() == [[1.25, 0, 0]]


def test_in_a_stack_only_the_point_that_crashes_or_hangs_fails():
    def stacked(x):
        if (x[:, 0] == 1).any():
            os._exit(1)
        time.sleep(600 * (x[:, 0] == 2).any())
        return np.column_stack([x[:, 0], -x[:, 0]])

    problem = Problem.from_numpy(stacked, 0, [3], vectorized=True, timeout=0.3, **SKIP)
    with pytest.warns(UserWarning, match="exit code 1"):
        f = problem.evaluate([[0], [1], [2], [3]])[0]
    np.testing.assert_array_equal(f[:, 0], [0, np.nan, np.nan, 3])


def test_an_exception_arrives_as_it_was_whatever_its_class():
    class Diverged(ValueError):
        def __init__(self, step, residual=0):
            super().__init__(f"step {step} has residual {residual}")
            self.step, self.lock = step, threading.Lock()

    class Mesh(Exception):
        def __init__(self, cell, reason):
            super().__init__(f"{cell}: {reason}")

    for kind, message in ((Diverged, "step 3 has residual 9"), (Mesh, "3: 9")):

        def raising(x, kind=kind):
            raise kind(3, 9)

        with pytest.raises(kind) as caught:
            run(raising, 8, workers=2)
        assert str(caught.value) == message and "in raising" in str(caught.value.__cause__)
        assert getattr(caught.value, "step", 3) == 3


def test_what_cannot_be_sent_or_loaded_is_an_error_even_with_skip():
    class Unloadable:
        def __reduce__(self):
            return int, ("x",)

    lock, unloadable = threading.Lock(), Unloadable()
    with pytest.raises(TypeError, match="must send the functions and args"):
        run(lambda x: lock, 8, workers=2, stated=SKIP)
    with pytest.raises(RuntimeError, match=r"could not load.*invalid literal"):
        run(lambda x: unloadable, 8, workers=2, stated=SKIP)


def draws_with(make):
    """A function of x whose extras are draws from the generators that `make` gives."""
    sources = make()
    return lambda x: outputs(x) | {"extras": {"=double": [draw() for draw in sources]}}


def seeded():
    legacy = np.random.RandomState(0)
    legacy.normal()  # It now holds a second one in reserve.
    return np.random.default_rng(0).normal, legacy.normal, random.Random(0).random


def test_no_draw_is_repeated_and_a_seed_still_fixes_them():
    def draws(function, workers):
        return run(function, 24, workers=workers).evaluated.extras["=double"]

    function, gauss = draws_with(seeded), random.gauss
    first, second = draws(function, 2), draws(function, 2)
    of_modules = draws(draws_with(lambda: [gauss, np.random.normal, random.random]), 2)
    assert len(np.unique([first, second, of_modules])) == 3 * 24 * 3
    assert (draws(draws_with(seeded), 1) == first).all()


def test_a_generator_that_each_worker_imports_gets_a_warning(tmp_path, monkeypatch):
    source = "import numpy\nrng = numpy.random.default_rng(0)\ndef f(x): return x + rng.random()"
    (tmp_path / "noisy_model.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    import noisy_model

    with pytest.warns(UserWarning, match="generator rng .* same draws: pass it in args"):
        Problem.from_numpy(noisy_model.f, 0, [1, 1], timeout=60)


def test_bad_workers_and_timeouts_are_refused():
    for workers, message in ((0, "workers must be from 1"), ("all", "number of processes")):
        with pytest.raises((TypeError, ValueError), match=message):
            run(outputs, 50, workers=workers)
    for timeout in (0, -1, np.nan, "1m", True):
        with pytest.raises((TypeError, ValueError), match="timeout must be"):
            Problem.from_numpy(bowls, 0, [1], timeout=timeout)
    with pytest.raises(ValueError, match=r"always failed.*2 took longer than timeout=0.1"):
        Problem.from_numpy(lambda x: time.sleep(9), 0, [1], integer=True, timeout=0.1)
    for call in ({"workers": 2}, {"asynchronous": True}, {"evaluated": {}}):
        with pytest.raises(ValueError, match=f"{next(iter(call))}.* is for Problem.from_numpy"):
            mocsa.minimize(mocsa.problems.get("tnk"), **call)


def test_any_option_and_keys_of_any_kind_reach_a_worker():
    material = enum.Enum("material", "STEEL BRASS")
    problem = Problem.from_numpy(
        lambda option, prices: [prices[option]],
        variables=mocsa.Choice(list(material)),
        args={material.STEEL: 1, material.BRASS: 2},
        timeout=60,
    )
    assert problem.evaluate([material.BRASS, "STEEL"])[0].tolist() == [[2], [1]]


@pytest.mark.slow
def test_a_worker_computes_with_jax_as_the_parent_would():
    import jax

    def cancelling(x):
        import jax.numpy as jnp

        return outputs(x) | {"objectives": (1e8 + jnp.array(bowls(x))) - 1e8}

    with jax.enable_x64():
        assert_identical(run(cancelling, 32, workers=2), run(cancelling, 32))


@pytest.mark.slow
def test_large_args_are_sent_once_to_each_worker(tmp_path):
    class Data:
        def __init__(self):
            self.table = np.ones(25_000_000)

        def __setstate__(self, state):
            vars(self).update(state)
            (tmp_path / f"{os.getpid()}-{time.time_ns()}").touch()

        def __call__(self, x):
            return outputs(x * self.table[-1])

    assert run(Data(), 64, workers=2).evaluations == 64 and len(list(tmp_path.iterdir())) == 2


SCRIPT = """
import ctypes, os, pathlib, signal, subprocess, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
{prelude}
import mocsa_jax as mocsa

def simulate(x):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    if os.getpid() != parent and len(os.listdir("calls")) >= {calls}:
        subprocess.Popen(["/bin/sleep", "600"])
        pathlib.Path("hanging").touch()
        ctypes.PyDLL(None).sleep(600)  # It holds the interpreter's lock.
    pathlib.Path("calls", str(time.time_ns())).touch()
    return [(x**2).sum(), ((x - 1) ** 2).sum()]

parent = os.getpid()
os.mkdir("calls")
problem = mocsa.Problem.from_numpy(simulate, -2, [2] * 3)
result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=100), workers=2)
print(result.stop_reason, result.evaluations)
"""
SLIM = "os.environ['PATH'] = ''"  # As in an image without ps or pgrep.


def started(folder, environment, calls, prelude=""):
    """The script's process, with its output going to files, and a list of all that it starts."""
    environment, family = marked(environment)
    environment.pop("PYTHONUNBUFFERED", None)
    with (folder / "out").open("w") as out, (folder / "err").open("w") as err:
        command = [sys.executable, "-c", SCRIPT.format(calls=calls, prelude=prelude)]
        options = {"cwd": folder, "env": environment, "start_new_session": True}
        return subprocess.Popen(command, stdout=out, stderr=err, **options), family


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["", SLIM])
def test_a_normal_end_keeps_all_output_and_leaves_nothing(prelude, environment, tmp_path):
    process, family = started(tmp_path, environment, 1000, prelude)
    assert process.wait(120) == 0 and (tmp_path / "err").read_text() == ""
    out = (tmp_path / "out").read_text()
    assert out.count("from Python") == out.count("from C") == 100
    wait_until(lambda: not family())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sent", "prelude"),
    [(signal.SIGTERM, ""), (signal.SIGKILL, ""), (signal.SIGINT, ""), (signal.SIGINT, SLIM)],
)
def test_workers_end_with_their_parent(sent, prelude, environment, tmp_path):
    process, family = started(tmp_path, environment, 30, prelude)
    wait_until((tmp_path / "hanging").exists, 120)
    time.sleep(0.5)
    assert len(family()) >= 5 and psutil.pid_exists(process.pid)
    (os.killpg if sent == signal.SIGINT else os.kill)(process.pid, sent)
    assert process.wait(60) == (0 if sent == signal.SIGINT else -sent)
    wait_until(lambda: not family())
    assert "Traceback" not in (tmp_path / "err").read_text()
    if sent == signal.SIGINT:
        assert (
            f"interrupted {len(os.listdir(tmp_path / 'calls'))}" in (tmp_path / "out").read_text()
        )
