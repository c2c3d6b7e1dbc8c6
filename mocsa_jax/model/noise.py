"""A noisy problem's keys and expected values. A *draw* is one call of its functions with a key."""

import functools
from typing import TYPE_CHECKING, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, PyTree, filled
from mocsa_jax.tools.randomness import RandomStreams

if TYPE_CHECKING:
    from mocsa_jax.model.evaluation import Model
    from mocsa_jax.model.goals import Limits

# A search aims this many standard errors inside a limit, so that it truly holds 98 times in 100.
SAFETY = 2.0
ANY_KEY = filled(2, 0, np.uint32)  # For tracing.


class Keyed(NamedTuple):
    """What a noisy problem's functions get in place of its `args`.

    Attributes:
        keys: (2,) uint32 for one draw, or (S, 2) for the average over a *sample* of S draws.
    """

    args: PyTree
    keys: Array


def as_jax_key(words: Array) -> Array:
    """The key (2,) as `jax.random` takes it, whichever generator is the user's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def sample_mean(draws: Array) -> Array:
    """(j,) of draws (S, j). Where they agree, it is their very value."""
    return draws[0] + _from_first(draws).mean(axis=0)


def cautious_mean(draws: Array) -> Array:
    """(j,) an upper bound on the expected values, from draws (S, j)."""
    variance = _from_first(draws).var(axis=0) / max(len(draws) - 1, 1)
    varies = variance > 0  # The root has no derivative at 0.
    standard_error = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)
    return sample_mean(draws) + SAFETY * standard_error


def _from_first(draws: Array) -> Array:
    """An infinite value that repeats differs by nothing."""
    return jnp.where(jnp.isinf(draws) & (draws == draws[:1]), 0, draws - draws[:1])


# --- The expected values of a noisy problem, estimated from many draws.

CLEARLY = 3  # Standard errors, beyond which a constraint counts as broken.
REPORT_SHARE = 0.15  # Of a run's evaluations. It costs the search little, as errors go by the root.
FEWEST_REPORT_DRAWS = 2  # For a standard error at all.
ENOUGH_DRAWS = 16  # For each point of a front, at least. With fewer, an error is itself unsure.


class Estimate(NamedTuple, Generic[AnyArray]):
    """Of k points: (k, r) arrays in the user's own signs, and the mean extras by name."""

    mean: AnyArray
    standard_error: AnyArray
    extras: dict[str, AnyArray]


class Draw(NamedTuple):
    """Of k points: the values (k, r) in the user's own signs, and the extras as floats."""

    values: Array
    extras: dict[str, Array]


def estimate(
    model: "Model", x: Array, args: PyTree, rng: RandomStreams, draws: Array | int, *, common: bool
) -> Estimate[Array]:
    """From so many `draws` at each of x (k, n). The points share their keys if `common`.

    Reverse mode needs `draws` to be a Python int.
    """
    draw = functools.partial(_draw, model, x, args, rng, common)

    def add_draw(number: Array, so_far: tuple[Draw, Array]) -> tuple[Draw, Array]:
        return _with_draw(*so_far, draw(number), number)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, jnp.int32(0)))
    zeros = control_flow.varying_like(zeros, (x, args, rng))
    (mean, extras), squares = control_flow.fori_loop(draws, add_draw, (zeros, zeros.values))
    count = jnp.asarray(draws).astype(x.dtype)
    return Estimate(mean, jnp.sqrt(squares / (count * (count - 1))), extras)


def _draw(
    model: "Model", x: Array, args: PyTree, rng: RandomStreams, common: bool, number: Array
) -> Draw:
    """The draw of this `number` at each of x (k, n)."""

    def at_point(row: Array, key: Array) -> Draw:
        keyed = Keyed(args, key)
        extras = model.functions[0].parts(row, keyed)[1] if model.extras else {}
        floats = {name: extra.astype(row.dtype) for name, extra in extras.items()}
        return Draw(model.call_functions(row[None], keyed)[0], floats)

    keys = rng.fold_in(number).bits("estimate", len(x), 2)
    if common:
        return model.map_points(lambda row: at_point(row, keys[0]), x)
    return model.map_points(at_point, x, keys)


def _with_draw(mean: Draw, squares: Array, new: Draw, number: Array) -> tuple[Draw, Array]:
    """Welford's update of the `mean` of `number` draws, and of their summed squared deviations."""
    share = 1 / (number + 1).astype(squares.dtype)
    after = jax.tree.map(functools.partial(_towards, share), mean, new)
    repeats = new.values == mean.values
    squares += jnp.where(repeats, 0, (new.values - mean.values) * (new.values - after.values))
    return after, jnp.where(number == 0, 0, squares)


def _towards(share: Array, mean: Array, new: Array) -> Array:
    """A value that repeats stays as it is, even if it is infinite."""
    return jnp.where(new == mean, mean, mean + share * (new - mean))


class Report(NamedTuple, Generic[AnyArray]):
    """What a noisy run says of the k points of its front.

    Attributes:
        f: (k, m), all to be minimized.
        violation: (k,) summed over the constraints that are clearly broken; NaN if a draw failed.
        standard_error: (k, r) of all values.
        constraints: (k, c) the means of the user's.
    """

    f: AnyArray
    violation: AnyArray
    standard_error: AnyArray
    constraints: AnyArray
    extras: dict[str, AnyArray]


def estimate_anew(
    model: "Model",
    x: Array,
    args: PyTree,
    limits: "Limits",
    rng: RandomStreams,
    draws: Array,
    tolerance: float | Array,
) -> Report[Array]:
    """At x (k, n), by keys that took no part in the search. `tolerance` is that of the equalities.

    Each point gets keys of its own, so that the errors of a front's values are independent.
    """
    found = estimate(model, x, args, rng, draws, common=False)
    values, m = model.as_values(found.mean, limits), model.sizes.objectives
    errors = model.with_limit_columns(found.standard_error, found.standard_error[:, :m])
    excess = model.excess(values, tolerance)
    violation = jnp.where(excess > CLEARLY * errors, excess, 0).sum(axis=1)
    violation = jnp.where(jnp.isfinite(values).all(axis=1), violation, jnp.nan)
    return Report(values[:, :m], violation, errors, found.mean[:, m:], found.extras)
