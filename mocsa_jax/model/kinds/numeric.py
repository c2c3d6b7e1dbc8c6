"""Reals and integers, which share their moves."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax import checks
from mocsa_jax.arrays import indices, take, working_dtype
from mocsa_jax.fusion import stored
from mocsa_jax.model.kinds.kind import Kind, as_floats, as_ints, refuse, shape_of
from mocsa_jax.model.kinds.moves import Moves, summed_over_codes
from mocsa_jax.randomness import Dice, below

COPYING, BLENDING = 0.2, 0.2  # Shares of crossover; the rest is differential.
WHOLE_STEPS = 0.35  # The share that moves every variable, as coupled variables need.
FINE_MUTATIONS = 0.3  # The box may be far wider than the front.


@dataclass(frozen=True, eq=False)
class Real(Kind):
    """Floats from `lower` to `upper`, which are numbers or arrays.

    With `log`, each factor of ten gets the same share of the search.
    """

    lower: Any
    upper: Any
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

    def bounds(self) -> tuple[Any, Any]:
        return (np.log(self.lower), np.log(self.upper)) if self.log else (self.lower, self.upper)

    def moves(self) -> type[Moves]:
        return Numbers

    def decode(self, codes: Any) -> Any:
        if not self.log:
            return codes
        xp: Any = jnp if isinstance(codes, jax.Array) else np
        exact = values = xp.exp(codes)
        # Rounding must neither miss a bound nor pass it.
        for code, bound in zip(
            self.bounds(), inward(self.lower, self.upper, codes.dtype), strict=True
        ):
            near = 2 * np.finfo(codes.dtype).eps * (1 + abs(code))
            code, near, bound = (
                np.broadcast_to(a.astype(codes.dtype), codes.shape) for a in (code, near, bound)
            )
            values = xp.where(abs(codes - code) <= near, bound, values)
        if xp is np:
            return values
        return lax.stop_gradient(values) + (exact - lax.stop_gradient(exact))

    def encode(self, name: str, values: Any) -> np.ndarray:
        floats = as_floats(name, values)
        if self.log and (floats <= 0).any():
            refuse(name, "above 0, since it has log=True", floats[floats <= 0])
        return np.log(floats) if self.log else floats

    def check_traceable(self, name: str) -> None:
        limits = np.finfo(working_dtype())
        if self.log and (self.lower.min() < limits.tiny or self.upper.max() > limits.max / 8):
            raise ValueError(
                f"{limits.dtype} cannot hold the bounds of {name}; rescale it, or call "
                "jax.config.update('jax_enable_x64', True) first"
            )


@dataclass(frozen=True, eq=False)
class Integer(Kind):
    """Ints from `lower` to `upper`, both included, for things that have an order."""

    lower: Any
    upper: Any
    _: KW_ONLY
    shape: Any = ()

    def checked(self, name: str) -> "Integer":
        lower, upper, shape = _checked_bounds(name, self.lower, self.upper, self.shape)
        return Integer(lower, upper, shape=shape)

    def bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def moves(self) -> type[Moves]:
        return Numbers

    def decode(self, codes: Any) -> Any:
        return as_ints(codes)

    def encode(self, name: str, values: Any) -> np.ndarray:
        codes = as_floats(name, values)
        if (wrong := (codes != np.round(codes)) | (abs(codes) > 2**53)).any():
            refuse(name, "a whole number", codes[wrong])
        return codes


def _checked_bounds(name: str, lower: Any, upper: Any, shape: Any) -> tuple[Any, ...]:
    lower, upper = (as_floats(f"the bounds of {name}", bound) for bound in (lower, upper))
    shape = shape_of(name, shape)
    try:
        common = np.broadcast_arrays(lower, upper)
        low, high = (np.broadcast_to(bound, shape or bound.shape) for bound in common)
    except ValueError:
        raise ValueError(
            f"the bounds of {name} must fit each other and shape={shape}, got shapes "
            f"{lower.shape} and {upper.shape}"
        ) from None
    if (wrong := ~(np.isfinite(low) & np.isfinite(high) & (low <= high))).any():
        refuse(f"the bounds of {name}", "finite and in order", np.stack([low, high], -1)[wrong])
    return lower, upper, shape_of(name, low.shape)


def inward(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Bounds in `dtype`, rounded so that no point leaves the box."""
    near_low, near_high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(near_low < lower, np.nextafter(near_low, np.inf), near_low)
    high = np.where(near_high > upper, np.nextafter(near_high, -np.inf), near_high)
    return np.where(low <= high, low, near_low), np.where(low <= high, high, near_low)


