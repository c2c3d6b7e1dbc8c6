"""What every solver provides. Drivers know no more of a solver than this."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, Self

import numpy as np
from jax import Array

from mocsa_jax.config import Config, Stop, as_compiled
from mocsa_jax.model.evaluation import Model
from mocsa_jax.state.solutions import scored
from mocsa_jax.state.state import Info, State, blank_state
from mocsa_jax.tools import compression, pareto
from mocsa_jax.tools.arrays import AnyArray, PyTree, array_module, filled, take, where

LONGEST_CHUNK = 10  # The generations that a driver may run without a look at the `schedule`.


class Forecast(NamedTuple):
    """What the host knows of a coming generation, for all S seeds alike or in arrays (S,).

    Attributes:
        evaluations: the most that it can make.
        has_local_phase: false if `local_phase` is sure to do nothing before it.
    """

    evaluations: np.ndarray | int
    has_local_phase: np.ndarray | bool = False


class Progress(NamedTuple, Generic[AnyArray]):
    """What a check of convergence sees of one seed, in NumPy or in JAX.

    Attributes:
        earlier, bank, reserve: their `Solutions.scores`; `earlier` is the bank at the last check.
        accepted: the trials that entered the bank in the last generation.
        since: the generation of the last check.
    """

    earlier: AnyArray
    bank: AnyArray
    reserve: AnyArray
    accepted: AnyArray
    since: AnyArray


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """A search on one problem, with all its sizes. Equal solvers share their compiled programs.

    A subclass needs a `name` and the three abstract methods. Its own fields must be plain numbers,
    since checkpoints hold them, all but those that are keyword-only. Arrays go in `State.own`.

    Attributes:
        config: the user's settings with the plan's sizes, but not `generations`, which is for the
            driver to count.
        name: in checkpoints.
        averages_noise: it gets a noisy problem as a `SampleAverage`, and need not know of noise.
        usual_tolerance: the `Stop.tolerance` of a run whose length the user has left open.
    """

    model: Model
    config: Config

    name: ClassVar[str]
    averages_noise: ClassVar[bool] = True
    usual_tolerance: ClassVar[float | None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "config", as_compiled(self.config))

    @classmethod
    @abc.abstractmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> Self | None:
        """The solver that is sized for this call, or None if it does not suit the call."""

    @abc.abstractmethod
    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """The next state, as a pure JAX function. Generation 0 makes the first bank.

        `given` (config.trials, n) holds start points of the user's, and NaN in its other rows.
        """

    @abc.abstractmethod
    def most_evaluations(self, generation: int) -> int:
        """The most that a generation can make, with the local phase before it."""

    def start(self) -> State:
        """The state before generation 0, with a key of 0. Making it compiles nothing."""
        return blank_state(self.model, self.config, own=None)

    def step(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """All of a generation. A driver may leave out a local phase that `forecast` rules out."""
        args = self.model.args_of_run(args, state.key)
        if self.has_local_phase:
            state = self.local_phase(args, state)
        return self.generation(args, state, given)

    def for_new_data(self, args: PyTree, state: State) -> tuple[State, Array | int]:
        """The state once `args` have changed between two steps, and the evaluations that it took.

        The bank is evaluated again, and the reserve and the records are given up. A solver whose
        own part holds values must renew those too.
        """
        model, members = self.model, state.bank.members
        # An empty slot may hold no point of the space.
        x = where(~members.present, take(members.x, members.present.argmax())[None], members.x)
        values = model.evaluate(x, args)
        members = scored(model, self.config, x, values, state.scales).only(members.present)
        on_front = pareto.undominated(members.f, pareto.least_violating(members.f, members.penalty))
        bank = state.bank._replace(members=members, non_dominated=on_front)
        reserve = state.reserve.only(filled(len(state.reserve.x), False, bool))
        return state._replace(bank=bank, reserve=reserve, records=self.start().records), len(x)

    # --- For a solver that does heavy work between some of its generations.

    @property
    def has_local_phase(self) -> bool:
        """Whether it does. That work is a program of its own, which compiles beside the other."""
        return False

    @property
    def seldom_runs_local_phase(self) -> bool:
        """Whether compiling that program soon matters more than its speed."""
        return False

    def local_phase(self, args: PyTree, state: State) -> State:
        """The work before the next generation. It does nothing unless some is due."""
        return state

    # --- For a solver whose effort depends on what it finds.

    def schedule(self, state: State) -> PyTree:
        """The few arrays that `forecast` reads. They change only as `steady_generations` says.

        It only picks them. The host calls it on a device's arrays, where any operation would
        compile a program of its own.
        """
        return None

    def steady_generations(self, schedules: PyTree, generation: int) -> int:
        """How many can follow this one before the `schedules` of all seeds must be read again."""
        return LONGEST_CHUNK - generation % LONGEST_CHUNK

    def sufficient(self, schedules: PyTree) -> "Solver":
        """One that acts alike while these `schedules` hold, and may take less time to compile."""
        return self

    def forecast(self, schedules: PyTree, generation: int, start_points: int) -> Forecast:
        """From the `schedules` of all seeds in NumPy, for a run with so many `start_points`."""
        return Forecast(self.most_evaluations(generation), self.has_local_phase)

    @property
    def start_points_at_once(self) -> int:
        """The most that it takes in one generation."""
        return self.config.trials

    def with_budget(self, states: State, left: AnyArray) -> State:
        """One state, or those of S seeds, told that so many evaluations (S,) are `left`."""
        return states

    # --- Sizing and finishing a run.

    @property
    def jacobians(self) -> int:
        """How many it holds at once."""
        return 0

    def gain(self, progress: Progress[AnyArray], schedule: PyTree) -> AnyArray:
        """What `Stop.tolerance` is compared with, for one seed."""
        return relative_gain(progress, self.model.logarithmic)

    def standard_errors(self, state: State) -> np.ndarray:
        """(m,) of a noisy bank's objectives, as far as the search knows them."""
        return np.full(self.model.sizes.objectives, np.nan)

    def warning(self, args: PyTree, states: State) -> str | None:
        """What the user should be told of the last states of S seeds in NumPy, if anything."""
        return None


def relative_gain(
    progress: Progress[AnyArray], logarithmic: tuple[bool, ...], least_base: float = 0
) -> AnyArray:
    """The share by which IGD+ has fallen since the earlier bank, or that share of `least_base`.

    Both banks and the reserve together stand in for the true front. Objectives count on the scales
    that suit the bank. The gain is infinite unless both banks have a feasible member.
    """
    earlier, bank, reserve = progress.earlier, progress.bank, progress.reserve
    xp = array_module(bank)
    scores = xp.concatenate([earlier, bank, reserve])
    is_feasible = scores[:, -1] == 0
    f = xp.where(is_feasible[:, None], scores[:, :-2], 0)
    on_front = pareto.undominated(f, is_feasible)
    before, now = slice(len(earlier)), slice(len(earlier), len(earlier) + len(bank))
    f = compression.of_front(f[now], is_feasible[now], logarithmic).of(f)
    f = f / pareto.ranges(f, on_front)[None]

    old = pareto.igd_plus(f[before], is_feasible[before], f, on_front)
    new = pareto.igd_plus(f[now], is_feasible[now], f, on_front)
    both_have_fronts = is_feasible[before].any() & is_feasible[now].any()
    gain = xp.where(old > 0, old - new, 0) / xp.where(old > 0, xp.maximum(old, least_base), 1)
    return xp.where(both_have_fronts, gain, np.inf)
