"""What a local minimizer is given, and the contract it keeps."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.goal import Goal
from mocsa_jax.model.evaluation import Model


class Best(NamedTuple):
    """The best point x (n,) so far, with its values (r,), its scaled violation and its cost."""

    x: Array
    values: Array
    penalty: Array
    cost: Array


@dataclasses.dataclass(frozen=True)
class Landscape:
    """A problem as a minimizer sees it. Values are (r,): objectives, inequalities, equalities.

    Attributes:
        scales: (r,) the typical size of each value over the box.
    """

    model: Model
    args: Any
    tolerance: float
    scales: Array

    @property
    def widths(self) -> np.ndarray:
        """(n,) the width of the box; 0 for the integer variables, which no minimizer moves."""
        lower, upper = self.model.space.box()
        return np.where(self.model.space.integer, 0, upper - lower)

    @property
    def stretch(self) -> np.ndarray:
        """(n,) 1 / widths, with 0 where that is 0."""
        return np.where(self.model.space.integer, 0, self.model.space.stretch())

    def penalty(self, values: Array) -> Array:
        return (self.model.excess(values, self.tolerance) / self.scales).sum()

    def judged(self, goal: Goal, x: Array, values: Array) -> Best:
        penalty = jnp.where(jnp.isfinite(values).all(), self.penalty(values), jnp.inf)
        return Best(x, values, penalty, goal.cost(values[: self.model.sizes[0]]))

    def kept(self, goal: Goal, best: Best, x: Array, values: Array) -> Best:
        """The better of `best` and x: the less violating, and then the cheaper."""
        new = self.judged(goal, x, values)
        wins = (new.penalty < best.penalty) | ((new.penalty == 0) & (new.cost < best.cost))
        return Best(
            *(jnp.where(wins, ours, theirs) for ours, theirs in zip(new, best, strict=True))
        )


class Minimizer(Protocol):
    """A search for one goal, under `vmap`. Its memory lets it go on where it stopped."""

    def start(self, landscape: Landscape, x: Array, reach: Array) -> Any:
        """The memory of a search from x (n,), whose first step is `reach` in the unit box."""

    def advance(
        self, landscape: Landscape, goal: Goal, memory: Any, best: Best, iterations: Any
    ) -> tuple[Any, Best]:
        """Take one gradient in each of `iterations`, which is the same in every lane.

        The new best lies in the box. If the old one is feasible, so is the new, and it costs no
        more. Under a ceiling that is FSQP's contract.
        """

    def finished(self, memory: Any, idle: Array) -> Array:
        """Whether to give up on a memory whose best has not improved in `idle` calls."""
