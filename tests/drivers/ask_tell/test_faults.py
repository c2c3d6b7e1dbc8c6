"""Seeded faults, thrown at real processes and at a Dask cluster on the loopback address.

No evaluation that was reported as taken may be lost or repeated, and no process may be left. For a
longer run, set MOCSA_FAULTS to the faults for each of the four setups, and MOCSA_FAULT_SEED.
"""

import collections
import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from boxes import bowls
from processes import marked, wait_until

import mocsa_jax as mocsa

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="uses prlimit")]

ACTORS = Path(__file__).with_name("fault_actors.py")
SEED = int(os.environ.get("MOCSA_FAULT_SEED", 0))
PATIENCE = 180  # Seconds, for a process to start on a busy machine.
COMMON = ["kill", "torn_write", "full_disk", "crash"]
FAULTS = {
    "synchronous": [*COMMON, "hang", "kill_worker"],
    "asynchronous": [*COMMON, "hang", "interrupt"],
    "dask": [*COMMON, "kill_worker"],
    "search": [*COMMON, "hang"],
}


class Stage:
    """The actors of one role in one folder, with all that they have recorded."""

    def __init__(self, role, folder, environment, cluster):
        self.role, self.folder, self.cluster = role, folder, cluster
        self.environment, self.family = marked(environment)
        self.rng = np.random.default_rng([SEED, list(FAULTS).index(role)])
        self.events = []
        os.mkfifo(folder / "events")
        self.pipe = os.fdopen(os.open(folder / "events", os.O_RDWR))
        threading.Thread(target=self.listen, daemon=True).start()
        self.actors = [self.start() for _ in range(4 if role == "search" else 1)]

    def listen(self):
        for line in self.pipe:
            self.events.append(json.loads(line))

    def start(self):
        address = [self.cluster.scheduler_address] if self.cluster else []
        command = [sys.executable, ACTORS, self.role, self.folder, *address]
        actor = subprocess.Popen(command, env=self.environment, stderr=subprocess.PIPE, text=True)
        self.events.append(["started", actor.pid, None])
        return actor

    def wait_for(self, event, actor):
        start = len(self.events)

        def has_come():
            assert actor.poll() is None, actor.stderr.read()
            return any(each[:2] == [event, actor.pid] for each in self.events[start:])

        wait_until(has_come, PATIENCE)

    def order(self, fault):
        (self.folder / fault).touch()
        wait_until(lambda: not (self.folder / fault).exists(), PATIENCE)

    def replace(self, actor, meanwhile=lambda: None):
        errors = actor.communicate(timeout=PATIENCE)[1]  # It waits for all who share that stream.
        assert "Traceback" not in errors, errors
        if len(self.actors) == 1:
            wait_until(lambda: not self.family())
        meanwhile()
        self.actors[self.actors.index(actor)] = self.start()

    def throw(self, fault):
        actor = self.actors[self.rng.integers(len(self.actors))]
        self.wait_for("alive", actor)
        time.sleep(self.rng.uniform(0, 1))
        getattr(self, fault)(actor)

    def kill(self, actor):
        actor.send_signal([signal.SIGKILL, signal.SIGTERM][self.rng.integers(2)])
        self.replace(actor)

    def interrupt(self, actor):
        actor.send_signal(signal.SIGINT)
        self.replace(actor)

    def torn_write(self, actor):
        """It is killed once a write was cut short, and leaves a part of a record behind."""
        self.limit_files(actor)
        self.wait_for("full", actor)
        actor.kill()
        self.replace(actor, meanwhile=self.tear_journal)

    def tear_journal(self):
        import filelock

        with filelock.FileLock(self.folder / ".run.lock"), contextlib.suppress(FileNotFoundError):
            last = (self.folder / "run.journal").read_bytes().splitlines()[-1]
            with (self.folder / "run.journal").open("ab") as journal:
                journal.write(last[: self.rng.integers(1, len(last) + 1)])

    def limit_files(self, actor):
        resource.prlimit(actor.pid, resource.RLIMIT_FSIZE, (int(self.rng.integers(400)), -1))

    def full_disk(self, actor):
        self.limit_files(actor)
        self.wait_for("full", actor)
        resource.prlimit(actor.pid, resource.RLIMIT_FSIZE, (-1, -1))
        if self.role != "search":  # Its last save must make up for all.
            self.order("stop")
            self.replace(actor)

    def hang(self, _):
        self.order("hang")
        if self.role == "search":  # The others go on. Whoever runs the jobs ends that one.
            wait_until(lambda: any(psutil.Process(each.pid).children() for each in self.actors))
            hung = next(each for each in self.actors if psutil.Process(each.pid).children())
            self.wait_for("alive", next(each for each in self.actors if each is not hung))
            for process in [*psutil.Process(hung.pid).children(), hung]:
                process.kill()
            self.replace(hung)

    def crash(self, _):
        self.order("crash")
        if self.role == "search":
            wait_until(lambda: any(each.poll() is not None for each in self.actors))
            self.replace(next(each for each in self.actors if each.poll() is not None))

    def kill_worker(self, _):
        worker = next(pid for event, pid, _ in reversed(self.events) if event == "begun")
        with contextlib.suppress(ProcessLookupError):
            os.kill(worker, signal.SIGKILL)

    def finish(self):
        for actor in self.actors:
            self.wait_for("alive", actor)
        for _ in self.actors:
            self.order("stop")
        for actor in self.actors:
            errors = actor.communicate(timeout=PATIENCE)[1]
            assert actor.returncode == 0, errors
        wait_until(lambda: not self.family())
        (self.folder / "events").write_text('["end", 0, null]\n')
        wait_until(lambda: self.events[-1][0] == "end")


