"""The problems of Deb, Thiele, Laumanns and Zitzler (2002), for any number of objectives.

The first m - 1 variables, y, set the position on the front; the others, z, the distance to it.
"""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.fronts import KnownProblem, TrueFront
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


# --- DTLZ8 and 9, and the constrained DTLZ problems of Jain and Deb (2014).


def _blocks(name: str, n_variables: int | None, m: int) -> np.ndarray:
    """The upper bounds of a problem with one equal block of variables for each objective."""
    n = 10 * m if n_variables is None else n_variables
    if n % m:
        raise ValueError(f"n_variables of {name} must be a multiple of n_objectives ({m}), got {n}")
    return np.ones(n)


def dtlz8(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Constraints cut the front: a line joined to a plane."""
    if n_objectives < 3:
        raise ValueError(f"n_objectives of dtlz8 must be at least 3, got {n_objectives}")
    first, second = np.triu_indices(n_objectives - 1, 1)

    def objectives(x: Array) -> Array:
        return x.reshape(n_objectives, -1).mean(axis=1)

    def inequalities(x: Array) -> Array:
        f = objectives(x)
        return jnp.append(1 - f[-1] - 4 * f[:-1], 1 - 2 * f[-1] - (f[first] + f[second]).min())

    def draw(count: int) -> np.ndarray:
        t = np.linspace(0, 1 / 6, count // 10 + 2)
        corners = np.array([[1 / 6, 1 / 6, 1 / 3], [1 / 4, 3 / 4, 0], [3 / 4, 1 / 4, 0]])
        return np.vstack([np.stack([t, t, 1 - 4 * t], 1), fronts.on_simplex(count, 3) @ corners])

    front = TrueFront(fronts.sampled(draw, 3)) if n_objectives == 3 else None
    upper = _blocks("dtlz8", n_variables, n_objectives)
    return KnownProblem("dtlz8", front, objectives, 0, upper, inequalities=inequalities)


def dtlz9(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Constraints cut the front: a curve, very sparsely reached."""

    def objectives(x: Array) -> Array:
        return (x**0.1).reshape(n_objectives, -1).sum(axis=1)

    def inequalities(x: Array) -> Array:
        f = objectives(x)
        return 1 - f[-1] ** 2 - f[:-1] ** 2

    def surface(t: np.ndarray) -> np.ndarray:
        return np.hstack([np.cos(t * np.pi / 2)] * (n_objectives - 1) + [np.sin(t * np.pi / 2)])

    front, upper = fronts.parametric(surface, 1), _blocks("dtlz9", n_variables, n_objectives)
    return KnownProblem("dtlz9", front, objectives, 0, upper, inequalities=inequalities)


def c2dtlz2(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Only m + 1 patches of the sphere are feasible."""
    m = n_objectives
    radius = {2: 0.2, 3: 0.4}.get(m, 0.5)
    centres = np.vstack([np.eye(m), np.full(m, m**-0.5)])

    def outside(f: AnyArray) -> AnyArray:
        return ((f[..., None, :] - centres) ** 2).sum(axis=-1).min(axis=-1) - radius**2

    def draw(count: int) -> np.ndarray:
        points = np.vstack([centres, fronts.on_sphere(2 * count, m)])
        return points[outside(points) <= 0]

    def formula(y: Array, z: Array) -> Array:
        return spherical(y, bowl(z))

    front = TrueFront(fronts.sampled(draw, m))
    return build("c2dtlz2", front, formula, (n_variables, m, 10), outside)


def c3dtlz4(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """The whole front lies on m curved constraints."""
    m = n_objectives

    def draw(count: int) -> np.ndarray:
        points = np.vstack([np.eye(m), fronts.on_sphere(count, m)])
        return points / np.sqrt(1 - 0.75 * (points**2).max(axis=1, keepdims=True))

    def formula(y: Array, z: Array) -> Array:
        return spherical(y**100.0, bowl(z))

    def inside(f: Array) -> Array:
        return 1 + 0.75 * f**2 - (f**2).sum()

    front = TrueFront(fronts.sampled(draw, m))
    return build("c3dtlz4", front, formula, (n_variables, m, 5), inside)
