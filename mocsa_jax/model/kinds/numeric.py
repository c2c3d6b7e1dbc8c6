"""Reals and integers, which share their moves."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, DTypeLike

from mocsa_jax.model.kinds.kind import (
    Kind,
    Moves,
    as_floats,
    as_ints,
    as_traced_floats,
    refuse,
    shape_of,
    summed_over_codes,
)
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import AnyArray, indices, materialized, take, working_dtype
from mocsa_jax.tools.randomness import RandomStreams, integer_below

HEADROOM = 8  # Bounds stay this far below the largest float, so that a step does not overflow.
LARGEST_INTEGER = 2**53  # float64 holds every whole number up to here.

# Shares of crossover. The rest takes a differential step, parent + factor * (mate - base).
COPYING = 0.2
BLENDING = 0.2  # Simulated binary crossover (SBX).
WHOLE_STEPS = 0.35  # The share that moves every variable, as coupled variables need.
FACTOR_SCALES = 7.0  # The factor is exp(-7 u**2) for a uniform u: mostly near 1, and down to 1e-3.
SPARE_DIGITS = 256  # What is left of a draw times this makes a second draw, for no second hash.

STEP_SCALES = 10.0  # A mutation spans exp(-10 u**3) of a range: mostly much, and down to 1e-4.
FINE_MUTATIONS = 0.3  # The share on all finer scales too. The box may be far wider than the front.

# Shares of the basin hops. The rest shake their stretch.
CROSSED_HOPS = 0.3
REDRAWN_HOPS = 0.35
LONGEST_STRETCH = 2  # Of the variables. Lengths are even on a log scale, and some take them all.
LONGEST_CROSSED_STRETCH = 0.5  # With more, a hop would start from the mate, and not the parent.
# The most that a shake moves a variable, as a share of its range. Less seldom leaves the basin.
NARROWEST_SHAKE, WIDEST_SHAKE = 0.08, 0.5


@dataclass(frozen=True, eq=False)
class Real(Kind):
    """Floats from `lower` to `upper`, which are numbers or arrays.

    With `log`, each factor of ten gets the same share of the search.
    """

    lower: ArrayLike
    upper: ArrayLike
    _: KW_ONLY
    shape: Any = ()
    log: bool = False
    whole = False

    def checked(self, name: str) -> "Real":
        lower, upper, shape = _checked_bounds(name, self.lower, self.upper, self.shape)
        log = checks.flag(f"log of {name}", self.log)
        if log and (lower <= 0).any():
            refuse(f"with log=True, the bounds of {name}", "above 0", lower[lower <= 0])
        return Real(lower, upper, shape=shape, log=log)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return (np.log(self.lower), np.log(self.upper)) if self.log else (self.lower, self.upper)

    def moves(self) -> type[Moves]:
        return Numbers

    def decode(self, codes: AnyArray) -> AnyArray:
        if not self.log:
            return codes
        if isinstance(codes, jax.Array):
            exact = jnp.exp(codes)
            # The values of one, with the derivative of the other.
            snapped = self._snapped_to_bounds(codes, exact)
            return lax.stop_gradient(snapped) + (exact - lax.stop_gradient(exact))
        return self._snapped_to_bounds(codes, np.exp(codes))

    def _snapped_to_bounds(self, codes: AnyArray, values: AnyArray) -> AnyArray:
        """Rounding a logarithm and its exponential must neither miss a bound nor pass it."""
        xp = jnp if isinstance(codes, jax.Array) else np

        def like_codes(array: ArrayLike) -> np.ndarray:
            return np.broadcast_to(np.asarray(array, codes.dtype), codes.shape)

        bounds = inward(np.asarray(self.lower), np.asarray(self.upper), codes.dtype)
        for code, bound in zip(self.bounds(), bounds, strict=True):
            rounding = 2 * np.finfo(codes.dtype).eps * (1 + np.abs(code))
            is_at_bound = abs(codes - like_codes(code)) <= like_codes(rounding)
            values = xp.where(is_at_bound, like_codes(bound), values)
        return values

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        floats = as_floats(name, values)
        if self.log and (floats <= 0).any():
            refuse(name, "above 0, since it has log=True", floats[floats <= 0])
        return np.log(floats) if self.log else floats

    def encode_traced(self, name: str, values: ArrayLike) -> Array:
        floats = as_traced_floats(name, values)
        return jnp.log(floats) if self.log else floats

    def check_traceable(self, name: str) -> None:
        limits = np.finfo(working_dtype())
        fits = np.min(self.lower) >= limits.tiny and np.max(self.upper) <= limits.max / HEADROOM
        if self.log and not fits:
            raise ValueError(
                f"{limits.dtype} cannot hold the bounds of {name}; rescale it, or call "
                "jax.config.update('jax_enable_x64', True) first"
            )


@dataclass(frozen=True, eq=False)
class Integer(Kind):
    """Ints from `lower` to `upper`, both included, for things that have an order."""

    lower: ArrayLike
    upper: ArrayLike
    _: KW_ONLY
    shape: Any = ()

    def checked(self, name: str) -> "Integer":
        lower, upper, shape = _checked_bounds(name, self.lower, self.upper, self.shape)
        return Integer(lower, upper, shape=shape)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper

    def moves(self) -> type[Moves]:
        return Numbers

    def decode(self, codes: AnyArray) -> AnyArray:
        return as_ints(codes)

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        codes = as_floats(name, values)
        wrong = (codes != np.round(codes)) | (abs(codes) > LARGEST_INTEGER)
        if wrong.any():
            refuse(name, "a whole number", codes[wrong])
        return codes


def _checked_bounds(
    name: str, lower: ArrayLike, upper: ArrayLike, stated_shape: object
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The bounds as arrays, and the variable's shape: the stated one, or else theirs."""
    lower = as_floats(f"the bounds of {name}", lower)
    upper = as_floats(f"the bounds of {name}", upper)
    shape = shape_of(name, stated_shape)
    try:
        common = np.broadcast_arrays(lower, upper)
        low, high = (np.broadcast_to(bound, shape or bound.shape) for bound in common)
    except ValueError:
        raise ValueError(
            f"the bounds of {name} must fit each other and shape={shape}, got shapes "
            f"{lower.shape} and {upper.shape}"
        ) from None
    if np.isinf([low, high]).any():
        raise ValueError(
            f"the bounds of {name} must be finite and in order, got infinity; for a variable with "
            "no bounds use mocsa_jax.Unbounded(start)"
        )
    wrong = ~(low <= high)
    if wrong.any():
        refuse(f"the bounds of {name}", "finite and in order", np.stack([low, high], -1)[wrong])
    return lower, upper, shape_of(name, low.shape)


