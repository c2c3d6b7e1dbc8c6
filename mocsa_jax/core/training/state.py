"""What a trained run carries beside its bank, and its sizes."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from mocsa_jax.arrays import filled, working_dtype
from mocsa_jax.config import TrainedConfig, uses_optax
from mocsa_jax.core.training.curve import Curve, curve_for
from mocsa_jax.core.training.optimizer import adam_with_gains
from mocsa_jax.local import repair
from mocsa_jax.model.evaluation import Model


class Duals(NamedTuple):
    """(K, c) for each knot and constraint; see `constraints.py`. All are in the user's units."""

    levels: Array
    margins: Array
    multipliers: Array


class Training(NamedTuple):
    """For K knots and N members.

    Attributes:
        knots: (K, n) where the optimizer stands.
        average: (K, n) of the recent knots. It is the curve that the bank gets.
        optimizer: its state, with a first axis of K.
        heat: (K,) the factor on the optimizer's steps, which is 1 unless those prove too long.
        steps: taken so far.
        values: (N, r) each member's at its last visit; under noise, a running mean.
        units: (r,) an objective's range over the curve, or as much of a constraint as is worth one.
        first_units: (r,) how much each value varied over the first bank.
        noise: (r,) the standard deviation of one draw.
        errors: (r,) the standard errors of the running means.
    """

    knots: Array
    average: Array
    optimizer: optax.OptState
    heat: Array
    steps: Array
    values: Array
    duals: Duals
    units: Array
    first_units: Array
    noise: Array
    errors: Array


@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed in a trained run: its curve, its optimizer and the cost of a generation."""

    model: Model
    config: TrainedConfig

    @property
    def curve(self) -> Curve:
        return curve_for(self.model.sizes.objectives, self.config.capacity, working_dtype())

    @property
    def optimizer(self) -> optax.GradientTransformation:
        if uses_optax(self.config):
            return self.config.minimizer
        start = self.model.space.centre.astype(working_dtype())
        return adam_with_gains(start * self.inverse_scales)

    @property
    def scales(self) -> np.ndarray:
        """(n,) of the variables; 0 for a fixed one."""
        lower, upper = self.model.space.home()
        return (upper - lower) / 2

    @property
    def inverse_scales(self) -> np.ndarray:
        """(n,) also 0 for a fixed variable."""
        return 2 * self.model.space.inverse_widths()

    @property
    def checked_points(self) -> int:
        """Evaluated in each generation: the members, and the knots once, or under noise twice."""
        return self.config.capacity + len(self.curve.nearest) * (2 if self.model.noisy else 1)

    def cost(self, is_first: bool) -> np.ndarray:
        """(2,) the evaluations of a generation, and those of them with gradients."""
        gradients = 0 if is_first else self.config.steps * self.curve.groups.shape[1]
        others = self.checked_points
        if self.model.sizes.equalities:
            gradients += len(self.curve.nearest)
            others += len(self.curve.nearest) * (1 + repair.STEPS)
        return np.array([gradients + others, gradients], np.int32)


def blank(setup: Setup) -> Training:
    """Zeros of the right shapes. Making them compiles nothing."""
    members, knots = setup.curve.basis.shape
    n, sizes = setup.model.space.size, setup.model.sizes
    points = filled((knots, n), 0)
    optimizer = jax.eval_shape(jax.vmap(setup.optimizer.init), points)
    return Training(
        knots=points,
        average=points,
        optimizer=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), optimizer),
        heat=filled(knots, 1),
        steps=filled((), 0, np.int32),
        values=filled((members, sizes.total), 0),
        duals=Duals(*[filled((knots, sizes.constraints), 0)] * len(Duals._fields)),
        units=filled(sizes.total, 1),
        first_units=filled(sizes.total, 1),
        noise=filled(sizes.total, 0),
        errors=filled(sizes.total, 0),
    )
