"""Small helpers shared by the benchmark scripts."""

import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import mocsa_jax as mocsa
from mocsa_jax.problems import KnownProblem
from mocsa_jax.tools import pareto

POPULATION, OFFSPRING, GENERATIONS = 50, 700, 300  # Of a peer, as in our default run.


class PeerRun(NamedTuple):
    f: np.ndarray
    trials: int
    seconds: float


def machine() -> str:
    device = jax.local_devices()[0]
    return (
        f"Device: {device.platform} ({device.device_kind}) x {jax.device_count()}; "
        f"{os.cpu_count()} {platform.machine()} cores; Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    value = function(*args, **options)
    return time.perf_counter() - start, value


def warm_up(
    solve: Callable[..., Any], *args: Any, evaluations: int | None = None, **options: Any
) -> None:
    """Compile, by running only as far as the first bank, which need not be feasible yet."""
    with warnings.catch_warnings(action="ignore"):
        solve(*args, stop=mocsa.Stop(seconds=0, evaluations=evaluations), **options)


def compiled_seconds(problem: mocsa.Problem, config: mocsa.Config, repeats: int = 3) -> float:
    """The median time of a run once it is compiled."""
    warm_up(mocsa.minimize, problem, config, progress=False)
    runs = (timed(mocsa.minimize, problem, config, seed=i, progress=False) for i in range(repeats))
    return float(np.median([seconds for seconds, _ in runs]))


def geometric_mean(values: Iterable[float]) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.mean(np.log(list(values)))))


def reference_front(problem: KnownProblem, others: Iterable[np.ndarray] = ()) -> np.ndarray:
    """The true front. Where none is known: the best of a separate large run and of `others`."""
    truth = problem.true_front(3000)
    if truth is not None:
        return truth
    large = mocsa.Config(bank_size=1000, parents=100)
    f = np.vstack([mocsa.minimize(problem, large, seed=10**6, progress=False).f, *others])
    return f[pareto.non_dominated(f)]


def median_igd_plus(fronts: Iterable[np.ndarray], reference: np.ndarray) -> float:
    """Scaled; infinite for a run that found nothing feasible."""
    scores = [
        mocsa.indicators.igd_plus(f, reference, scaled=True) if len(f) else np.inf for f in fronts
    ]
    return float(np.median(scores))


def fronts_of(batch: Iterable[mocsa.Result]) -> list[np.ndarray]:
    return [result.f[result.violation == 0] for result in batch]


def kept(path: Path, make: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
    """So that the slow peers need to run only once."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *make(), format_version=1)
    with np.load(path) as stored:
        return [stored[f"arr_{i}"] for i in range(len(stored) - 1)]
