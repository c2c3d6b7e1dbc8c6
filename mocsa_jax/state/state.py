"""What a run carries from one generation to the next, and what it reports of each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.model.evaluation import Model
from mocsa_jax.state.solutions import Solutions, empty_slots
from mocsa_jax.tools.arrays import PyTree, count, filled


class Bank(NamedTuple):
    """N = `Config.capacity` slots, filled from the first.

    Attributes:
        used: (N,) the paper's seed flags: the member has been a parent.
        non_dominated: (N,) no other member dominates it.
        size: the number of slots that are open for use.
        stalled: there has been one deadlock since the last expansion.
    """

    members: Solutions
    used: Array
    non_dominated: Array
    size: Array
    stalled: Array


class Normalization(NamedTuple):
    """Objectives are compared as (f - ideal) / spread. Both are (m,)."""

    ideal: Array
    spread: Array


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
    own: PyTree  # The solver's own. All solvers share the rest, so one can go on from another.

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
    """The figures of the generation that led to `state`. `cost` (2,) is a `Cost`."""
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


def blank_state(model: Model, config: Config, own: PyTree) -> State:
    """The state before the first bank, with a key of 0. Making it compiles nothing."""
    n, m = model.space.size, model.sizes.objectives
    bank = Bank(
        members=empty_slots(config.capacity, n, m),
        used=filled(config.capacity, False, bool),
        non_dominated=filled(config.capacity, False, bool),
        size=filled((), config.bank_size, jnp.int32),
        stalled=filled((), False, bool),
    )
    return State(
        key=filled(2, 0, np.uint32),
        generation=filled((), -1, np.int32),
        bank=bank,
        reserve=empty_slots(config.reserve_size, n, m),
        normalization=Normalization(ideal=filled(m, 0), spread=filled(m, 1)),
        scales=filled(model.sizes.total, 1),
        average_distance=filled((), 0),
        feasible_box=filled((2, n), np.inf),
        own=own,
    )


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