def repeats(events):
    """The points begun after they were taken, counted for each start of an actor."""
    taken, counts = set(), [0]
    for event, _, point in events:
        if event == "started":
            counts.append(0)
        elif event == "taken":
            taken.add(tuple(point))
        elif event == "begun":
            counts[-1] += tuple(point) in taken
    return counts


@contextlib.contextmanager
def cluster_for(role):
    if role != "dask":
        yield None
        return
    from dask.distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=3, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.mark.parametrize("role", FAULTS)
def test_nothing_taken_is_lost_or_repeated_and_no_process_is_left(role, environment, tmp_path):
    kinds = FAULTS[role]
    count = int(os.environ.get("MOCSA_FAULTS", len(kinds)))
    with cluster_for(role) as cluster:
        stage = Stage(role, tmp_path, environment, cluster)
        try:
            faults = stage.rng.permutation(np.resize(kinds, count)).tolist()
            for fault in faults:
                stage.throw(fault)
            stage.finish()
        finally:
            for process in stage.family():
                process.kill()

    config = mocsa.Config(parents=2, crossovers=6, mutations=2)
    search = mocsa.Search(
        -2, [2] * 3, n_objectives=2, config=config, evaluations=100_000, checkpoint=tmp_path / "run"
    )
    log = search.result().evaluated
    stored = list(map(tuple, log.x.tolist()))
    taken = {tuple(point) for event, _, point in stage.events if event == "taken"}
    assert len(taken) > 10 * count and taken <= set(stored) and len(set(stored)) == len(stored)
    assert log.f[~log.failed].tolist() == list(map(bowls, log.x[~log.failed]))
    # A resume evaluates two points again, to recognize the function.
    assert max(repeats(stage.events)) <= (0 if role == "search" else 2)
    reasons = collections.Counter(log.failure[log.failed].tolist())
    assert reasons.keys() <= {"timeout", "crash"} and reasons.total() <= count
    print(role, collections.Counter(faults), f"{len(taken)} taken, {len(stored)} stored,", reasons)
