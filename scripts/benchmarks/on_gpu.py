"""One seed and 1,024 seeds at 210,000 trials each, beside EvoX's NSGA-II on the same device.

It is meant for a GPU, and runs on whatever JAX and PyTorch find. Compiling is timed apart.
"""

import argparse
import functools
import importlib.util
import os

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs memory too.

import numpy as np
import other_peers
from measuring import fronts_of, machine, median_igd_plus, timed, warm_up

import mocsa_jax as mocsa
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables


def ours(problem: KnownProblem, seeds: int) -> list[float]:
    """The seconds of compiling, those of the run, and the median IGD+."""
    run = functools.partial(mocsa.minimize_batch, problem, seeds=range(seeds), progress=False)
    compiling = timed(warm_up, run)[0]
    seconds, batch = timed(run)
    return [compiling, seconds, median_igd_plus(fronts_of(batch), problem.true_front(3000))]


def evox(problem: KnownProblem, seeds: int) -> list[float]:
    """As `ours`."""
    peer = other_peers.Evox(problem, seeds)
    run = peer.run()
    fronts = np.reshape(run.f, (seeds, -1, problem.n_objectives))
    return [peer.compile_seconds, run.seconds, median_igd_plus(fronts, problem.true_front(3000))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 1024])
    parser.add_argument("--only", nargs="+", choices=other_peers.EVOX_PROBLEMS)
    options = parser.parse_args()
    if not importlib.util.find_spec("evox"):
        parser.error("EvoX is not installed; run this with EXTRAS=peers,evox,cuda")
    import torch

    print(machine())
    print(f"PyTorch: {torch.cuda.get_device_name() if torch.cuda.is_available() else 'cpu'}")
    header = ["problem", "seeds", "compile s", "run s", "IGD+"]
    rows: list[list[object]] = [[*header, "EvoX: compile s", "run s", "IGD+", "times faster"]]
    for problem in mocsa.problems.paper_suite():
        if problem.name in (options.only or other_peers.EVOX_PROBLEMS):
            for seeds in options.seeds:
                own, theirs = ours(problem, seeds), evox(problem, seeds)
                rows.append([problem.name, seeds, *own, *theirs, theirs[1] / own[1]])
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
