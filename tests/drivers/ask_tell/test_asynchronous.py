"""Runs in which a free worker gets a new point at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from boxes import box, noting, outputs, run, shortfall
from comparing import assert_identical
from shared import slow

import mocsa_jax as mocsa


@pytest.fixture
def free():
    with ThreadPoolExecutor(4) as pool:
        yield {"workers": pool, "asynchronous": True}


def test_one_slow_point_holds_nothing_up(free):
    calls, all_others_began = [], threading.Event()

    def function(x):
        calls.append(tuple(x))
        if len(calls) == 300:
            all_others_began.set()
        assert x.any() or all_others_began.wait(60)
        return outputs(x)

    result = run(function, 300, **free)
    assert len(set(calls)) == len(calls) == len(result.evaluated) == result.evaluations == 300
    assert result.stop_reason == "evaluations" and shortfall(result) < 0.05


def test_with_one_worker_it_is_the_usual_run():
    assert_identical(run(outputs, 100, asynchronous=True), run(outputs, 100))


def test_the_seeds_of_a_batch_share_the_workers(free):
    stop = mocsa.Stop(evaluations=50)
    batch = mocsa.minimize_batch(box().with_args(outputs), seeds=range(3), stop=stop, **free)
    assert [len(np.unique(each.evaluated.x, axis=0)) for each in batch] == [50] * 3


def test_a_callback_that_ends_the_run_keeps_what_was_running(free, tmp_path):
    calls, call = [], {"checkpoint": tmp_path / "run", **free}
    result = run(noting(calls), 300, callback=lambda now: now.evaluations > 0, **call)
    assert result.stop_reason == "callback" and result.evaluations == len(calls) < 300
    assert run(noting(calls), 300, **call).evaluations == len(set(calls)) == len(calls) - 2 == 300


@pytest.mark.parametrize("resumes_freely", [slow(False), True])
def test_what_a_kill_leaves_resumes_with_nothing_repeated(resumes_freely, free, tmp_path):
    left = {}

    def note_files(now):
        if now.evaluations > 30 and (tmp_path / "run.journal").exists() and not left:
            left.update({path: path.read_bytes() for path in tmp_path.glob("run*")})
            left["told"] = set(map(tuple, now.evaluated.x))

    run(outputs, 400, checkpoint=tmp_path / "run", callback=note_files, **free)
    told, calls = left.pop("told"), []
    for path, content in left.items():
        path.write_bytes(content)
    call = free if resumes_freely else {}
    result = run(noting(calls), 400, checkpoint=tmp_path / "run", **call)
    assert len(calls) - 2 == 400 - len(told) and not told & set(calls[2:])
    assert told | set(calls) == set(map(tuple, result.evaluated.x))
