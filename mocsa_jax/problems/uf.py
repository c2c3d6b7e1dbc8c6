"""UF1 to UF10 of Zhang and others, from the CEC 2009 competition.

Each objective is a point of the front plus a charge on how far its share of the variables lie from
their optimal values, which depend on the first one or two.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.fronts import KnownProblem, TrueFront
from mocsa_jax.tools.arrays import AnyArray

# Misses (k,) and the numbers (k,) of their variables, counted from 1, to a charge for each.
Charge = Callable[[Array, np.ndarray], Array]


def _uf(
    name: str,
    n: int,
    front: TrueFront,
    position: Callable[[Array], list[Array]],
    optimum: Callable[[Array, np.ndarray], Array],
    charge: Charge,
    bounds: tuple[int, int] = (-1, 1),
    m: int = 2,
) -> KnownProblem:
    if n < 2 * m - 1:
        raise ValueError(f"n_variables of {name} must be at least {2 * m - 1}, got {n}")
    j = np.arange(float(m), n + 1)

    def objectives(x: Array) -> Array:
        miss, shares = x[m - 1 :] - optimum(x, j), [slice((i + 1) % m, None, m) for i in range(m)]
        pairs = zip(position(x), shares, strict=True)
        return jnp.stack([place + 2 * charge(miss[own], j[own]) for place, own in pairs])

    lower, upper = ([end] * (m - 1) + [bounds[end]] * len(j) for end in (0, 1))
    return KnownProblem(name, front, objectives, lower, upper)


def _squares(miss: Array, j: np.ndarray) -> Array:
    return (miss**2).mean()


def _rippled(miss: Array, j: np.ndarray) -> Array:
    return (4 * (miss**2).sum() - 2 * jnp.cos(20 * np.pi * miss / np.sqrt(j)).prod() + 2) / len(j)


def _wells(per_unit: int) -> Charge:
    return lambda miss, j: (per_unit * miss**2 - jnp.cos(2 * per_unit * np.pi * miss) + 1).mean()


def _sine(x: Array, j: np.ndarray) -> Array:
    return jnp.sin(np.pi * (6 * x[0] + j / len(x)))


def _sheet(x: Array, j: np.ndarray) -> Array:
    return 2 * x[1] * jnp.sin(np.pi * (2 * x[0] + j / len(x)))


def _convex(x: Array) -> list[Array]:
    return [x[0], 1 - jnp.sqrt(x[0])]


def _sphere(x: Array) -> list[Array]:
    cos, sin = jnp.cos(x[:2] * np.pi / 2), jnp.sin(x[:2] * np.pi / 2)
    return [cos[0] * cos[1], cos[0] * sin[1], sin[0]]


def _line(bump: Callable[[Array], Array]) -> Callable[[Array], list[Array]]:
    return lambda x: [x[0] + bump(x[0]), 1 - x[0] + bump(x[0])]


def _points_of_line(first: Callable[[], np.ndarray]) -> TrueFront:
    return fronts.filtered(lambda: np.column_stack([first(), 1 - first()]))


_CONVEX = fronts.curve(lambda f1: 1 - np.sqrt(f1))


def uf1(n_variables: int = 30) -> KnownProblem:
    """The optimal set winds like a sine."""
    return _uf("uf1", n_variables, _CONVEX, _convex, _sine, _squares)


def uf2(n_variables: int = 30) -> KnownProblem:
    """The optimal set is a rippled spiral."""

    def optimum(x: Array, j: np.ndarray) -> Array:
        angle = np.pi * (6 * x[0] + j / n_variables)
        radius = 0.3 * x[0] ** 2 * jnp.cos(4 * angle) + 0.6 * x[0]
        return radius * jnp.where(j % 2 == 1, jnp.cos(angle), jnp.sin(angle))

    return _uf("uf2", n_variables, _CONVEX, _convex, optimum, _squares)


def uf3(n_variables: int = 30) -> KnownProblem:
    """Powers of the first variable, among local fronts."""

    def optimum(x: Array, j: np.ndarray) -> Array:
        return x[0] ** (0.5 + 1.5 * (j - 2) / (n_variables - 2))

    return _uf("uf3", n_variables, _CONVEX, _convex, optimum, _rippled, (0, 1))


def uf4(n_variables: int = 30) -> KnownProblem:
    """A hollow front in a narrow groove, with slopes that lead away."""

    def charge(miss: Array, j: np.ndarray) -> Array:
        return (abs(miss) / (1 + jnp.exp(2 * abs(miss)))).mean()

    front = fronts.curve(lambda f1: 1 - f1**2)
    return _uf("uf4", n_variables, front, lambda x: [x[0], 1 - x[0] ** 2], _sine, charge, (-2, 2))


def uf5(n_variables: int = 30) -> KnownProblem:
    """21 separate points, among local fronts."""
    position = _line(lambda t: 0.15 * abs(jnp.sin(20 * np.pi * t)))
    front = _points_of_line(lambda: np.linspace(0, 1, 21))
    return _uf("uf5", n_variables, front, position, _sine, _wells(2))


def uf6(n_variables: int = 30) -> KnownProblem:
    """One point and two pieces, among local fronts."""
    position = _line(lambda t: jnp.maximum(0, 0.7 * jnp.sin(4 * np.pi * t)))
    pieces = [(0.25, 0.5), (0.75, 1)]
    front = _points_of_line(lambda: np.append(0, fronts.across(pieces, np.linspace(0, 1, 20_001))))
    return _uf("uf6", n_variables, front, position, _sine, _rippled)


def uf7(n_variables: int = 30) -> KnownProblem:
    """A straight front, most of which comes from a sliver of the box."""

    def position(x: Array) -> list[Array]:
        return [x[0] ** 0.2, 1 - x[0] ** 0.2]

    return _uf("uf7", n_variables, fronts.curve(lambda f1: 1 - f1), position, _sine, _squares)


def uf8(n_variables: int = 30) -> KnownProblem:
    """A sphere, from a twisted sheet."""
    return _uf("uf8", n_variables, fronts.sphere(3), _sphere, _sheet, _squares, (-2, 2), 3)


def uf9(n_variables: int = 30) -> KnownProblem:
    """Two wedges of a plane, from a twisted sheet."""

    def position(x: AnyArray) -> list[AnyArray]:
        bump = (1.1 * (1 - 4 * (2 * x[0] - 1) ** 2)).clip(0) / 2
        return [(bump + x[0]) * x[1], (bump + 1 - x[0]) * x[1], 1 - x[1]]

    def wedges(t: np.ndarray) -> np.ndarray:
        first = fronts.across([(0, 0.25), (0.75, 1)], t[:, 0])
        return np.column_stack(position(np.stack([first, t[:, 1]])))

    front = fronts.parametric(wedges, 2)
    return _uf("uf9", n_variables, front, position, _sheet, _squares, (-2, 2), 3)


def uf10(n_variables: int = 30) -> KnownProblem:
    """UF8 among local fronts."""
    return _uf("uf10", n_variables, fronts.sphere(3), _sphere, _sheet, _wells(4), (-2, 2), 3)
