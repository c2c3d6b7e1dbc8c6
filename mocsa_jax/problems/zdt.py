"""The real-valued problems of Zitzler, Deb and Thiele (2000)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.fronts import KnownProblem

_ZDT3_PIECES = (
    (0.0, 0.0830015349),
    (0.1822287280, 0.2577623634),
    (0.4093136748, 0.4538821041),
    (0.6183967944, 0.6525117038),
    (0.8233317983, 0.8518328654),
)
_ZDT6_LEAST_F1 = 0.2807753188


def _linear_g(z: Array) -> Array:
    return 1 + 9 * z.mean()


def _convex(f1: Array, g: Array) -> Array:
    return 1 - jnp.sqrt(f1 / g)


def _concave(f1: Array, g: Array) -> Array:
    return 1 - (f1 / g) ** 2


def _objectives(f1: Array, g: Array, h: Callable[[Array, Array], Array]) -> Array:
    return jnp.stack([f1, g * h(f1, g)])


def zdt1(n_variables: int = 30) -> KnownProblem:
    """Convex front."""

    def objectives(x: Array) -> Array:
        return _objectives(x[0], _linear_g(x[1:]), _convex)

    front = fronts.curve(lambda f1: 1 - np.sqrt(f1))
    return KnownProblem("zdt1", front, objectives, 0, np.ones(n_variables))


def zdt2(n_variables: int = 30) -> KnownProblem:
    """Concave front."""

    def objectives(x: Array) -> Array:
        return _objectives(x[0], _linear_g(x[1:]), _concave)

    front = fronts.curve(lambda f1: 1 - f1**2)
    return KnownProblem("zdt2", front, objectives, 0, np.ones(n_variables))


def zdt3(n_variables: int = 30) -> KnownProblem:
    """Front in five pieces."""

    def wavy(f1: Array, g: Array) -> Array:
        return _convex(f1, g) - f1 / g * jnp.sin(10 * jnp.pi * f1)

    def objectives(x: Array) -> Array:
        return _objectives(x[0], _linear_g(x[1:]), wavy)

    front = fronts.curve(lambda f1: 1 - np.sqrt(f1) - f1 * np.sin(10 * np.pi * f1), _ZDT3_PIECES)
    return KnownProblem("zdt3", front, objectives, 0, np.ones(n_variables))


def zdt4(n_variables: int = 10) -> KnownProblem:
    """Convex front behind many local ones."""

    def objectives(x: Array) -> Array:
        z = x[1:]
        return _objectives(x[0], 1 + (z**2 + 10 - 10 * jnp.cos(4 * jnp.pi * z)).sum(), _convex)

    front = fronts.curve(lambda f1: 1 - np.sqrt(f1))
    rest = n_variables - 1
    return KnownProblem("zdt4", front, objectives, [0] + [-5] * rest, [1] + [5] * rest)


def zdt6(n_variables: int = 10) -> KnownProblem:
    """Concave front, unevenly reached."""

    def objectives(x: Array) -> Array:
        f1 = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
        return _objectives(f1, 1 + 9 * x[1:].mean() ** 0.25, _concave)

    front = fronts.curve(lambda f1: 1 - f1**2, [(_ZDT6_LEAST_F1, 1)])
    return KnownProblem("zdt6", front, objectives, 0, np.ones(n_variables))
