"""Handing a generation of any size to the compiled bank, which takes a fixed number of lanes."""

import numpy as np

from mocsa_jax import pareto
from mocsa_jax.config import Config
from mocsa_jax.model.evaluation import Model
from mocsa_jax.simulators.open_generation import OpenGeneration, Source
from mocsa_jax.simulators.programs import Outcomes


def outcomes_of(
    model: Model, config: Config, told: OpenGeneration, annealing_age: float
) -> list[Outcomes]:
    """The points in as many parts as it takes, and at least one."""
    values = model.as_values(told.readings)
    is_earlier = told.sources == Source.EARLIER.value
    is_the_users = is_earlier | (told.sources == Source.GIVEN.value)
    # The bank fills from the first lanes, and earlier evaluations may be thousands.
    order = _front_first(model, values) if is_earlier.any() else np.arange(len(told))
    parts = []
    for start in range(0, max(len(told), 1), config.trials):
        rows = order[start : start + config.trials]
        part = Outcomes.blank(model, config, annealing_age)
        part.x[: len(rows)] = told.x[rows]
        part.values[: len(rows)] = values[rows]
        part.given[: len(rows)] = is_the_users[rows]
        parts.append(part)
    return parts


def _front_first(model: Model, values: np.ndarray) -> np.ndarray:
    """The rows of values (k, r), with the non-dominated of those that break no inequality first."""
    f, inequalities, _ = model.sizes.split(values)
    good = np.flatnonzero(np.isfinite(values).all(axis=1) & (inequalities <= 0).all(axis=1))
    is_best = np.isin(np.arange(len(values)), good[pareto.non_dominated(f[good])])
    return np.argsort(~is_best, kind="stable")
