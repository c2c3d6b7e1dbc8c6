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
# The share of a point's draws that may give NaN and be left out, as a minibatch with 0/0 does.
# Where more fail, the fault is the point's own, and the others would be a biased sample.
MOST_FAILED = 1 / 8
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


def usable(draws: Array) -> Array:
    """(S,) the draws (S, j) to average: those with no NaN, but all if too many have one."""
    has_failed = jnp.isnan(draws).any(axis=1)
    return ~has_failed | (has_failed.sum() > int(MOST_FAILED * len(draws)))


def sample_mean(draws: Array, counts: Array) -> Array:
    """(j,) of the draws (S, j) that `counts` (S,). Where they agree, it is their very value."""
    return draws[counts.argmax()] + _from_first(draws, counts).mean(axis=0, where=counts[:, None])


def cautious_mean(draws: Array, counts: Array) -> Array:
    """(j,) an upper bound on the expected values, from the same."""
    variance = _from_first(draws, counts).var(axis=0, where=counts[:, None])
    variance /= jnp.maximum(counts.sum(dtype=draws.dtype) - 1, 1)
    varies = variance > 0  # The root has no derivative at 0.
    standard_error = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)
    return sample_mean(draws, counts) + SAFETY * standard_error


def _from_first(draws: Array, counts: Array) -> Array:
    """An infinite value that repeats differs by nothing."""
    first = draws[counts.argmax()][None]
    return jnp.where((jnp.isinf(draws) & (draws == first)) | ~counts[:, None], 0, draws - first)


# --- The expected values of a noisy problem, estimated from many draws.

CLEARLY = 3  # Standard errors, beyond which a constraint counts as broken.
REPORT_SHARE = 0.15  # Of a run's evaluations. It costs the search little, as errors go by the root.
FEWEST_REPORT_DRAWS = 2  # For a standard error at all.
ENOUGH_DRAWS = 16  # For each point of a front, at least. With fewer, an error is itself unsure.


class Estimate(NamedTuple, Generic[AnyArray]):
    """Of k points: (k, r) arrays in the user's own signs, and the mean extras by name.

    Attributes:
        left_out: (k,) how many draws gave NaN.
    """

    mean: AnyArray
    standard_error: AnyArray
    extras: dict[str, AnyArray]
    left_out: AnyArray


class Draw(NamedTuple):
    """Of k points: the values (k, r) in the user's own signs, and the extras as floats."""

    values: Array
    extras: dict[str, Array]


class _Totals(NamedTuple):
    """Of each entry of an array: the draws that were not NaN, their mean and their deviations."""

    draws: Array
    mean: Array
    squares: Array

    def with_draw(self, new: Array) -> "_Totals":
        """Welford's update. A value that repeats stays as it is, even if it is infinite."""
        repeats = new == self.mean
        mean = jnp.where(repeats, new, self.mean + (new - self.mean) / (self.draws + 1))
        squares = jnp.where(repeats | (self.draws == 0), 0, (new - self.mean) * (new - mean))
        after = _Totals(self.draws + 1, mean, self.squares + squares)
        return jax.tree.map(functools.partial(jnp.where, jnp.isnan(new)), self, after)

    def mean_of(self, draws: Array) -> Array:
        """NaN where too many of so many `draws` were."""
        return jnp.where(draws - self.draws > MOST_FAILED * draws, np.nan, self.mean)


def estimate(
    model: "Model", x: Array, args: PyTree, rng: RandomStreams, draws: Array | int, *, common: bool
) -> Estimate[Array]:
    """From so many `draws` at each of x (k, n). The points share their keys if `common`.

    Reverse mode needs `draws` to be a Python int.
    """
    draw = functools.partial(_draw, model, x, args, rng, common)

    def add_draw(number: Array, so_far: PyTree) -> PyTree:
        return jax.tree.map(lambda new, totals: totals.with_draw(new), draw(number), so_far)

    shapes = jax.eval_shape(draw, jnp.int32(0))
    start = jax.tree.map(lambda like: _Totals(*[jnp.zeros_like(like)] * 3), shapes)
    start = control_flow.varying_like(start, (x, args, rng))
    values, extras = control_flow.fori_loop(draws, add_draw, start)

    count = jnp.asarray(draws).astype(x.dtype)
    return Estimate(
        mean=values.mean_of(count),
        standard_error=jnp.sqrt(values.squares / (values.draws * (values.draws - 1))),
        extras={name: totals.mean_of(count) for name, totals in extras.items()},
        left_out=count - values.draws.min(axis=1),
    )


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


class Report(NamedTuple, Generic[AnyArray]):
    """What a noisy run says of the k points of its front.

    Attributes:
        f: (k, m), all to be minimized.
        violation: (k,) summed over the constraints that are clearly broken; NaN if too many
            draws failed.
        standard_error: (k, r) of all values.
        constraints: (k, c) the means of the user's.
        left_out: (k,) how many draws gave NaN.
    """

    f: AnyArray
    violation: AnyArray
    standard_error: AnyArray
    constraints: AnyArray
    extras: dict[str, AnyArray]
    left_out: AnyArray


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
    return Report(values[:, :m], violation, errors, found.mean[:, m:], found.extras, found.left_out)
