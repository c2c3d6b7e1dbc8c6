"""Check a GPU's results against the CPU's, and time it beside two cores and each case's rival.

All processes compile side by side. Then those on the GPU are timed one after another, and meanwhile
those on the CPU, on two cores of their own. Whatever is not over in time is reported as such.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import gpu_cases
from gpu_cases import CASES, MESSAGE, Rows

from mocsa_jax.storage import tables

SECONDS = 570  # With the start and the end, under ten minutes.
CPU_CORES = 2
SIDES = ("gpu", "cpu", "rival")


class Process:
    """One side of one case, which is killed at the `deadline`."""

    def __init__(self, case: str, side: str, deadline: float) -> None:
        self.case, self.side, self._deadline = case, side, deadline
        cores = sorted(os.sched_getaffinity(0))
        cores = cores[:CPU_CORES] if side == "cpu" else cores[CPU_CORES:] or cores
        environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Many share the card.
        environment |= {"JAX_PLATFORMS": "cpu"} if side == "cpu" else {}
        role = "rival" if side == "rival" else "ours"
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores))]
        self._process = subprocess.Popen(
            [*pinned, sys.executable, gpu_cases.__file__, case, role],
            env=os.environ | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._timer = threading.Timer(deadline - time.monotonic(), self._process.kill)
        self._timer.start()

    def next_message(self) -> Rows | None:
        """The first says that it has compiled. None also if it has ended."""
        messages = (line for line in self._process.stdout if line.startswith(MESSAGE))
        return json.loads(next(messages, MESSAGE + "null").removeprefix(MESSAGE))

    def measure(self) -> Rows:
        """Without rows, the entry "" says why."""
        with contextlib.suppress(OSError):  # It has ended, and has printed why.
            print(file=self._process.stdin, flush=True)
        rows = self.next_message()
        if rows is None:
            rows = {"": "not over in time" if time.monotonic() >= self._deadline else "failed"}
        self.close()
        print(f"{self.case}, {self.side}: {rows}", file=sys.stderr, flush=True)
        return rows

    def close(self) -> None:
        self._timer.cancel()
        self._process.kill()
        self._process.wait()


def in_turn(processes: list[Process]) -> dict[tuple[str, str], Rows]:
    """None is timed until all of them have compiled."""
    for process in processes:
        process.next_message()
    return {(each.case, each.side): each.measure() for each in processes}


def table(cases: list[str], found: dict[tuple[str, str], Rows]) -> str:
    lines = [["Case", "GPU", f"{CPU_CORES} cores", "The rival on the GPU", "The rival"]]
    for case in cases:
        sides = [found.get((case, side), {}) for side in SIDES]
        names = dict.fromkeys(name for rows in sides for name in rows if name) or [case]
        for name in names:
            cells = [rows.get(name, rows.get("", "")) for rows in sides]
            lines.append([name, *cells, CASES[case].rival_name if cells[-1] else ""])
    return tables.markdown(lines)


def main() -> None:
    names = [name for name in CASES if name != "check"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="CASE")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=SIDES)
    options, deadline = parser.parse_args(), time.monotonic() + SECONDS

    wanted = [(case, side) for case in options.only for side in options.sides]
    wanted = [(case, side) for case, side in wanted if side != "rival" or CASES[case].rival]
    with contextlib.ExitStack() as stack:
        check, *processes = (
            stack.enter_context(contextlib.closing(Process(case, side, deadline)))
            for case, side in [("check", "gpu"), *wanted]
        )
        verdicts = in_turn([check])["check", "gpu"]
        if "" in verdicts:
            sys.exit(f"The check against the CPU: {verdicts['']}. Nothing was timed.")
        on_cpu = [each for each in processes if each.side == "cpu"]
        with ThreadPoolExecutor() as pool:
            job = pool.submit(in_turn, on_cpu)
            found = in_turn([each for each in processes if each not in on_cpu]) | job.result()
    print(*(f"{name}: {verdict}" for name, verdict in verdicts.items()), sep="\n", end="\n\n")
    print(table(options.only, found))


if __name__ == "__main__":
    main()
