"""Three problems of the Walking Fish Group (Huband, Hingston, Barone and While, 2006)."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.dtlz import nested_products
from mocsa_jax.problems.fronts import KnownProblem, TrueFront
from mocsa_jax.tools.arrays import AnyArray

_OPTIMUM = 0.35


def _shift_linear(y: Array) -> Array:
    return abs(y - _OPTIMUM) / jnp.where(y <= _OPTIMUM, _OPTIMUM, 1 - _OPTIMUM)


def _shift_multimodal(y: Array, minima: float, hill: float) -> Array:
    half = _shift_linear(y) / 2
    waves = jnp.cos((4 * minima + 2) * jnp.pi * (0.5 - half))
    return (1 + waves + 4 * hill * half**2) / (hill + 2)


def _shift_deceptive(y: Array, aperture: float = 0.001, decoy: float = 0.05) -> Array:
    corners = [0, _OPTIMUM - aperture, _OPTIMUM, _OPTIMUM + aperture, 1]
    return jnp.interp(y, jnp.array(corners), jnp.array([decoy, 1, 0, 1, decoy]))


def _bias_flat(y: Array, level: float = 0.8, start: float = 0.75, stop: float = 0.85) -> Array:
    return level * jnp.minimum(y / start, 1) + (1 - level) * jnp.maximum(y - stop, 0) / (1 - stop)


def _bias_by_later(y: Array) -> Array:
    """Raise each variable but the last to a power set by the mean of those after it."""
    later = jnp.cumsum(y[::-1])[-2::-1] / jnp.arange(len(y) - 1, 0, -1, dtype=y.dtype)
    power = jnp.where(later <= 0.5, 0.02 + 1.96 * later, 1 + 98 * (later - 0.5))
    return jnp.append(y[:-1] ** power, y[-1])


def _non_separable(y: Array) -> Array:
    half = -(-len(y) // 2)
    return (y.sum() + abs(y[:, None] - y[None]).sum()) / (half * (1 + 2 * len(y) - 2 * half))


def _groups(y: AnyArray, k: int, m: int) -> list[AnyArray]:
    """The m - 1 groups of position variables, then the distance variables."""
    return [*y[:k].reshape(m - 1, -1), y[k:]]


def _concave(t: Array) -> Array:
    return nested_products(jnp.sin(t * jnp.pi / 2), jnp.cos(t * jnp.pi / 2))


def _convex_mixed(t: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    convex = nested_products(1 - xp.cos(t * xp.pi / 2), 1 - xp.sin(t * xp.pi / 2), xp)
    mixed = 1 - t[:1] + xp.sin(10 * xp.pi * t[:1]) / (10 * xp.pi)
    return xp.concatenate([convex[:-1], mixed])


def _scales(count: int) -> np.ndarray:
    return 2.0 * np.arange(1, count + 1)


def _ellipsoid(m: int) -> TrueFront:
    return TrueFront(lambda count: fronts.sphere(m).sample(count) * _scales(m))


def _build(
    name: str,
    front: TrueFront,
    transform: Callable[[Array, int], list[Array]],
    shape: Callable[[Array], Array],
    n: int | None,
    m: int,
) -> KnownProblem:
    k = max(4, 2 * (m - 1))
    n = k + 20 if n is None else n
    if n <= k:
        raise ValueError(f"n_variables of {name} must be above {k} for {m} objectives, got {n}")

    def objectives(x: Array) -> Array:
        t = jnp.stack(transform(x / _scales(n), k))
        return t[-1] + _scales(m) * shape(t[:-1])

    return KnownProblem(name, front, objectives, 0, _scales(n))


def wfg1(n_variables: int | None = None, n_objectives: int = 2) -> KnownProblem:
    """Flat regions and a strong bias."""
    m = n_objectives

    def transform(y: Array, k: int) -> list[Array]:
        y = jnp.concatenate([y[:k], _bias_flat(_shift_linear(y[k:]))]) ** 0.02
        pairs = zip(_groups(y, k, m), _groups(_scales(len(y)), k, m), strict=True)
        return [(group * weights).sum() / weights.sum() for group, weights in pairs]

    front = fronts.parametric(lambda t: _convex_mixed(t.T, np).T * _scales(m), m - 1)
    return _build("wfg1", front, transform, _convex_mixed, n_variables, m)


def wfg4(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Many local minima in every variable."""

    def transform(y: Array, k: int) -> list[Array]:
        return [group.mean() for group in _groups(_shift_multimodal(y, 30, 10), k, n_objectives)]

    return _build("wfg4", _ellipsoid(n_objectives), transform, _concave, n_variables, n_objectives)


def wfg9(n_variables: int | None = None, n_objectives: int = 3) -> KnownProblem:
    """Deceptive, with every variable coupled to those after it."""

    def transform(y: Array, k: int) -> list[Array]:
        y = _bias_by_later(y)
        y = jnp.concatenate([_shift_deceptive(y[:k]), _shift_multimodal(y[k:], 30, 95)])
        return [_non_separable(group) for group in _groups(y, k, n_objectives)]

    return _build("wfg9", _ellipsoid(n_objectives), transform, _concave, n_variables, n_objectives)
