"""A black box's bank: the compiled programs that keep it, and what the host reads of it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.csa.algorithm import Trials
from mocsa_jax.drivers.ask_tell.log import EARLIER, GIVEN, Log, OpenGeneration
from mocsa_jax.drivers.ask_tell.surrogate import LARGEST_VALUE
from mocsa_jax.drivers.compiler import KEPT_RUNS, compile_for
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space
from mocsa_jax.solvers.mocsa.solver import Mocsa
from mocsa_jax.state.state import Info, Normalization, State
from mocsa_jax.tools import pareto
from mocsa_jax.tools.jax_modes import device_in_use, on_cpu, own_work

# --- The two compiled halves of a black box's generation, in float64.


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings for these programs. The user's functions and callbacks run outside this."""
    with jax.set_mesh(None), jax.enable_x64(), jax.disable_jit(False), own_work(), on_cpu():
        yield


class Outcomes(NamedTuple):
    """A generation's evaluations, padded to T trials with values of NaN.

    Attributes:
        x, values: (T, n) and (T, r).
        given: (T,) the trial is a start point of the user's.
        annealing_age: the generation of a usual run whose D_cut applies.
    """

    x: np.ndarray
    values: np.ndarray
    given: np.ndarray
    annealing_age: np.float64

    @classmethod
    def blank(cls, model: Model, config: Config, annealing_age: float = 0) -> "Outcomes":
        """With no point."""
        return cls(
            x=np.zeros((config.trials, model.space.size)),
            values=np.full((config.trials, model.sizes.total), np.nan),
            given=np.zeros(config.trials, bool),
            annealing_age=np.float64(annealing_age),
        )


class Programs(NamedTuple):
    """`propose` opens a generation and gives its trials (T, n), and `absorb` closes it."""

    propose: Callable[[State], tuple[State, Array]]
    absorb: Callable[[State, Outcomes], tuple[State, Info]]


@functools.lru_cache(maxsize=KEPT_RUNS)
def compiled(solver: Mocsa) -> Programs:
    """Both programs, compiled side by side."""

    def proposing(state: State) -> tuple[State, Array]:
        state, trials = solver.propose(state, None)
        return state, trials.x

    def absorbing(state: State, outcomes: Outcomes) -> tuple[State, Info]:
        x, values, given, age = map(jnp.asarray, outcomes)
        trials = Trials(x, values, given, cost=jnp.zeros(2, jnp.int32))  # The host counts it.
        state = solver.calibrate(state, trials)
        return solver.absorb(state, solver.score(state, trials), trials, age)

    with own_settings(), ThreadPoolExecutor() as pool:
        state, platform = solver.start(), device_in_use().platform
        lowered = jax.jit(absorbing).lower(state, Outcomes.blank(solver.model, solver.config))
        absorb_job = pool.submit(compile_for, platform, lowered)
        propose_job = pool.submit(compile_for, platform, jax.jit(proposing).lower(state))
        return Programs(propose_job.result(), absorb_job.result())


# --- Handing a generation of any size to the compiled bank, which takes a fixed number of trials.


def outcomes_of(
    model: Model, config: Config, told: OpenGeneration, values: np.ndarray, annealing_age: float
) -> list[Outcomes]:
    """The points with their `values` (k, r), in as many parts as it takes, and at least one."""
    is_earlier = told.sources == EARLIER
    is_the_users = is_earlier | (told.sources == GIVEN)
    # The bank fills from the first trials, and earlier evaluations may be thousands.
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


class UnitBox:
    """That of one space."""

    def __init__(self, space: Space) -> None:
        self._space = space
        widths = space.upper - space.lower
        self._widths = np.where(widths > 0, widths, 1)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """(k, n) of the points x (k, n)."""
        return (x - self._space.lower) / self._widths

    def points(self, u: np.ndarray) -> np.ndarray:
        """The points of the space for the finite rows of u (k, n)."""
        space = self._space
        x = space.lower + self._widths * u[np.isfinite(u).all(axis=1)]
        return space.in_float64(np.where(space.integer, np.round(x), x))


# --- What the host knows of a black box's bank and log, in the units that its models work in.

