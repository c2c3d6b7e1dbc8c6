"""The gradient steps of a trained run. Each visits one group of members and moves their knots."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import PyTree, take
from mocsa_jax.core.training import goals
from mocsa_jax.core.training.state import Course, Training
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

TOLL = 0.015
AVERAGING_NOISY = 4
AVERAGING = 8  # The average covers about one in so many of the steps so far.
COOLING_STEPS = 1000  # After so many, the steps shrink as the root of their count.

Weigh = Callable[[Array, Array], Array]


def train(course: Course, args: PyTree, rng: RandomStreams, training: Training) -> Training:
    """One generation's steps."""

    def step(number: Array, training: Training) -> Training:
        key = rng.fold_in(number).bits("training", 2)
        return _step(course, Keyed(args, key) if course.model.noisy else args, training)

    return lax.fori_loop(0, course.config.steps, step, training)


def _step(course: Course, args: PyTree, training: Training) -> Training:
    curve = course.curve
    members = take(curve.groups, training.steps % len(curve.groups))
    basis = take(curve.basis, members)

    def weigh(member: Array, drawn: Array) -> Array:
        """(r,) a value with no noise counts at once, and any other as of earlier draws."""
        is_exact = (training.noise == 0) & jnp.isfinite(drawn)
        recent = jnp.where(is_exact, drawn, training.recent[member])
        return goals.weights(course, training, member, recent)

    def lane(member: Array, x: Array) -> tuple[Array, Array]:
        drawn, gradient = _gradient(course.model, args, x, lambda drawn: weigh(member, drawn))
        # The units change fast at first, and Adam would be slow to forget the larger gradients.
        size = (abs(weigh(member, drawn)) * training.first_units).sum()
        return drawn, (gradient + _slope_of_toll(course, x)) / size

    x = on_curve(course, basis, training.knots)
    drawn, gradients = course.model.over_lanes(lane, members, x)
    training = goals.after_visit(course, training, members, drawn)
    return _moved(course, training, take(curve.pulls, members).T @ jnp.where(jnp.isfinite(gradients), gradients, 0))


def _slope_of_toll(course: Course, x: Array) -> Array:
    """(n,) of TOLL * log(1 + d**2), where d is the root mean square of the scales from the start."""
    space = course.model.space
    if space.unbounded.sum() < 100:
        return jnp.zeros_like(x)
    per_scale = 2 * space.inverse_widths() * space.unbounded
    away = (x - space.centre.astype(x.dtype)) * per_scale
    return 2 * TOLL * away * per_scale / (max(int(space.unbounded.sum()), 1) + (away**2).sum())


def on_curve(course: Course, basis: Array, knots: Array) -> Array:
    """(k, n) the points with these shares (k, K) of the knots. Rounding must not pass a bound."""
    lower, upper = course.model.space.box()
    return jnp.clip(basis @ knots, lower[None], upper[None])


def _gradient(
    model: Model, args: PyTree, x: Array, weigh: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The values (r,) at x (n,), and the gradient (n,) of their sum under `weigh(values)`."""
    if not model.has_reverse_mode:
        values, jacobian = model.linearize(x, args)
        return values, weigh(values) @ jacobian
    values, pull_back = jax.vjp(lambda x: model.evaluate(x[None], args)[0], x)
    return values, pull_back(weigh(values))[0]


def _moved(course: Course, training: Training, gradients: Array) -> Training:
    """After the optimizer's step for the knots' `gradients` (K, n)."""
    space, scales = course.model.space, course.scales[None]
    in_scales = training.knots * (2 * space.inverse_widths())[None]
    changes, optimizer = jax.vmap(course.optimizer.update)(
        gradients * scales, training.optimizer, in_scales
    )
    count = (training.steps + 1).astype(changes.dtype)
    heat = training.heat / jnp.sqrt(1 + count / COOLING_STEPS)
    lower, upper = space.box()
    knots = jnp.clip(training.knots + heat[:, None] * changes * scales, lower[None], upper[None])
    average = training.average + (A := AVERAGING_NOISY if course.model.noisy else AVERAGING) / (count + A - 1) * (knots - training.average)
    return training._replace(
        knots=knots, average=average, optimizer=optimizer, steps=training.steps + 1
    )
