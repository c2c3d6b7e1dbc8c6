"""Problems with a parameter, whose least weighted sum is known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import mocsa_jax as mocsa


class MovingFront(NamedTuple):
    """`least(weights, args)` is the least weighted sum, for weights (m,) of sum 1."""

    problem: mocsa.Problem
    least: Callable[[Array, Array], Array]


def _bowls(centres: np.ndarray) -> MovingFront:
    """Squared distances to several centres, of which the first is the parameter."""

    def all_centres(first: Array) -> Array:
        return jnp.vstack([first, centres[1:]])

    def least(weights: Array, first: Array) -> Array:
        points = all_centres(first)
        return weights @ ((points - weights @ points) ** 2).sum(axis=1)

    def objectives(x: Array, first: Array) -> Array:
        return ((x - all_centres(first)) ** 2).sum(axis=1)

    box = [3] * centres.shape[1]
    return MovingFront(mocsa.Problem(objectives, -3, box, args=centres[0]), least)


def two_bowls() -> MovingFront:
    return _bowls(np.array([[1.0, 0.5, 1.0, 2.0], [-1.0, -1.0, 0.0, 0.5]]))


def three_bowls() -> MovingFront:
    return _bowls(np.array([[1.0, 0.0, 0.5, 0.0], [-1.0, 1.0, 0.0, 0.5], [0.0, -1.5, -0.5, 1.0]]))


def valleys() -> MovingFront:
    """Two quadratics of condition 100 whose axes differ, with one's centre as the parameter."""
    curvatures = np.geomspace(1, 100, 6)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    first, second = turn @ np.diag(curvatures) @ turn.T, np.diag(curvatures[::-1])

    def objectives(x: Array, centre: Array) -> Array:
        return jnp.stack([(x - centre) @ first @ (x - centre), (x + 1) @ second @ (x + 1)])

    def least(weights: Array, centre: Array) -> Array:
        pull = weights[0] * first @ centre - weights[1] * second.sum(axis=1)
        best = jnp.linalg.solve(weights[0] * first + weights[1] * second, pull)
        return weights @ objectives(best, centre)

    return MovingFront(mocsa.Problem(objectives, -4, [4] * 6, args=np.linspace(0.5, 1, 6)), least)


def zdt1() -> MovingFront:
    """The least g is the parameter. Nine bounds are active, and one end has an infinite slope."""

    def objectives(x: Array, floor: Array) -> list[Array]:
        g = floor + x[1:].sum()
        return [x[0], g * (1 - jnp.sqrt(x[0] / g))]

    def least(weights: Array, floor: Array) -> Array:
        root = jnp.minimum(weights[1] * jnp.sqrt(floor) / jnp.maximum(2 * weights[0], 1e-9), 1)
        return weights[0] * root**2 + weights[1] * (floor - jnp.sqrt(floor) * root)

    return MovingFront(mocsa.Problem(objectives, 0, [1] * 10, args=1.5), least)


def _ellipsoid(axes: list[float]) -> MovingFront:
    """The coordinates, within an ellipsoid whose half axes are the parameters."""
    problem = mocsa.Problem(
        lambda x, axes: x,
        -4,
        [4] * len(axes),
        inequalities=lambda x, axes: ((x / axes) ** 2).sum() - 1,
        args=np.array(axes),
    )
    return MovingFront(problem, lambda weights, axes: -jnp.sqrt(((weights * axes) ** 2).sum()))


def ellipse() -> MovingFront:
    return _ellipsoid([1.0, 2.0])


def ellipsoid() -> MovingFront:
    return _ellipsoid([1.0, 2.0, 1.5])


def dispatch() -> MovingFront:
    """The cost and the emissions of five generators, which together must meet the demand."""
    rates = np.array([[1.0, 2.0, 3.0, 5.0, 4.0], [6.0, 3.0, 2.5, 1.0, 2.0]])
    problem = mocsa.Problem(
        lambda power, demand: rates @ power**2,
        0,
        [10] * 5,
        equalities=lambda power, demand: power.sum() - demand,
        args=8.0,
    )
    return MovingFront(problem, lambda weights, demand: demand**2 / (1 / (weights @ rates)).sum())


def capped_bowls() -> MovingFront:
    """A limit that holds back only a part of the front."""

    def least(weights: Array, cap: Array) -> Array:
        free = weights[0] - weights[1]
        return 3 * (1 - free**2) + jnp.maximum(free - cap, 0) ** 2

    problem = mocsa.Problem(
        lambda x, cap: [((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()],
        -3,
        [3] * 3,
        inequalities=lambda x, cap: x[0] - cap,
        args=-0.5,
    )
    return MovingFront(problem, least)


def bar() -> MovingFront:
    """The mass and stretch of a bar of one of three materials, under a load and a stress limit."""
    materials = np.array([[7.8, 21.0, 4.0], [2.7, 5.0, 2.5], [4.5, 11.0, 3.0]])

    def scores(area: Array, material: Array, load: Array) -> Array:
        density, stiffness, _ = material.T
        return jnp.stack([density * area, 100 * load / (stiffness * area)])

    def least(weights: Array, load: Array) -> Array:
        density, stiffness, strength = materials.T
        ratio = (weights[1] + 1e-12) / (weights[0] + 1e-12)
        area = jnp.clip(jnp.sqrt(ratio * 100 * load / (stiffness * density)), load / strength, 3)
        return (weights @ scores(area, materials, load)).min()

    problem = mocsa.Problem(
        lambda x, load: scores(x["area"], x["material"], load),
        variables={"area": mocsa.Real(0.1, 3), "material": mocsa.Choice(materials)},
        inequalities=lambda x, load: load / x["area"] - x["material"][2],
        args=2.0,
    )
    return MovingFront(problem, least)


ALL = [two_bowls, valleys, zdt1, ellipse, dispatch, capped_bowls, bar, three_bowls, ellipsoid]
