"""What a run carries from one generation to the next, and what it reports of each."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import filled, working_dtype
from mocsa_jax.config import Config, TrainedConfig
from mocsa_jax.core import bank, solutions
from mocsa_jax.core.bank import Bank
from mocsa_jax.core.dominance import Normalization
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.pacing import pace
from mocsa_jax.core.pacing.pace import Pace
from mocsa_jax.core.pacing.sizes import Pacing
from mocsa_jax.core.reductions import count
from mocsa_jax.core.scouts import state as scouts
from mocsa_jax.core.scouts.state import Scouts
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.training import state as training
from mocsa_jax.core.training.state import Setup, Training
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.evaluation import Model


class State(NamedTuple):
    """A run after `generation` generations; -1 before the first bank is made.

    `generation` and the views `x`, `f`, `violation` and `mask` are public; the rest may change.
    """

    key: Array  # (2,) uint32
    generation: Array
    bank: Bank
    reserve: Solutions
    normalization: Normalization
    scales: Array  # (r,) the typical size of each value over the box
    average_distance: Array  # The paper's D_ave, in the unit box.
    feasible_box: Array  # (2, n) the least x and the least -x of all feasible trials so far
    scouts: Scouts | None
    pace: Pace | None
    training: Training | None

    @property
    def x(self) -> Array:
        """(N, n) the variables of each slot of the bank, flattened."""
        return self.bank.members.x

    @property
    def f(self) -> Array:
        """(N, m) the objectives, with the maximized ones negated."""
        return self.bank.members.f

    @property
    def violation(self) -> Array:
        """(N,) the summed constraint violation."""
        return self.bank.members.violation

    @property
    def mask(self) -> Array:
        """(N,) the slots that hold a solution."""
        return self.bank.members.has_values

    @property
    def starting(self) -> Array:
        """Whether the first bank is still to be made."""
        return ~self.bank.members.present.any()


class Info(NamedTuple):
    """One generation's figures.

    Attributes:
        cutoff: the D_cut that the update used.
        accepted: the trials that entered the bank.
        bank_size, non_dominated, feasible: counts of members.
        evaluations: the points evaluated, those of the minimizer included.
        gradient_evaluations: the points at which derivatives were taken too.
        best: (m,) the best feasible value of each objective; NaN if none is feasible.
        front: with `Config.keep_fronts`, (N, m) objectives, NaN outside the feasible front.
    """

    cutoff: Array
    accepted: Array
    bank_size: Array
    non_dominated: Array
    feasible: Array
    evaluations: Array
    gradient_evaluations: Array
    best: Array
    front: Array | None


def report(
    model: Model, config: Config, state: State, cutoff: Array, accepted: Array, cost: Array
) -> Info:
    """The figures of the generation that led to `state`. `cost` is as in `Trials`."""
    members, non_dominated = state.bank.members, state.bank.non_dominated
    feasible = members.penalty == 0
    signs = model.signs[: model.sizes.objectives]
    best = jnp.where(feasible[:, None], members.f, jnp.inf).min(axis=0)
    front = jnp.where((feasible & non_dominated)[:, None], members.f * signs[None], jnp.nan)
    return Info(
        cutoff=cutoff,
        accepted=accepted,
        bank_size=count(members.has_values),
        non_dominated=count(non_dominated),
        feasible=count(feasible),
        evaluations=cost[0],
        gradient_evaluations=cost[1],
        best=jnp.where(best < jnp.inf, best * signs, jnp.nan),
        front=front if config.keep_fronts else None,
    )


def blank_state(model: Model, config: Config) -> State:
    """The state before the first bank, with a key of 0. Making it compiles nothing."""
    effort, n, m = Effort(model, config), model.space.size, model.sizes.objectives
    return State(
        key=filled(2, 0, np.uint32),
        generation=filled((), -1, np.int32),
        bank=bank.empty(n, m, config),
        reserve=solutions.empty(config.reserve_size, n, m),
        normalization=Normalization(ideal=filled(m, 0), spread=filled(m, 1)),
        scales=filled(model.sizes.total, 1),
        average_distance=filled((), 0),
        feasible_box=filled((2, n), np.inf),
        scouts=_blank_scouts(model, config, working_dtype()),
        pace=pace.blank(Pacing(model, config)) if effort.is_paced else None,
        training=_blank_training(model, config, working_dtype()),
    )


@functools.lru_cache(maxsize=32)  # `step` asks at every call, and this traces the minimizer.
def _blank_scouts(model: Model, config: Config, dtype: np.dtype) -> Scouts | None:
    effort, n = Effort(model, config), model.space.size
    if not effort.scouts:
        return None
    memory = None
    if effort.minimizer is not None:
        problem = LocalProblem(model, None, 0, filled(model.sizes.total, 1))
        start = functools.partial(effort.minimizer.start, problem)
        memory = jax.eval_shape(start, np.zeros(n, dtype), np.zeros((), dtype))
    return scouts.empty(effort.scouts, n, model.sizes.objectives, memory)


@functools.lru_cache(maxsize=32)  # For the same reason.
def _blank_training(model: Model, config: Config, dtype: np.dtype) -> Training | None:
    return training.blank(Setup(model, config)) if isinstance(config, TrainedConfig) else None


def blank_info(model: Model, config: Config, rows: int) -> Info:
    """Zeros for `rows` generations."""
    m, counts = model.sizes.objectives, filled(rows, 0, np.int32)
    return Info(
        cutoff=filled(rows, 0),
        accepted=counts,
        bank_size=counts,
        non_dominated=counts,
        feasible=counts,
        evaluations=counts,
        gradient_evaluations=counts,
        best=filled((rows, m), 0),
        front=filled((rows, config.capacity, m), 0) if config.keep_fronts else None,
    )
