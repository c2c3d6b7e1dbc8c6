"""What the user has asked for."""

import dataclasses
from pathlib import Path

import numpy as np

from mocsa_jax.config import Config, Stop
from mocsa_jax.model import goals
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.problem import Problem, limits_of, model_of, traced_args
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike

LARGEST_SEED = 2**32 - 1  # A seed is one word of the key.
MOST_SEEDS = 1_000_000  # So that an endless iterator is refused.


@dataclasses.dataclass(frozen=True)
class Call:
    """The arguments of `minimize`, `minimize_batch` or `Search` that decide the results.

    Attributes:
        checkpoint: absolute, since a function may change the working folder.
        evaluated: a black box's earlier evaluations.
        data_sets: the `args` of each run, if they have their own. `problem` then has the first.
    """

    problem: Problem
    config: Config
    stop: Stop
    seeds: list[int]
    initial: PyTree
    checkpoint: Path | None
    evaluated: object = None
    data_sets: list[PyTree] | None = None

    @classmethod
    def checked(
        cls,
        problem: Problem,
        config: Config | None,
        stop: Stop | None,
        *,
        seeds: list[int],
        initial: PyTree,
        checkpoint: PathLike | None,
        evaluated: object = None,
    ) -> "Call":
        """With the defaults in place of None. Points are checked where they are read."""
        config = Config() if config is None else config
        stop = Stop() if stop is None else stop
        checks.instance("problem", problem, Problem)
        checks.instance("config", config, Config)
        checks.instance("stop", stop, Stop)
        path = None if checkpoint is None else checks.as_path("checkpoint", checkpoint).absolute()
        return cls(problem, config, stop, seeds, initial, path, evaluated)

    @property
    def model(self) -> Model:
        return model_of(self.problem)

    @property
    def limits(self) -> np.ndarray | None:
        """(m,) the problem's `Limited.limits`."""
        limits = limits_of(self.problem)
        return None if limits is None else np.asarray(limits, float)

    def with_data_sets(self, data_sets: list[PyTree]) -> "Call":
        """The call with one of these for each of its seeds."""
        problem = self.problem.with_args(data_sets[0])
        return dataclasses.replace(self, problem=problem, data_sets=data_sets)

    def args_of_run(self, index: int) -> PyTree:
        """The data of one run of a JAX problem, as compiled code takes it."""
        if self.data_sets is None:
            return traced_args(self.problem)
        return goals.joined(self.data_sets[index], self.limits)
