"""Where a curve begins: at the best points of the first bank."""

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.core.dominance import normalization_of
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.training.checking import Checked
from mocsa_jax.core.training.goals import LEAST_WEIGHT
from mocsa_jax.core.training.state import Setup, Training


def first_training(
    setup: Setup, blank: Training, first: Solutions, is_given: Array, checked: Checked
) -> Training:
    """From the `first` bank, of which the rows `is_given` (N,) are start points."""
    rows = _best_for_each_knot(setup, first, is_given)
    knots, values = take((first.x, checked.members), rows)
    units = _deviations(checked.members)
    return blank._replace(
        knots=knots,
        average=knots,
        optimizer=jax.vmap(setup.optimizer.init)(knots * setup.inverse_scales[None]),
        values=setup.curve.basis @ values,
        duals=blank.duals._replace(levels=values[:, setup.model.sizes.objectives :]),
        units=units,
        first_units=units,
        noise=jnp.sqrt(checked.variance(units)),
    )


def _best_for_each_knot(setup: Setup, first: Solutions, is_given: Array) -> Array:
    """(K,) rows. A random point is taken only if no start point has finite values."""
    has_start_point = (is_given & first.present).any()
    first = first.only(is_given | ~has_start_point)
    normalization = normalization_of(first, first.present)
    scaled = (first.f - normalization.ideal[None]) / normalization.spread[None]
    shares = setup.curve.positions[setup.curve.nearest] + LEAST_WEIGHT
    shortfalls = (shares[:, None] * scaled[None]).max(axis=2)
    violates_least = first.penalty == first.penalty.min()
    return jnp.where(violates_least[None], shortfalls, jnp.inf).argmin(axis=1)


def _deviations(values: Array) -> Array:
    """(r,) the mean deviations of the finite values (k, r); 1 where there is none."""
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    deviations = jnp.nanmean(abs(finite - jnp.nanmean(finite, axis=0, keepdims=True)), axis=0)
    return jnp.where(deviations > 0, deviations, 1)
