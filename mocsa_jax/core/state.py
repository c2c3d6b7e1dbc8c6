"""What a run carries from one generation to the next, and what it reports of each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config
from mocsa_jax.core import bank, scouts, solutions
from mocsa_jax.core.bank import Bank
from mocsa_jax.core.dominance import Frame
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.reductions import count
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.local.landscape import Landscape
from mocsa_jax.model.evaluation import Model


class State(NamedTuple):
    """A run after `generation` generations; -1 before the first bank is made.

    `generation` and the views `x`, `f`, `violation` and `mask` are public; the rest may change.
    """

    key: Array  # (2,) uint32
    generation: Array
    bank: Bank
    reserve: Solutions
    frame: Frame
    scales: Array  # (r,) the typical size of each value over the box
    average_distance: Array  # The paper's D_ave, in the unit box.
    feasible_box: Array  # (2, n) the least x and the least -x of all feasible trials so far
    scouts: Any  # `Scouts`, or None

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
        """(N,) the slots in use."""
        return self.bank.members.present

    @property
    def starting(self) -> Array:
        """Whether the first bank is still to be made."""
        return ~self.mask.any()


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
    model: Model, config: Config, state: State, cutoff: Array, accepted: Array, counts: Array
) -> Info:
    members, leading = state.bank.members, state.bank.leading
    feasible, signs = members.penalty == 0, model.signs[: model.sizes[0]]
    best = jnp.where(feasible[:, None], members.f, jnp.inf).min(axis=0)
    front = jnp.where((feasible & leading)[:, None], members.f * signs[None], jnp.nan)
    return Info(
        cutoff=cutoff,
        accepted=accepted,
        bank_size=count(members.present),
        non_dominated=count(leading),
        feasible=count(feasible),
        evaluations=counts[0],
        gradient_evaluations=counts[1],
        best=jnp.where(best < jnp.inf, best * signs, jnp.nan),
        front=front if config.keep_fronts else None,
    )


def blank(model: Model, config: Config, key: Any) -> State:
    """The state before the first bank, in NumPy so that making it compiles nothing."""
    n, m, dtype = model.space.size, model.sizes[0], working_dtype()
    frame: Any = np.zeros(m, dtype), np.ones(m, dtype)
    parts: Any = (
        np.array(-1, np.int32),
        bank.empty(n, m, config),
        solutions.empty(config.reserve_size, n, m),
        Frame(*frame),
        np.ones(sum(model.sizes), dtype),
        np.zeros((), dtype),
        np.full((2, n), np.inf, dtype),
        _no_scouts(model, config, dtype),
    )
    return State(key, *parts)


@functools.lru_cache(maxsize=32)
def _no_scouts(model: Model, config: Config, dtype: np.dtype) -> Any:
    effort, memory = Effort(model, config), None
    if effort.minimizer is not None:
        nowhere: Any = None
        start = functools.partial(effort.minimizer.start, Landscape(model, None, 0, nowhere))
        memory = jax.eval_shape(start, np.zeros(model.space.size, dtype), np.zeros((), dtype))
    count = effort.scouts
    return scouts.empty(count, model.space.size, model.sizes[0], memory) if count else None


def blank_info(model: Model, config: Config, rows: int) -> Info:
    """Zeros for `rows` generations."""
    m, dtype = model.sizes[0], working_dtype()
    fields: dict[str, Any] = dict.fromkeys(Info._fields, np.zeros(rows, np.int32))
    fields["cutoff"], fields["best"] = np.zeros(rows, dtype), np.zeros((rows, m), dtype)
    fields["front"] = np.zeros((rows, config.capacity, m), dtype) if config.keep_fronts else None
    return Info(**fields)
