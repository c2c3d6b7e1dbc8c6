"""The problems of Deb, Thiele, Laumanns and Zitzler (2002), for any number of objectives.

The first m - 1 variables, y, set the position on the front; the others, z, the distance to it.
"""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.known import KnownProblem, TrueFront
from mocsa_jax.tools.arrays import AnyArray

_DTLZ7_PIECES = ((0.0, 0.2514118360), (0.6316265307, 0.8594008566))


def nested_products(along: AnyArray, across: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    """(m,) from two (m - 1,): all of `along` multiplied, then ever fewer times one `across`."""
    product: AnyArray | float = 1.0
    outputs: list[AnyArray] = []
    for index in range(len(along)):
        outputs.append(product * across[index])
        product = product * along[index]
    return xp.stack([product, *outputs[::-1]])


def spherical(y: Array, g: Array) -> Array:
    # cos(pi / 2) is negative in float32, which would reward a large g at the edge of the front.
    return (1 + g) * nested_products(jnp.sin((1 - y) * jnp.pi / 2), jnp.sin(y * jnp.pi / 2))


def bowl(z: Array) -> Array:
    return ((z - 0.5) ** 2).sum()


def _rugged(z: Array) -> Array:
    return 100 * ((z - 0.5) ** 2 + 1 - jnp.cos(20 * jnp.pi * (z - 0.5))).sum()


def _degenerate(y: Array, g: Array) -> Array:
    return spherical(jnp.concatenate([y[:1], (1 + 2 * g * y[1:]) / (2 * (1 + g))]), g)


def _arc(m: int) -> TrueFront | None:
    """The front of DTLZ5 and 6. Above three objectives it is more than this curve."""

    def surface(t: np.ndarray) -> np.ndarray:
        angles = np.vstack([t.T * np.pi / 2, np.full((m - 2, len(t)), np.pi / 4)])
        return nested_products(np.cos(angles), np.sin(angles), np).T

    return fronts.parametric(surface, 1) if m <= 3 else None


def build(
    name: str,
    front: TrueFront | None,
    formula: Callable[[Array, Array], Array],
    sizes: tuple[int | None, int, int],
    constraints: Callable[[Array], Array] | None = None,
) -> KnownProblem:
    """`formula(y, z)` on the unit box; `sizes` is (n or None, m, the default length of z)."""
    n, m, k = sizes
    n = m - 1 + k if n is None else n
    if n < m:
        raise ValueError(f"n_variables of {name} must be at least n_objectives ({m}), got {n}")

    def objectives(x: Array) -> Array:
        return formula(x[: m - 1], x[m - 1 :])

    inequalities = None if constraints is None else lambda x: constraints(objectives(x))
    return KnownProblem(name, front, objectives, 0, np.ones(n), inequalities=inequalities)


def dtlz1(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Flat front behind many local ones."""

    def formula(y: Array, z: Array) -> Array:
        return (1 + _rugged(z)) / 2 * nested_products(y, 1 - y)

    return build(
        "dtlz1", fronts.simplex(n_objectives, 0.5), formula, (n_variables, n_objectives, 5)
    )


def dtlz2(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Spherical front."""
    front, sizes = fronts.sphere(n_objectives), (n_variables, n_objectives, 10)
    return build("dtlz2", front, lambda y, z: spherical(y, bowl(z)), sizes)


def dtlz3(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Spherical front behind many local ones."""
    front, sizes = fronts.sphere(n_objectives), (n_variables, n_objectives, 10)
    return build("dtlz3", front, lambda y, z: spherical(y, _rugged(z)), sizes)


def dtlz4(
    n_variables: int | None = None, n_objectives: int = 3, exponent: float = 100.0
) -> KnownProblem:
    """Spherical front, unevenly reached."""
    front, sizes = fronts.sphere(n_objectives), (n_variables, n_objectives, 10)
    return build("dtlz4", front, lambda y, z: spherical(y**exponent, bowl(z)), sizes)


def dtlz5(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """A front that is only a curve."""
    sizes = (n_variables, n_objectives, 10)
    return build("dtlz5", _arc(n_objectives), lambda y, z: _degenerate(y, bowl(z)), sizes)


def dtlz6(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """A curve, with infinite gradients on it."""
    sizes = (n_variables, n_objectives, 10)
    return build("dtlz6", _arc(n_objectives), lambda y, z: _degenerate(y, (z**0.1).sum()), sizes)


def dtlz7(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Front in 2^(m - 1) pieces."""

    def formula(y: AnyArray, z: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        dips = (y * (1 + xp.sin(3 * xp.pi * y))).sum(axis=0, keepdims=True)
        return xp.concatenate([y, (2 + 9 * z.mean()) * n_objectives - dips])

    def surface(t: np.ndarray) -> np.ndarray:
        return formula(fronts.across(_DTLZ7_PIECES, t).T, np.zeros(1), np).T

    front = fronts.parametric(surface, n_objectives - 1)
    return build("dtlz7", front, formula, (n_variables, n_objectives, 20))
