"""A noisy problem's keys and expected values. A *draw* is one call of its functions with a key."""

import functools
from typing import TYPE_CHECKING, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, PyTree, array_module, filled, indices, where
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
        blocks: the sample is so many times as large, if that may change during a run.
    """

    args: PyTree
    keys: Array
    blocks: Array | None = None

    def block(self, number: Array) -> "Keyed":
        """One of its `blocks`. The first has the `keys` themselves."""
        return Keyed(self.args, self.keys ^ number.astype(jnp.uint32))


def as_jax_key(words: Array) -> Array:
    """The key (2,) as `jax.random` takes it, whichever generator is the user's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


class Totals(NamedTuple):
    """Of each entry of an array: the draws that were not NaN, their mean and their deviations.

    Where the draws agree, the mean is their very value, even if that is infinite.
    """

    draws: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, draws: Array) -> "Totals":
        """Of the draws (S, ...)."""
        counts = ~jnp.isnan(draws)
        first = jnp.take_along_axis(draws, counts.argmax(axis=0, keepdims=True), axis=0)
        from_first = jnp.where((jnp.isinf(draws) & (draws == first)) | ~counts, 0, draws - first)
        count = counts.sum(axis=0, dtype=draws.dtype)
        shift = from_first.sum(axis=0) / jnp.maximum(count, 1)
        squares = jnp.where(counts, (from_first - shift[None]) ** 2, 0).sum(axis=0)
        return cls(count, first[0] + shift, squares)

    @classmethod
    def of_one(cls, draw: Array) -> "Totals":
        return cls((~jnp.isnan(draw)).astype(draw.dtype), draw, jnp.zeros_like(draw))

    def joined(self, new: "Totals") -> "Totals":
        """Those of both, by the update of Chan, Golub and LeVeque."""
        draws = self.draws + new.draws
        share = new.draws / jnp.maximum(draws, 1)
        change = jnp.where((new.mean == self.mean) | (new.draws == 0), 0, new.mean - self.mean)
        between = jnp.where(self.draws > 0, change, 0) ** 2 * self.draws * share
        return Totals(draws, self.mean + share * change, self.squares + new.squares + between)

    def mean_of(self, draws: Array | int) -> Array:
        """NaN where too many of so many `draws` were."""
        return jnp.where(draws - self.draws > MOST_FAILED * draws, np.nan, self.mean)

    @property
    def standard_error(self) -> Array:
        """Of the mean; 0 for a single draw."""
        variance = self.squares / jnp.maximum(self.draws * (self.draws - 1), 1)
        varies = variance != 0  # The root has no derivative at 0.
        return jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)


def cautious_mean(totals: Totals, draws: Array | int, safety: Array | np.ndarray) -> Array:
    """(j,) the means of so many `draws`, raised by `safety` (j,) standard errors."""
    margins = safety * jnp.nan_to_num(totals.standard_error)
    return totals.mean_of(draws) + jnp.where(safety > 0, margins, 0)


def misfit(values: AnyArray, others: AnyArray, is_objective: np.ndarray) -> AnyArray:
    """(r,) how far two accounts (k, r) of the same points differ in what matters to a search.

    It is the root mean square that a straight line leaves, since a factor or a shift that all
    points share changes no comparison. But a constraint's shift moves its limit. Points with a
    value that is not finite are left out. Also for the host.
    """
    xp = array_module(values, others)
    counts = (xp.isfinite(values) & xp.isfinite(others)).all(axis=1, keepdims=True)
    count = xp.maximum(counts.sum(dtype=values.dtype), 1)

    def centred(account: AnyArray) -> AnyArray:
        account = xp.where(counts, account, 0)
        mean = xp.where(is_objective, account.sum(axis=0) / count, 0)
        return xp.where(counts, account - mean[None], 0)

    a, b = centred(values), centred(others)
    slope = (a * b).sum(axis=0) / xp.where(a.any(axis=0), (a * a).sum(axis=0), 1)
    return xp.sqrt(((b - slope[None] * a) ** 2).sum(axis=0) / count)


# --- The expected values of a noisy problem, estimated from many draws.

CLEARLY = 3  # Standard errors, beyond which a constraint counts as broken.
REPORT_SHARE = 0.15  # Of a run's evaluations. It costs the search little, as errors go by the root.
FEWEST_REPORT_DRAWS = 2  # For a standard error at all.
MOST_REPORT_DRAWS = 50_000  # For each point. Its error is then far below that of any sample.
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


def estimate(
    model: "Model", x: Array, args: PyTree, rng: RandomStreams, draws: Array | int, *, common: bool
) -> Estimate[Array]:
    """From so many `draws` at each of x (k, n). The points share their keys if `common`.

    A wide run makes several in each call. Reverse mode needs `draws` to be a Python int.
    """
    draw = functools.partial(_draw, model, x, args, rng, common)

    at_once = max(model.width // len(x), 1)

    def add_draw(number: Array, so_far: PyTree) -> PyTree:
        return jax.tree.map(lambda new, old: old.joined(Totals.of_one(new)), draw(number), so_far)

    def add_several(call: Array, so_far: PyTree) -> PyTree:
        numbers = call * at_once + indices(at_once)
        drawn = model.map_points(draw, numbers, points=len(x))
        wanted = where(numbers < draws, drawn, jax.tree.map(lambda each: np.nan * each, drawn))
        return jax.tree.map(lambda new, old: old.joined(Totals.of(new)), wanted, so_far)

    shapes = jax.eval_shape(draw, jnp.int32(0))
    start = jax.tree.map(lambda like: Totals(*[jnp.zeros_like(like)] * 3), shapes)
    start = control_flow.varying_like(start, (x, args, rng))
    add = add_draw if at_once == 1 else add_several
    values, extras = control_flow.fori_loop((draws + at_once - 1) // at_once, add, start)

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


def as_values(model: "Model", found: Estimate[Array], limits: "Limits") -> tuple[Array, Array]:
    """The means as values (k, r), and their standard errors."""
    errors, m = found.standard_error, model.sizes.objectives
    return model.as_values(found.mean, limits), model.with_limit_columns(errors, errors[:, :m])


class Report(NamedTuple, Generic[AnyArray]):
    """What a noisy run says of the k points of its front.

    Attributes:
        f: (k, m), all to be minimized.
        violation: (k,) summed over the inequalities that are clearly broken; NaN if too many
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
    key: Array,
    generation: Array,
    draws: Array,
) -> Report[Array]:
    """At x (k, n), by keys that took no part in the run with this `key` (2,) up to `generation`.

    Each point gets keys of its own, so that the errors of a front's values are independent.
    No sample meets a noisy equality exactly, so on equalities the search's verdict must stand.
    """
    found = estimate(model, x, args, RandomStreams.of(key, generation), draws, common=False)
    (values, errors), m = as_values(model, found, limits), model.sizes.objectives
    excess = model.excess(values, np.inf)
    violation = jnp.where(excess > CLEARLY * errors, excess, 0).sum(axis=1)
    violation = jnp.where(jnp.isfinite(values).all(axis=1), violation, jnp.nan)
    return Report(values[:, :m], violation, errors, found.mean[:, m:], found.extras, found.left_out)
