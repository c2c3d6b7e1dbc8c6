"""The two compiled halves of a black box's generation, in float64."""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.generation import absorb, calibrate, propose
from mocsa_jax.core.state import State, blank
from mocsa_jax.core.trials import Trials
from mocsa_jax.model.evaluation import Model
from mocsa_jax.run.chunk import compile_for


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The user's functions and callbacks run outside this."""
    with jax.set_mesh(None), jax.enable_x64():
        yield


class Stages(NamedTuple):
    """
    Attributes:
        opening: state -> state, trials (T, n).
        closing: state, x (T, n), values (T, r), given (T,), age -> state, info.
    """

    opening: Any
    closing: Any


@functools.lru_cache(maxsize=32)
def compiled(model: Model, config: Config) -> Stages:
    def opening(state: State) -> tuple[State, jax.Array]:
        state, trials = propose(model, config, state, None)
        return state, trials.x

    def closing(state: State, x: Any, values: Any, given: Any, age: Any) -> Any:
        trials = Trials(x, values, given, False, x[:0], jnp.zeros(2, jnp.int32))
        return absorb(model, config, calibrate(model, state, trials), trials, age)

    with own_settings(), ThreadPoolExecutor() as pool:
        state, lanes = blank(model, config, np.zeros(2, np.uint32)), config.trials
        x, values = np.zeros((lanes, model.space.size)), np.zeros((lanes, sum(model.sizes)))
        calls = (closing, state, x, values, np.zeros(lanes, bool), np.float64(0)), (opening, state)
        lowered = (jax.jit(function).lower(*arrays) for function, *arrays in calls)
        jobs = [pool.submit(compile_for, jax.default_backend(), each) for each in lowered]
        return Stages(*(job.result() for job in jobs[::-1]))
