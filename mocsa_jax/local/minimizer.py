"""What a local minimizer is given, and the contract that it keeps."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.evaluation import Model
from mocsa_jax.tools.arrays import PyTree, diagonal_of_few, select, sum_over_objectives, where
from mocsa_jax.tools.compression import Compression

# --- One objective made of many, for a local search to lower.
#
# The scalarization is around a reference point. With y the objectives, compressed if they are
# steep, and z = (y - reference) / unit,
#
#     cost = sum(weights * z + stiffness / 2 * max(z, 0) ** 2).
#
# Whatever minimizes it is Pareto optimal. The quadratic charge keeps that point near the reference
# where the front is concave, which a weighted sum alone would skip.

STIFFNESS = 100.0  # Enough to hold a point on a concave front, and too little to slow a minimizer.


class Scalarization(NamedTuple):
    """The terms of the formula above.

    Attributes:
        reference, unit, weights: (m,).
        stiffness: 0 for a plain weighted sum; infinite if no objective may pass its reference.
        compression: None for none.
        is_relaxed: the search ignores the constraints. None if no search of its kind ever does.
    """

    reference: Array
    unit: Array
    weights: Array
    stiffness: Array
    compression: Compression | None = None
    is_relaxed: Array | None = None

    def cost(self, f: Array) -> Array:
        """(...) that of the objectives f (..., m), to whose shape the terms broadcast."""
        y = f if self.compression is None else self.compression.of(f)
        above = (y - self.reference) / self.unit
        charge = jnp.where(above > 0, self.stiffness / 2 * above**2, 0)
        return sum_over_objectives(self.weights * above + charge)


# --- The problem and the minimizer.

Memory = TypeVar("Memory")

ACCURACY = 1e-5  # Of the cost, which is in spreads of the front: far below the members' spacing.
NUDGE = 1e-5  # In the unit box: small, and still a hundred roundings of float32.


class Extremes(NamedTuple):
    """For each objective, the feasible point that is best in it: x (m, n), and values (m, r)."""

    x: Array
    values: Array


class Best(NamedTuple):
    """The best point x (n,) so far, with its values (r,), its scaled violation and its cost.

    Attributes:
        extremes: of all points that `LocalProblem.better_of` has seen, if they are wanted.
    """

    x: Array
    values: Array
    penalty: Array
    cost: Array
    extremes: Extremes | None = None


@dataclasses.dataclass(frozen=True)
class LocalProblem:
    """A problem as a minimizer sees it. Values are (r,): objectives, inequalities, equalities.

    Attributes:
        tolerance: of the equalities, in the user's units.
        scales: (r,) the typical size of each value over the box.
        targets: (r,) what `Descent` compares each constraint with, if not with 0.
        is_fixed: (n,) the variables that it leaves as they are, if any.
        accuracy: the gain in cost below which it does not seek further.
    """

    model: Model
    args: PyTree
    tolerance: float | Array
    scales: Array
    targets: Array | None = None
    is_fixed: Array | None = None
    accuracy: float = ACCURACY

    @property
    def widths(self) -> np.ndarray:
        """(n,) the width of the box; 0 for the discrete variables, which no minimizer moves."""
        return self.model.space.real_widths()

    @property
    def inverse_widths(self) -> np.ndarray:
        """(n,) what turns a step into one of the unit box; 0 where the width is."""
        return np.where(self.model.space.integer, 0, self.model.space.inverse_widths())

    def for_search(self, scalarization: Scalarization) -> "LocalProblem":
        """In a relaxed search the constraints have infinite scales, and so count for nothing."""
        if scalarization.is_relaxed is None:
            return self
        is_ignored = scalarization.is_relaxed & ~self.model.is_objective
        return dataclasses.replace(self, scales=jnp.where(is_ignored, jnp.inf, self.scales))

    def penalty(self, values: Array) -> Array:
        """The summed violation of values (r,), with each constraint in its typical size."""
        return (self.model.excess(values, self.tolerance) / self.scales).sum()

    def rated(self, scalarization: Scalarization, x: Array, values: Array) -> Best:
        """The point with its penalty and cost. Values that are not finite make it the worst."""
        penalty = jnp.where(jnp.isfinite(values).all(), self.penalty(values), jnp.inf)
        return Best(x, values, penalty, scalarization.cost(values[: self.model.sizes.objectives]))

    def better_of(self, scalarization: Scalarization, best: Best, x: Array, values: Array) -> Best:
        """The less violating of `best` and x, and of two feasible points the cheaper."""
        new = self.rated(scalarization, x, values)
        wins = (new.penalty < best.penalty) | ((new.penalty == 0) & (new.cost < best.cost))
        better, extremes = select(wins, new, best._replace(extremes=None)), best.extremes
        if extremes is None:
            return better
        is_record = (new.penalty == 0) & (
            values[: len(extremes.x)] < diagonal_of_few(extremes.values)
        )
        return better._replace(extremes=where(is_record, Extremes(x[None], values[None]), extremes))

    def no_extremes(self, x: Array) -> Extremes:
        """Those of a search that has yet to evaluate its start x (n,)."""
        m, r = self.model.sizes.objectives, self.model.sizes.total
        return Extremes(jnp.zeros((m, len(x)), x.dtype), jnp.full((m, r), jnp.inf, x.dtype))

    def nudge(self, x: Array) -> Array:
        """(n,) a tiny step towards the centre: the way off a point with no finite derivative."""
        lower, upper = self.model.space.box()
        return jnp.where(x <= lower / 2 + upper / 2, NUDGE, -NUDGE).astype(x.dtype)


class Minimizer(abc.ABC, Generic[Memory]):
    """A search on one scalarization, under `vmap`. Its memory lets it go on where it stopped.

    The memory is any pytree of arrays, and nothing else looks into it. A minimizer needs the three
    abstract methods. One with fields must be a frozen dataclass, so that equal ones hash alike.

    Attributes:
        converges_quickly: a call that gains nothing shows that the search has converged.
        meets_equalities: to their tolerance. If not, its working point is repaired after each call.
        takes_jacobians: an iteration holds the gradients of all values, and not only one gradient.
    """

    converges_quickly: ClassVar[bool] = False
    meets_equalities: ClassVar[bool] = False
    takes_jacobians: ClassVar[bool] = True

    @property
    def points_per_iteration(self) -> int:
        """Those at which it takes a gradient, all at once."""
        return 1

    @abc.abstractmethod
    def start(self, problem: LocalProblem, x: Array, first_step: Array) -> Memory:
        """The memory of a search from x (n,). `first_step` is a length in the unit box."""

    @abc.abstractmethod
    def advance(
        self,
        problem: LocalProblem,
        scalarization: Scalarization,
        memory: Memory,
        best: Best,
        iterations: int | Array,
    ) -> tuple[Memory, Best]:
        """Make so many `iterations`, which is the same for every search.

        The new best lies in the box. If the old one is feasible, so is the new, and it costs no
        more. Under an infinite stiffness that is FSQP's contract. The old best's values may be NaN,
        if it is yet to be evaluated.
        """

    @abc.abstractmethod
    def finished(self, memory: Memory, idle_calls: Array) -> Array:
        """Whether to give up on a memory whose best has not improved in `idle_calls` calls."""

    def working_point(self, memory: Memory, best_x: Array) -> Array:
        """(n,) where the next call goes on from. That is `best_x` (n,) if memory has no point."""
        return best_x

    def remaining_gain(self, memory: Memory) -> Array:
        """An estimate of how much further the cost can fall; infinite if it has none."""
        return jnp.asarray(jnp.inf)
