"""The programs that advance one seed, and the order in which the host calls them.

A CPU runs the generations between two outings as one loop. A GPU asks the host at each branch and
at each pass of such a loop, so there the host queues the *stages* of every generation instead.
"""

import enum
import functools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import PyTree
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.generation import absorb, breed, calibrate, evaluate, propose
from mocsa_jax.core.improvement import minimize_trials, repair_trials
from mocsa_jax.core.scouts.outing import outing, outing_unless_resting
from mocsa_jax.core.state import Info, State
from mocsa_jax.core.trials import Trials
from mocsa_jax.model.evaluation import Model
from mocsa_jax.tracking.chunks import LONGEST_CHUNK

Generation = TypeVar("Generation", int, Array)


class Stage(enum.Enum):
    """The names of the programs."""

    OUTING = enum.auto()
    LOOP = enum.auto()  # All of the following, for any number of generations.
    PROPOSE = enum.auto()  # It evaluates the trials too.
    CALIBRATE = enum.auto()
    REPAIR = enum.auto()
    MINIMIZE = enum.auto()
    ABSORB = enum.auto()

    @property
    def takes_trials(self) -> bool:
        return self not in (Stage.OUTING, Stage.LOOP, Stage.PROPOSE)


class Shared(NamedTuple):
    """What all seeds have in common.

    Attributes:
        given: (T, n) start points and NaN, or None.
        generations: for the loop to run.
    """

    args: PyTree
    given: Array | None
    generations: Array


class Work(NamedTuple):
    """One seed's part of a chunk. `rows` has LONGEST_CHUNK rows; see `row_of`."""

    state: State
    trials: Trials | None
    rows: Info

    @property
    def open_trials(self) -> Trials:
        """The trials, within a generation."""
        assert self.trials is not None
        return self.trials


Program = Callable[[Shared, Work], Work]


def row_of(generation: Generation) -> Generation:
    """The row of `Work.rows` for a generation's figures. No chunk runs past the last row."""
    return (generation - 1) % LONGEST_CHUNK


def programs_for(model: Model, config: Config, staged: bool) -> dict[Stage, Program]:
    """The programs of a run, in the order in which to trace them."""
    effort = Effort(model, config)
    chosen: dict[Stage, Callable[[Model, Config, Shared, Work], Work]] = {}
    if not staged:
        chosen[Stage.LOOP] = _loop
    if effort.scouts:
        chosen[Stage.OUTING] = _outing if staged else _outing_unless_resting
    if staged:
        chosen |= {Stage.PROPOSE: _propose, Stage.ABSORB: _absorb, Stage.CALIBRATE: _calibrate}
        if effort.repairs_trials:
            chosen[Stage.REPAIR] = _repair
        if effort.minimizes_every_trial:
            chosen[Stage.MINIMIZE] = _minimize
    return {stage: functools.partial(program, model, config) for stage, program in chosen.items()}


def schedule(
    stages: Collection[Stage], config: Config, generations: range, starting: bool
) -> Iterator[tuple[Stage, int]]:
    """The calls that run these generations, each with its value of `Shared.generations`.

    While a run is `starting`, some seed has no bank yet.
    """
    every, generation = config.minimize_every, generations.start
    while generation < generations.stop:
        count = generations.stop - generation
        if Stage.OUTING in stages:
            if generation > 0 and (generation - 1) % every == 0:
                yield Stage.OUTING, 0
            until_outing = 1 + -generation % every
            count = min(count, until_outing)
        if Stage.LOOP in stages:
            yield Stage.LOOP, count
            generation += count
        else:
            for stage in _stages_of_one(stages, starting, minimizes=generation % every == 0):
                yield stage, 1
            generation += 1


def _stages_of_one(stages: Collection[Stage], starting: bool, minimizes: bool) -> Iterator[Stage]:
    yield Stage.PROPOSE
    if starting:
        yield Stage.CALIBRATE
    if Stage.REPAIR in stages:
        yield Stage.REPAIR
    if Stage.MINIMIZE in stages and minimizes:
        yield Stage.MINIMIZE
    yield Stage.ABSORB


def _loop(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    def generation(_: Array, work: Work) -> Work:
        return _with_row(work, *breed(model, shared.args, config, work.state, shared.given))

    return lax.fori_loop(0, shared.generations, generation, work)


def _outing_unless_resting(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    state = outing_unless_resting(model, shared.args, config, work.state, due=np.True_)
    return work._replace(state=state)


def _outing(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    return work._replace(state=outing(model, shared.args, config, work.state))


def _propose(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    state, trials = propose(model, config, work.state, shared.given)
    return work._replace(state=state, trials=evaluate(model, shared.args, trials))


def _calibrate(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    return work._replace(state=calibrate(model, work.state, work.open_trials))


def _repair(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    trials = repair_trials(model, shared.args, config, work.state, work.open_trials)
    return work._replace(trials=trials)


def _minimize(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    trials = minimize_trials(model, shared.args, config, work.state, work.open_trials)
    return work._replace(trials=trials)


def _absorb(model: Model, config: Config, shared: Shared, work: Work) -> Work:
    return _with_row(work, *absorb(model, config, work.state, work.open_trials))


def _with_row(work: Work, state: State, info: Info) -> Work:
    """The work after a generation, with its figures written into their row."""

    def written(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, row_of(state.generation), 0)

    return work._replace(state=state, rows=jax.tree.map(written, work.rows, info))
