"""`Search`: asking for some points, sharing a file, and a disk that is full."""

import contextlib
import errno
import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas
import pytest
from boxes import bowls, noting, outputs, run
from comparing import assert_identical

import mocsa_jax as mocsa


def opened(path=None, evaluations=60, **more):
    return mocsa.Search(
        -2, [2] * 3, n_objectives=2, evaluations=evaluations, checkpoint=path, **more
    )


def tell(search, x):
    search.tell(x, list(map(bowls, x)))


def finished(search):
    while not search.done:
        tell(search, search.ask())
    return search.result()


@contextlib.contextmanager
def files_of_at_most(size):
    """The system itself refuses to write further, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_one_slow_point_holds_nothing_up_and_no_point_is_given_twice():
    search = opened(evaluations=200)
    slow, given = search.ask(1), []
    while len(x := search.ask(3)):
        given += x.tolist()
        tell(search, x)
    assert len(np.unique([*given, *slow], axis=0)) == len(given) + 1 == 200 and not search.done
    assert search.ask().tolist() == slow.tolist() and search.result().generations > 8
    tell(search, slow)
    assert search.done and search.result().stop_reason == "evaluations"


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_calls_on_shared_files_spends_the_budget_once(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "run"
    searches, out, told = [opened(path) for _ in range(3)], [], []
    while not searches[0].done:
        which, action = rng.integers(3), rng.random()
        if action < 0.4:
            out += searches[which].ask(int(rng.integers(1, 12))).tolist()
        elif action < 0.9 and out:
            told.append(out.pop(rng.integers(len(out))))
            tell(searches[which], np.array(told[-1:]))
        elif action > 0.95:
            searches[which] = opened(path)
    assert not out and len(np.unique(told, axis=0)) == 60
    for search in (*searches, opened(path)):
        assert sorted(search.result().evaluated.x.tolist()) == sorted(told)


def test_two_searches_in_turns_make_the_run_of_one_and_a_reader_writes_nothing(tmp_path):
    path = tmp_path / "run"
    first, second = opened(path), opened(path)
    while not second.done:
        x = first.ask()
        tell(second, x[:1])
        with pytest.raises(ValueError, match="told already"):
            tell(first, x[:1])
        before = {file: file.read_bytes() for file in tmp_path.iterdir()}
        assert opened(path).result().evaluations == first.result().evaluations
        assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}
        tell(first, x[1:])
    assert_identical(second.result(), finished(opened()))


def test_threads_may_share_a_search():
    search = opened(evaluations=100)

    def work(_):
        while not search.done:
            tell(search, search.ask(2))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert len(np.unique(search.result().evaluated.x, axis=0)) == 100


@pytest.mark.slow
def test_asking_ahead_keeps_to_the_generations_and_to_a_small_space():
    search = opened(evaluations=None, config=mocsa.Config(generations=3, parents=2, crossovers=2))
    slow = search.ask(1)
    while len(x := search.ask(5)):
        tell(search, x)
    tell(search, slow)
    assert (search.result().generations, search.result().stop_reason) == (3, "generations")
    small = mocsa.Search(0, [2] * 3, integer=True, n_objectives=2)
    x = small.ask(1000)
    assert len(np.unique(x, axis=0)) == len(x) == 27 and not len(small.ask(1))
    tell(small, x)
    assert small.done and small.result().stop_reason == "exhausted"
    for n in (0, 2.5, True):
        with pytest.raises((TypeError, ValueError), match="n must be"):
            small.ask(n)


@pytest.mark.parametrize("room", [0, 40, 150])
def test_a_call_that_meets_a_full_disk_takes_nothing_and_can_be_repeated(room, tmp_path):
    search = opened(path := tmp_path / "run")
    refused = 0
    while not search.done:
        with contextlib.suppress(OSError), files_of_at_most(room):
            search.ask()
        x = search.ask()
        tell(search, x[:1])
        size = (tmp_path / "run.journal").stat().st_size
        with pytest.raises(OSError), files_of_at_most(size + room):
            tell(search, x[1:])
        refused += 1
        assert opened(path).ask().tolist() == search.ask().tolist() == x[1:].tolist()
        tell(search, x[1:])
    assert refused == 8
    assert_identical(opened(path).result(), finished(opened()))


def test_a_record_is_taken_only_once_it_is_synced(tmp_path):
    search = opened(path := tmp_path / "run")
    x = search.ask()
    tell(search, x[:1])
    with mock.patch("os.fsync", side_effect=OSError(errno.EIO, "lost")), pytest.raises(OSError):
        tell(search, x[1:2])
    assert opened(path).result().evaluations == search.result().evaluations == 1


@pytest.mark.parametrize("torn", [b"0 AAAA", b"0 AA\0\0\0\0AA\n", b"\0" * 50])
def test_a_torn_record_is_passed_over_but_damage_is_refused(torn, tmp_path):
    search = opened(path := tmp_path / "run")
    x, journal = search.ask(), tmp_path / "run.journal"
    tell(search, x[:1])
    journal.write_bytes(journal.read_bytes() + torn)
    tell(opened(path), x[1:2])
    tell(search, x[2:3])
    assert opened(path).result().evaluated.x.tolist() == x[:3].tolist()
    journal.write_bytes(journal.read_bytes().replace(b"\n0 ", b"\n0 !", 1))
    with pytest.raises(ValueError, match="not a mocsa_jax journal"):
        opened(path)


def test_a_run_outlasts_a_full_disk_and_then_writes_what_it_could_not(tmp_path):
    calls, path = [], tmp_path / "run"
    run(outputs, 8)  # Compiling writes to a cache.
    with contextlib.ExitStack() as full_disk:

        def function(x):
            if len(calls) == 3:
                full_disk.enter_context(files_of_at_most(10))
            if len(calls) == 6:
                full_disk.close()
            if len(calls) == 7:  # As a kill now would leave them.
                for name in ("run", "run.journal"):
                    (tmp_path / f"left{name}").write_bytes((tmp_path / name).read_bytes())
            return noting(calls)(x)

        with pytest.warns(UserWarning, match="could not be written.*goes on") as caught:
            assert run(function, 30, checkpoint=path).evaluations == 30
    assert len(caught) == 1 and run(outputs, 7, checkpoint=tmp_path / "leftrun").evaluations == 7
    assert run(noting(calls), 7, checkpoint=tmp_path / "leftrun").evaluations and len(calls) == 32


@pytest.mark.slow
def test_a_full_disk_at_the_last_save_of_a_jax_run_leaves_the_result(bowls, small, tmp_path):
    whole = mocsa.minimize(bowls, small)
    with pytest.warns(UserWarning, match="could not be written"), files_of_at_most(100):
        result = mocsa.minimize(bowls, small, checkpoint=tmp_path / "run")
    assert_identical(result, whole)
    assert not list(tmp_path.iterdir())


def test_of_two_runs_on_one_checkpoint_one_gives_way(tmp_path):
    def function(x):
        if (tmp_path / "run.journal").exists():
            run(outputs, 20, checkpoint=tmp_path / "run")
        return outputs(x)

    with pytest.raises(RuntimeError, match="another process has written"):
        run(function, 20, checkpoint=tmp_path / "run")
    assert_identical(run(outputs, 20, checkpoint=tmp_path / "run"), run(outputs, 20))


def test_a_simulator_that_changes_folder_does_not_move_the_checkpoint(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    run(lambda x: os.chdir(tmp_path / "scratch") or outputs(x), 20, checkpoint="run.npz")
    assert [path.name for path in tmp_path.rglob("*.npz*")] == ["run.npz"]
    assert (tmp_path / "run.npz").exists()


def test_what_is_told_is_read_by_name():
    search = opened(objective_names=["cost", "mass"])
    x = search.ask()
    table = pandas.DataFrame(map(bowls, x), columns=["cost", "mass"])[["mass", "cost"]]
    search.tell(x[:2], table[:2].assign(note="text"))
    search.tell(x[2], table.iloc[2])
    search.tell(x[3:5], [table.iloc[3], table.iloc[4]])
    search.tell(x[5], dict(table.iloc[5]))
    search.tell(x[6:7], table[6:7].to_records(index=False))
    with pytest.raises(ValueError, match="f has no column named 'cost'"):
        search.tell(x[7:], table[7:].rename(columns={"cost": "price"}))
    assert search.result().evaluated.f.tolist() == list(map(bowls, x[:7]))


def test_a_bank_that_is_asked_far_ahead_gives_its_own_trials_and_not_random_points():
    search = opened(evaluations=None, config=mocsa.Config(parents=4, crossovers=3, mutations=1))
    for _ in range(20):
        tell(search, search.ask())
    x = search.ask(200)
    assert len(np.unique(x, axis=0)) == 200 and np.median(np.std(x, axis=1)) < 0.3


def test_with_named_variables_done_ends_the_loop_and_an_empty_ask_can_be_told():
    variables = {"size": mocsa.Real(0, 1, shape=2), "layers": mocsa.Choice([None, (3, 3)])}
    search = mocsa.Search(variables=variables, n_objectives=2, evaluations=12)
    while not search.done:
        x = search.ask(5)
        search.tell(x, x["size"])
    search.tell(search.ask(), [])
    assert search.result().evaluations == 12