def stretch_of(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """1 / width, and 0 for a fixed variable."""
    return np.divide(1, upper - lower, out=np.zeros_like(lower), where=upper > lower)


class Numbers(Moves):
    combinatorial = False

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        return False

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return inward(self.lower, self.upper, working_dtype())

    def sample(self, count: int, dice: Dice) -> Array:
        """Uniform over the box, widened so that rounding gives the ends their share."""
        lower, upper = self.box()
        margin = self.whole.astype(lower.dtype)
        draw = dice.uniform("fresh", count, self.size)
        return (lower - margin / 2)[None] + draw * (upper - lower + margin)[None]

    def crossover(self, parent: Array, mate: Array, base: Array, dice: Dice) -> Array:
        """Children (T, n) of three (T, n) arrays: by copying, by SBX or by a differential step."""
        trials, n = parent.shape
        operator, share, scale, sign, forced = dice.uniform("crossover", 5, trials, 1)
        side = jnp.where(sign < 0.5, 1, -1).astype(parent.dtype)
        factor = side * jnp.exp(-7.0 * scale**2)
        share = jnp.where(operator > 1 - WHOLE_STEPS, 1, share**2)

        operator, share, side, factor, forced = stored((operator, share, side, factor, forced))
        draw = dice.uniform("variables", trials, n)
        chosen = (draw < share) | (indices(n)[None] == below(forced, n))
        # The digits of the draw that the choice did not use make a second draw.
        draw = draw * 256 - jnp.floor(draw * 256)
        # SBX of index 7, whose power of 1/8 is three cheap square roots.
        tail = jnp.sqrt(jnp.sqrt(jnp.sqrt(2 * jnp.minimum(draw, 1 - draw))))
        spread = jnp.where(draw < 0.5, tail, 1 / tail)
        blended = parent + (1 - side * spread) / 2 * (mate - parent)

        child = jnp.where(operator < COPYING + BLENDING, blended, parent + factor * (mate - base))
        return jnp.where(chosen, jnp.where(operator < COPYING, mate, child), parent)

    def mutation(self, x: Array, dice: Dice, leaps: Any = 0) -> Array:
        """Move one variable, by up to its range, or by `leaps` (k,) of it.

        Most steps are on scales down to 1e-4 of the range. The fine ones are spread evenly over all
        scales down to the least step that the variable can take.
        """
        lower, upper = self.box()
        which, scale, length, kind = dice.uniform("mutation", 4, len(x))
        variable = below(which, self.size)
        width, whole = take((upper - lower, self.whole), variable)
        value, eps = take(x, (indices(len(x)), variable)), jnp.finfo(x.dtype).eps
        least = jnp.where(whole, 1, eps * abs(value)) / jnp.where(width > 0, width, 1)
        finest = jnp.log(jnp.clip(least, eps**2, 1))
        exponent = jnp.where(kind < FINE_MUTATIONS, finest * scale, -10.0 * scale**3)
        step = jnp.where(leaps != 0, leaps, (2 * length - 1) * jnp.exp(exponent)) * width
        if self.whole.any():
            step = jnp.where(whole & (abs(step) < 1), jnp.sign(step), step)
        step, variable = stored((step, variable))
        return jnp.where(indices(self.size)[None] == variable[:, None], x + step[:, None], x)

    def settled(self, x: Array, dice: Dice) -> Array:
        """Clipped to the box. Integers round at random, so that small steps still count."""
        if self.whole.any():
            down = jnp.floor(x)
            up = dice.uniform("rounding", *x.shape) < x - down
            x = jnp.where(self.whole[None], jnp.where(up, down + 1, down), x)
        lower, upper = self.box()
        return jnp.clip(x, lower[None], upper[None])

    def squared_distances(self, a: Array, b: Array) -> Array:
        """In the unit box. Expanding into a matrix product would lose the small distances."""
        lower, upper = self.box()
        scaled = ((x - lower[None]) * stretch_of(lower, upper)[None] for x in (a, b))
        return summed_over_codes(lambda a, b: (a - b) ** 2, *scaled)

    @property
    def mean_square(self) -> float:
        return int(self.free.sum()) / 6