MOST_POINTS = 100  # In one fit, whose time goes by their cube.
RECENT = 600  # The evaluations that models are fitted to. Older ones lie far from the front.
INFEASIBLE = 10  # What a point loses by any violation, so that it ranks behind the feasible ones.


class Known(NamedTuple):
    """k points with values, the first `members` of them non-dominated in the bank.

    Attributes:
        u: (k, n) in the unit box.
        values: (k, r) with objectives in spreads of the front and constraints scaled. Any but a
            member may have NaN for its objectives.
        normalization: which has brought the objectives there.
    """

    model: Model
    u: np.ndarray
    values: np.ndarray
    members: int
    normalization: Normalization

    @property
    def front(self) -> np.ndarray:
        """(members, m) their objectives."""
        return self.values[: self.members, : self.model.sizes.objectives]

    def gains(self, values: np.ndarray) -> np.ndarray:
        """(j,) how far values (j, r) lie ahead of the front, or of its violation if it has any.

        The lead is the additive epsilon indicator: by how much all objectives could worsen before
        a member dominates the point.
        """
        columns = zip(self.front.T, values.T, strict=False)
        leads = (theirs[:, None] - ours for theirs, ours in columns)
        lead = functools.reduce(np.maximum, leads).min(axis=0)
        if not self.model.sizes.constraints:
            return np.minimum(lead, 1)
        excess = self._penalty(values) - self._penalty(self.values[: self.members]).min()
        by_violation = np.where(excess > 0, -excess - INFEASIBLE, -excess)
        return np.where(excess == 0, np.minimum(lead, 1), by_violation)

    def _penalty(self, values: np.ndarray) -> np.ndarray:
        return self.model.excess(values, 0)[:, self.model.sizes.objectives :].sum(axis=1)


class BankOnHost:
    """The bank of one state. Choosing a generation and judging it both read it, so it is kept.

    Attributes:
        is_empty: no slot holds a point.
    """

    def __init__(self, model: Model, state: State, log: Log, limits: np.ndarray | None) -> None:
        self._model = model
        self._limits = limits
        self._log = log
        self._unit_box = UnitBox(model.space)
        bank, m = state.bank, model.sizes.objectives
        members = jax.tree.map(np.asarray, bank.members)
        self.is_empty = not members.present.any()
        self._has_objectives = members.has_values.any()
        self._front_x = members.x[np.asarray(bank.non_dominated)][:MOST_POINTS]
        self._normalization = jax.tree.map(np.asarray, state.normalization)
        self._scales = np.asarray(state.scales)[m:]

    @functools.cached_property
    def front(self) -> Known | None:
        """The non-dominated members. None if the log holds none of them."""
        u, values = self.scaled(self._front_x, self._log.readings(self._front_x))
        usable = (abs(values) < LARGEST_VALUE).all(axis=1)
        count = int(np.count_nonzero(usable))
        return (
            Known(self._model, u[usable], values[usable], count, self._normalization)
            if count
            else None
        )

    def with_recent(self) -> Known | None:
        """The `front`, and then the last evaluations."""
        front, rows = self.front, self._log.rows[-RECENT:]
        if front is None:
            return None
        n, m = self._log.n, self._model.sizes.objectives
        u, values = self.scaled(rows[:, :n], rows[:, n:])
        is_sane = abs(values) < LARGEST_VALUE
        if not is_sane.all():
            usable = is_sane.all(axis=1)
            if self._model.sizes.constraints:  # A point without objectives shows where they end.
                guides = is_sane[:, m:].all(axis=1) & ~np.isfinite(values[:, :m]).all(axis=1)
                values[guides, :m] = np.nan
                usable |= guides
            u, values = u[usable], values[usable]
        return front._replace(
            u=np.concatenate([front.u, u]), values=np.concatenate([front.values, values])
        )

    def scaled(self, x: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points x (k, n) and their readings (k, width), as `Known` holds them."""
        m = self._model.sizes.objectives
        with np.errstate(all="ignore"):
            values = self._model.as_values(readings, self._limits)
            if not self._has_objectives:  # Then constraints alone guide.
                values[:, :m] = 0
            values[:, :m] = self._normalization.scaled(values[:, :m])
            values[:, m:] /= self._scales
            return self._unit_box.coordinates(x), values
