"""What a local minimizer is given, and the contract it keeps."""

import dataclasses
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree
from mocsa_jax.local.goal import Goal
from mocsa_jax.model.evaluation import Model

Memory = TypeVar("Memory")

NUDGE = 1e-5  # In the unit box: small, and still a hundred roundings of float32.


class Best(NamedTuple):
    """The best point x (n,) so far, with its values (r,), its scaled violation and its cost."""

    x: Array
    values: Array
    penalty: Array
    cost: Array


@dataclasses.dataclass(frozen=True)
class LocalProblem:
    """A problem as a minimizer sees it. Values are (r,): objectives, inequalities, equalities.

    Attributes:
        tolerance: of the equalities, in the user's units.
        scales: (r,) the typical size of each value over the box.
    """

    model: Model
    args: PyTree
    tolerance: float | Array
    scales: Array

    @property
    def widths(self) -> np.ndarray:
        """(n,) the width of the box; 0 for the discrete variables, which no minimizer moves."""
        return self.model.space.real_widths()

    @property
    def inverse_widths(self) -> np.ndarray:
        """(n,) what turns a step into one of the unit box; 0 where the width is."""
        return np.where(self.model.space.integer, 0, self.model.space.inverse_widths())

    def penalty(self, values: Array) -> Array:
        """The summed violation of values (r,), with each constraint in its typical size."""
        return (self.model.excess(values, self.tolerance) / self.scales).sum()

    def rated(self, goal: Goal, x: Array, values: Array) -> Best:
        """The point with its penalty and cost. Values that are not finite make it the worst."""
        penalty = jnp.where(jnp.isfinite(values).all(), self.penalty(values), jnp.inf)
        return Best(x, values, penalty, goal.cost(values[: self.model.sizes.objectives]))

    def better_of(self, goal: Goal, best: Best, x: Array, values: Array) -> Best:
        """The less violating of `best` and x, and of two feasible points the cheaper."""
        new = self.rated(goal, x, values)
        wins = (new.penalty < best.penalty) | ((new.penalty == 0) & (new.cost < best.cost))
        return jax.tree.map(lambda ours, theirs: jnp.where(wins, ours, theirs), new, best)

    def nudge(self, x: Array) -> Array:
        """(n,) a tiny step towards the centre: the way off a point with no finite derivative."""
        lower, upper = self.model.space.box()
        return jnp.where(x <= lower / 2 + upper / 2, NUDGE, -NUDGE).astype(x.dtype)


class Minimizer(Protocol[Memory]):
    """A search for one goal, under `vmap`. Its memory lets it go on where it stopped."""

    def start(self, problem: LocalProblem, x: Array, first_step: Array) -> Memory:
        """The memory of a search from x (n,). `first_step` is a length in the unit box."""

    def advance(
        self, problem: LocalProblem, goal: Goal, memory: Memory, best: Best, iterations: int
    ) -> tuple[Memory, Best]:
        """Take one gradient in each of `iterations`, which is the same in every lane.

        The new best lies in the box. If the old one is feasible, so is the new, and it costs no
        more. Under a goal of infinite stiffness that is FSQP's contract.
        """

    def finished(self, memory: Memory, idle_calls: Array) -> Array:
        """Whether to give up on a memory whose best has not improved in `idle_calls` calls."""
