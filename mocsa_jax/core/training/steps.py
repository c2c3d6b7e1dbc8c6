"""The gradient steps of a trained run. Each visits one group of members and moves their knots."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax import control_flow
from mocsa_jax.arrays import PyTree, take
from mocsa_jax.core.training import constraints, goals, means
from mocsa_jax.core.training.state import Setup, Training
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

# The average covers about one in so many of the steps so far. Under noise a longer one pays.
AVERAGING = 8
NOISY_AVERAGING = 4
# After so many steps, they shrink as the root of their count. A network has far to go. Any other
# trained problem is noisy, and soon has little left to do but to average.
COOLING_STEPS = 30
NETWORK_COOLING_STEPS = 1000

# Far from its start, a network must gain for twice the distance about 1.4 times this share of the
# front's range. Learning the noise in a data set pays less, and learning its signal far more.
TOLL = 0.015
MOST_PUSH = 5.0  # Of the constraints, beside the objectives. Adam would remember more for long.


def train(setup: Setup, args: PyTree, rng: RandomStreams, training: Training) -> Training:
    """One generation's steps."""

    def step(number: Array, training: Training) -> Training:
        key = rng.fold_in(number).bits("training", 2)
        return _step(setup, Keyed(args, key) if setup.model.noisy else args, training)

    return control_flow.fori_loop(setup.config.steps, step, training)


def on_curve(setup: Setup, basis: Array | np.ndarray, knots: Array) -> Array:
    """(k, n) the points with these shares (k, K) of the knots. Rounding must not pass a bound."""
    lower, upper = setup.model.space.box()
    return jnp.clip(basis @ knots, lower[None], upper[None])


def weights(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(r,) of one member's values, which have just been `drawn` (r,)."""
    drawn = jnp.where(jnp.isfinite(drawn), drawn, take(training.values, member))
    of_objectives = goals.weights(setup, training, member, drawn)
    return jnp.concatenate([of_objectives, constraints.weights(setup, training, member, drawn)])


def _step(setup: Setup, args: PyTree, training: Training) -> Training:
    curve = setup.curve
    members = take(jnp.asarray(curve.groups), training.steps % len(curve.groups))
    x = on_curve(setup, take(curve.basis, members), training.knots)
    descent = functools.partial(_gradient_of_goal, setup, args, training)
    drawn, gradients = setup.model.over_lanes(descent, members, x)

    drawn = jnp.where(jnp.isfinite(drawn), drawn, take(training.values, members))
    training = training._replace(
        values=means.with_draws(setup, training, members, drawn),
        duals=constraints.after_step(setup, training, members, drawn),
    )
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    return _moved(setup, training, take(curve.pulls, members).T @ gradients)


def _gradient_of_goal(
    setup: Setup, args: PyTree, training: Training, member: Array, x: Array
) -> tuple[Array, Array]:
    """The values (r,) of a member at x (n,), and the gradient (n,) of its goal."""
    weigh = functools.partial(weights, setup, training, member)
    drawn, gradient = _weighted_gradient(setup.model, args, x, weigh)
    if setup.model.space.is_network:
        gradient += _gradient_of_toll(setup, x)
    m, pushes = setup.model.sizes.objectives, abs(weigh(drawn)) * training.first_units
    overload = jnp.maximum(pushes.sum() / (MOST_PUSH * pushes[:m].sum()), 1)
    # The ranges grow fast at first, and Adam would be slow to forget the larger gradients.
    growth = (training.units / training.first_units)[:m].max()
    return drawn, gradient * growth / overload


def _weighted_gradient(
    model: Model, args: PyTree, x: Array, weigh: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The values (r,) at x (n,), and the gradient (n,) of their sum under `weigh(values)`."""
    if not model.has_reverse_mode:
        values, jacobian = model.linearize(x, args)
        return values, weigh(values) @ jacobian
    values, pull_back = jax.vjp(lambda x: model.evaluate(x[None], args)[0], x)
    return values, pull_back(weigh(values))[0]


def _gradient_of_toll(setup: Setup, x: Array) -> Array:
    """(n,) of TOLL * log(1 + d**2), where d is the root mean square distance from the start."""
    space = setup.model.space
    per_scale = setup.inverse_scales * space.unbounded
    away = (x - space.centre.astype(x.dtype)) * per_scale
    return 2 * TOLL * away * per_scale / (int(space.unbounded.sum()) + (away**2).sum())


def _moved(setup: Setup, training: Training, gradients: Array) -> Training:
    """After the optimizer's step for the knots' `gradients` (K, n)."""
    model, scales = setup.model, setup.scales[None]
    changes, optimizer = jax.vmap(setup.optimizer.update)(
        gradients * scales, training.optimizer, training.knots * setup.inverse_scales[None]
    )
    steps = training.steps + 1
    count = steps.astype(changes.dtype)
    cooling_steps = NETWORK_COOLING_STEPS if model.space.is_network else COOLING_STEPS
    heat = training.heat / jnp.sqrt(1 + count / cooling_steps)
    lower, upper = model.space.box()
    knots = jnp.clip(training.knots + heat[:, None] * changes * scales, lower[None], upper[None])

    windows = NOISY_AVERAGING if model.noisy else AVERAGING
    average = training.average + windows / (count + windows - 1) * (knots - training.average)
    return training._replace(knots=knots, average=average, optimizer=optimizer, steps=steps)
