"""MOCSA for a device that evaluates thousands of points in the time of one.

The width goes to more scouts, to a ladder of step lengths for each, and to more trials. At first
a local phase follows every generation, and the run ends once it has converged.
"""

import dataclasses
from typing import ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config, Stop, may_resize, with_sizes
from mocsa_jax.csa.update import Update, UpdatedBank
from mocsa_jax.local.descent import Descent
from mocsa_jax.local.ladder import Ladder
from mocsa_jax.local.minimizer import Minimizer
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.solvers.mocsa.scouts import PERTURBED_SHARE, WIDE, Tactics
from mocsa_jax.solvers.mocsa.solver import Mocsa
from mocsa_jax.solvers.mocsa.survival import Survival
from mocsa_jax.solvers.protocol import Progress
from mocsa_jax.solvers.widths import NARROWEST
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import State
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, PyTree, array_module

TOLERANCE = 0.01  # The value that `Stop` recommends.
# Of the update, in the opening. Each about doubles a small front, and a few more even it out.
MOST_PASSES = 10
SETTLED = 0.15  # Of the bank. A pass that replaces no more of it is the last.


@dataclasses.dataclass(frozen=True)
class WideMocsa(Mocsa):
    """The search that makes few calls, with `scout_count` scouts."""

    scout_count: int = 1

    name: ClassVar[str] = "wide"
    tactics: ClassVar[Tactics] = WIDE
    usual_tolerance: ClassVar[float | None] = TOLERANCE

    @classmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> Self | None:
        """None for a narrow run, a black box, and settings that call for the paper's own steps."""
        points = model.width_in_points
        is_refined = config.scouts and config.parallel_update
        if points < NARROWEST or model.is_black_box or not is_refined:
            return None
        solver = cls(model, _with_trials_for(points, model, config))
        solver = dataclasses.replace(solver, scout_count=solver._scouts_for(points))
        least = solver.most_evaluations(0) + solver.most_evaluations(1)
        return solver if stop.evaluations is None or least <= stop.evaluations else None

    def _scouts_for(self, points: int) -> int:
        """As many as fill a call. Each must also have a perturbation among the trials."""
        each = 1 if self.minimizer is None else self.minimizer.points_per_iteration
        if self.scouting is not None and self.scouting.climbs:
            each = self.scouting.climbing_moves
        return max(min(points // each, int(PERTURBED_SHARE * self.config.trials)), 1)

    @property
    def scouts(self) -> int:
        return self.scout_count

    @property
    def minimizer(self) -> Minimizer | None:
        usual = super().minimizer
        return Ladder() if isinstance(usual, Descent) else usual

    @property
    def seldom_runs_local_phase(self) -> bool:
        return False

    @property
    def hurried_generations(self) -> int:
        backs_off = self.scouting is not None and self.scouting.backs_off
        return self.tactics.opening if backs_off and self.hops_in_every_generation else 0

    def update(self, state: State, age: Array) -> Update:
        usual = cast(Survival, super().update(state, age))
        most_passes = jnp.where(age <= self.tactics.opening, MOST_PASSES, 1)
        return RepeatedSurvival(**vars(usual), most_passes=most_passes)

    def gain(self, progress: Progress[AnyArray], schedule: PyTree) -> AnyArray:
        """A run that has earned more hops has not converged."""
        gain = super().gain(progress, schedule)
        return gain if schedule is None else array_module(gain).where(schedule, np.inf, gain)


def _with_trials_for(points: int, model: Model, config: Config) -> Config:
    """With as many trials as fill a call, unless the user has set them.

    A cheap function keeps the usual number even in a narrower run, as the bank does better for it.
    """
    if not may_resize(config):
        return config
    if points >= config.trials:
        times = points // config.trials
        sizes = {"crossovers": times * config.crossovers, "mutations": times * config.mutations}
        return with_sizes(config, **sizes)
    if model.work <= CHEAP_WORK:
        return config
    return with_sizes(config, parents=points // (config.crossovers + config.mutations))


@dataclasses.dataclass(frozen=True)
class RepeatedSurvival(Survival):
    """The same trials challenge the bank again and again, up to `most_passes` times.

    One pass lets in a winner or two beside each member. Hundreds of scouts may hold a whole front,
    which would otherwise take as many generations to enter as it takes passes here.
    """

    most_passes: Array

    def run(self, bank: Solutions, trials: Solutions, reserve: Solutions) -> UpdatedBank:
        Carry = tuple[Array, Array, UpdatedBank]  # The passes, the last one's winners, the total.

        def goes_on(carry: Carry) -> Array:
            passes, winners, _ = carry
            return (passes < self.most_passes) & (winners > int(SETTLED * len(bank.x)))

        def one_pass(carry: Carry) -> Carry:
            passes, _, last = carry
            still_outside = trials.only(~trials.is_among(last.bank))
            new = Survival.run(self, last.bank, still_outside, last.reserve)
            replaced, accepted = new.replaced | last.replaced, new.accepted + last.accepted
            return passes + 1, new.accepted, new._replace(replaced=replaced, accepted=accepted)

        zero, none = jnp.zeros((), jnp.int32), jnp.zeros(len(bank.x), bool)
        start = zero, zero + len(bank.x), UpdatedBank(bank, reserve, none, zero, none)
        return control_flow.while_loop(goes_on, one_pass, start)[2]
