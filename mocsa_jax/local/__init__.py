"""The local minimizers that `Config.minimizer` can name, and running one from many points."""

import dataclasses
from typing import NamedTuple

import optax
from jax import Array

from mocsa_jax.local.descent import Descent
from mocsa_jax.local.minimizer import Best, LocalProblem, Minimizer, Scalarization
from mocsa_jax.local.penalty import Penalized
from mocsa_jax.local.projected import Projected
from mocsa_jax.local.repair import REPAIR_STEPS, repaired_alone
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.tools.arrays import PyTree


class Variants(NamedTuple):
    """What a name stands for: on a few searches that last, and for a few steps from every trial."""

    lasting: Minimizer
    brief: Minimizer


MINIMIZERS = {"descent": Variants(lasting=Descent(), brief=Projected())}


def minimizer_for(
    model: Model, setting: str | optax.GradientTransformation | None, lasting: bool
) -> Minimizer | None:
    """None if it is turned off, or has no gradient or no real variable to work with."""
    if setting is None or not model.differentiable or model.space.all_discrete:
        return None
    if not isinstance(setting, str):
        return Penalized(setting)
    return MINIMIZERS[setting].lasting if lasting else MINIMIZERS[setting].brief


@dataclasses.dataclass(frozen=True)
class LocalSearch:
    """One call of a minimizer, of so many `steps`, in each of k `searches` side by side."""

    model: Model
    minimizer: Minimizer
    searches: int
    steps: int | Array

    @property
    def cost(self) -> Cost:
        """The first gradient of a search is at its start."""
        gradients = self._points * (1 + self.steps) + self.searches * self._repairs
        return Cost(gradients + self.searches * self._repairs * (1 + REPAIR_STEPS), gradients)

    @property
    def jacobians(self) -> int:
        """How many it holds at once."""
        return self._points if self.minimizer.takes_jacobians else 0

    @property
    def _points(self) -> int:
        return self.searches * self.minimizer.points_per_iteration

    @property
    def _repairs(self) -> bool:
        return self.model.sizes.equalities > 0 and not self.minimizer.meets_equalities

    def run(
        self,
        shared: LocalProblem,
        scalarizations: Scalarization,
        memory: PyTree,
        x: Array,
        values: Array,
        notes_extremes: bool = False,
    ) -> tuple[PyTree, Best]:
        """The memory and the best points of searches from x (k, n).

        Their `values` (k, r) there are NaN if unknown.
        """

        def search(
            scalarization: Scalarization, memory: PyTree, x: Array, values: Array
        ) -> tuple[PyTree, Best]:
            problem = shared.for_search(scalarization)
            best = problem.rated(scalarization, x, values)
            if notes_extremes:
                best = best._replace(extremes=problem.no_extremes(x))
            after, best = self.minimizer.advance(
                problem, scalarization, memory, best, 1 + self.steps
            )
            if self._repairs:
                x = self.minimizer.working_point(after, best.x)
                values = self.model.evaluate(x[None], problem.args)[0]
                best = problem.better_of(scalarization, best, *repaired_alone(problem, x, values))
            return after, best

        points = self.minimizer.points_per_iteration
        return self.model.map_points(search, scalarizations, memory, x, values, points=points)
