"""DTLZ8 and 9, and the constrained DTLZ problems of Jain and Deb (2014)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import dtlz, fronts
from mocsa_jax.problems.known import KnownProblem, TrueFront
from mocsa_jax.tools.arrays import AnyArray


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
        return dtlz.spherical(y, dtlz.bowl(z))

    front = TrueFront(fronts.sampled(draw, m))
    return dtlz.build("c2dtlz2", front, formula, (n_variables, m, 10), outside)


def c3dtlz4(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """The whole front lies on m curved constraints."""
    m = n_objectives

    def draw(count: int) -> np.ndarray:
        points = np.vstack([np.eye(m), fronts.on_sphere(count, m)])
        return points / np.sqrt(1 - 0.75 * (points**2).max(axis=1, keepdims=True))

    def formula(y: Array, z: Array) -> Array:
        return dtlz.spherical(y**100.0, dtlz.bowl(z))

    def inside(f: Array) -> Array:
        return 1 + 0.75 * f**2 - (f**2).sum()

    front = TrueFront(fronts.sampled(draw, m))
    return dtlz.build("c3dtlz4", front, formula, (n_variables, m, 5), inside)