def inward(lower: np.ndarray, upper: np.ndarray, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Bounds in `dtype`, rounded so that no point leaves the box."""
    near_low, near_high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(near_low < lower, np.nextafter(near_low, np.inf), near_low)
    high = np.where(near_high > upper, np.nextafter(near_high, -np.inf), near_high)
    return np.where(low <= high, low, near_low), np.where(low <= high, high, near_low)


def inverse_widths(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """1 / width, and 0 for a fixed variable."""
    return np.divide(1, upper - lower, out=np.zeros_like(lower), where=upper > lower)


class Numbers(Moves):
    """The moves of reals and integers."""

    combinatorial = False

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        return False

    def home(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) in the working dtype, the box in which points are drawn and steps are measured."""
        return inward(self.lower, self.upper, working_dtype())

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) in the working dtype, the box that no point leaves."""
        return self.home()

    def step_range(self, value: Array, variable: Array) -> Array:
        """(k,) the longest mutation of k values, each of the variable with that index."""
        lower, upper = self.home()
        return take(jnp.asarray(upper - lower), variable)

    def sample(self, count: int, rng: RandomStreams) -> Array:
        """Uniform over the box, widened so that rounding gives the ends their share."""
        lower, upper = self.home()
        margin = self.whole.astype(lower.dtype)
        draw = rng.uniform("fresh", count, self.size)
        return (lower - margin / 2)[None] + draw * (upper - lower + margin)[None]

    def crossover(self, parent: Array, mate: Array, base: Array, rng: RandomStreams) -> Array:
        """Children (T, n) of three (T, n) arrays: by copying, by SBX or by a differential step."""
        trials, n = parent.shape
        draws = materialized(rng.uniform("crossover", 5, trials, 1))
        operator, share, scale, sign, surely = draws
        side = jnp.where(sign < 0.5, 1, -1).astype(parent.dtype)
        factor = side * jnp.exp(-FACTOR_SCALES * scale**2)
        share = jnp.where(operator > 1 - WHOLE_STEPS, 1, share**2)

        # Hashing a flat array is vectorized whole, however few the variables are.
        draw = materialized(rng.uniform("variables", trials * n)).reshape(trials, n)
        changes = (draw < share) | (indices(n)[None] == integer_below(surely, n))
        second_draw = draw * SPARE_DIGITS - jnp.floor(draw * SPARE_DIGITS)
        blended = _simulated_binary(parent, mate, side, second_draw)
        child = jnp.where(operator < COPYING + BLENDING, blended, parent + factor * (mate - base))
        return jnp.where(changes, jnp.where(operator < COPYING, mate, child), parent)

    def basin_hop(self, x: Array, mate: Array, rng: RandomStreams) -> Array:
        """A stretch of the variables is the mate's, or drawn anew, or shaken.

        Variables that belong together, such as an atom's coordinates, mostly stand together.
        """
        move, first, extent, scale = materialized(rng.uniform("basin hop", 4, len(x), 1))
        is_crossed, is_redrawn = move < CROSSED_HOPS, move > 1 - REDRAWN_HOPS
        from_mate = 1 + extent * self.size * LONGEST_CROSSED_STRETCH
        length = jnp.where(is_crossed, from_mate, (LONGEST_STRETCH * self.size) ** extent)
        place = (indices(self.size)[None] + integer_below(first, self.size)) % self.size

        lower, upper = self.home()
        fresh = self.sample(len(x), rng)
        reach = WIDEST_SHAKE * (NARROWEST_SHAKE / WIDEST_SHAKE) ** scale
        shaken = x + reach * (2 * fresh - (lower + upper)[None])
        other = jnp.where(is_crossed, mate, jnp.where(is_redrawn, fresh, shaken))
        return self.into_space(jnp.where(place < length.astype(jnp.int32), other, x), rng)

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        """Move one variable, by up to its range."""
        return self.mutation_or_leap(x, 0, rng)

    def mutation_or_leap(self, x: Array, leaps: Array | int, rng: RandomStreams) -> Array:
        which, scale, length, whether_fine = rng.uniform("mutation", 4, len(x))
        variable = integer_below(which, self.size)
        value, whole = take(x, (indices(len(x)), variable)), take(self.whole, variable)
        width = self.step_range(value, variable)
        finest = _log_of_least_step(value, width, whole)
        exponent = jnp.where(whether_fine < FINE_MUTATIONS, finest * scale, -STEP_SCALES * scale**3)
        step = jnp.where(leaps != 0, leaps, (2 * length - 1) * jnp.exp(exponent)) * width
        if self.whole.any():
            step = jnp.where(whole & (abs(step) < 1), jnp.sign(step), step)
        step, variable = materialized((step, variable))
        return jnp.where(indices(self.size)[None] == variable[:, None], x + step[:, None], x)

    def into_space(self, x: Array, rng: RandomStreams) -> Array:
        """Clipped to the box. Integers round at random, so that small steps still count."""
        if self.whole.any():
            down = jnp.floor(x)
            up = rng.uniform("rounding", *x.shape) < x - down
            x = jnp.where(self.whole[None], jnp.where(up, down + 1, down), x)
        lower, upper = self.box()
        return jnp.clip(x, lower[None], upper[None])

    def squared_distances(self, a: Array, b: Array) -> Array:
        """In the unit box. Expanding into a matrix product would lose the small distances."""
        lower, upper = self.home()
        scaled = ((x - lower[None]) * inverse_widths(lower, upper)[None] for x in (a, b))
        return summed_over_codes(lambda a, b: (a - b) ** 2, *scaled)

    @property
    def mean_square(self) -> float:
        return int(self.free.sum()) / 6  # E[(u - v)**2] for uniform u and v.


def _simulated_binary(parent: Array, mate: Array, side: Array, draw: Array) -> Array:
    """SBX of Deb and Agrawal: (parent + mate) / 2 + side * spread * (parent - mate) / 2.

    For a uniform draw u the spread is (2u)**(1/8) below a half, and (2 - 2u)**(-1/8) above. That is
    the distribution index 7, whose power is three cheap square roots.
    """
    tail = jnp.sqrt(jnp.sqrt(jnp.sqrt(2 * jnp.minimum(draw, 1 - draw))))
    spread = jnp.where(draw < 0.5, tail, 1 / tail)
    return parent + (1 - side * spread) / 2 * (mate - parent)


def _log_of_least_step(value: Array, width: Array, whole: np.ndarray) -> Array:
    """(k,) the logarithm of the least change that a value can take, as a share of its range."""
    eps = jnp.finfo(value.dtype).eps
    least = jnp.where(whole, 1, eps * abs(value)) / jnp.where(width > 0, width, 1)
    return jnp.log(jnp.clip(least, eps**2, 1))
