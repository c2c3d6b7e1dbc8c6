"""The processes that `test_faults.py` throws faults at: `python fault_actors.py ROLE FOLDER`.

Each appends to `events` what it begins to evaluate, and what was reported to it as taken. Those
lines have one order for all processes.
"""

import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import mocsa_jax as mocsa

ROLE, FOLDER = sys.argv[1], Path(sys.argv[2])
BUDGET = 100_000  # It is never reached: the test ends each actor.
TIMEOUT = 2
CONFIG = mocsa.Config(parents=2, crossovers=6, mutations=2)


def record(event, points=(None,)):
    """Through a pipe to the test, which no full disk concerns. One short line is written whole."""
    with open(FOLDER / "events", "w", buffering=1) as pipe:
        for point in points:
            pipe.write(json.dumps([event, os.getpid(), point]) + "\n")


def takes_order(fault):
    """Whether the test has asked for this fault, which then falls to this process alone."""
    try:
        (FOLDER / fault).unlink()
    except FileNotFoundError:
        return False
    return True


def bowls(x):
    return [(x**2).sum(), ((x - 1) ** 2).sum()]


def simulate(x):
    record("begun", [x.tolist()])
    if takes_order("hang"):
        subprocess.Popen(["sleep", "600"])
        time.sleep(600)
    if takes_order("crash"):
        if ROLE.endswith("synchronous"):  # Only our own workers have someone to clear up.
            subprocess.Popen(["sleep", "600"])
        os.kill(os.getpid(), signal.SIGSEGV)
    time.sleep(0.03)
    return bowls(x)


def minimizing(workers, timeout, asynchronous):
    # The function is the `args`, so that stating the problem is no evaluation of the run.
    options = {"args": bowls, "on_error": "skip", "timeout": timeout}
    problem = mocsa.Problem.from_numpy(lambda x, f: f(x), -2, [2] * 3, **options)
    problem = problem.with_args(simulate)
    reported, has_warned = set(), []
    warnings.showwarning = lambda text, *_: has_warned.append("could not be written" in str(text))
    warnings.simplefilter("always")

    def report(now):
        """What a callback sees is taken, unless the run has said that it could not write."""
        new = set(map(tuple, now.evaluated.x.tolist())) - reported
        if new and not any(has_warned):
            reported.update(new)
            record("taken", list(new))
        record("full" if any(has_warned) else "alive")
        return takes_order("stop")

    call = {"workers": workers, "asynchronous": asynchronous, "checkpoint": FOLDER / "run"}
    stop = mocsa.Stop(evaluations=BUDGET)
    result = mocsa.minimize(problem, CONFIG, stop=stop, callback=report, **call)
    # The test has given the disk room again before it lets a run end in good order.
    record("taken", list(set(map(tuple, result.evaluated.x.tolist())) - reported))


def sharing():
    def patiently(call, *args):
        while True:
            try:
                return call(*args)
            except OSError:
                record("full")
                time.sleep(0.05)

    call = {
        "n_objectives": 2,
        "evaluations": BUDGET,
        "config": CONFIG,
        "checkpoint": FOLDER / "run",
    }
    search = mocsa.Search(-2, [2] * 3, **call)
    while not takes_order("stop"):
        for x in patiently(search.ask, 2):
            patiently(search.tell, x, simulate(x))
            record("taken", [x.tolist()])
        record("alive")


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if ROLE == "search":
        sharing()
    elif ROLE == "dask":
        from dask.distributed import Client

        with Client(sys.argv[3]) as client:
            minimizing(client.get_executor(), None, asynchronous=True)
    else:
        minimizing(3, TIMEOUT, asynchronous=ROLE == "asynchronous")


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
