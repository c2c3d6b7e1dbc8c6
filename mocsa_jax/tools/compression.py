"""The scale on which each objective is compared: its own, or a logarithmic one.

A rising function of an objective leaves the Pareto set as it is. So one that spans many decades
is *compressed* around an origin,

    y = sign(f - origin) * log(1 + |f - origin| / width),

which is about linear within a width of the origin, and logarithmic on both sides beyond. All of
this serves both the host, in NumPy, and a compiled program.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import (
    AnyArray,
    array_module,
    filled,
    greatest_of_few,
    least,
    least_of_few,
    least_with,
    rough_log,
    sum_of_few,
)

# A *trade* of an objective is a move between two points of a front that loses in it, and gains
# WORTHWHILE in another. It is *free* if all its losses are NEGLIGIBLE.
WORTHWHILE = 0.05  # Of the front's spread. A shorter move may only show that a point lags.
NEGLIGIBLE = 2e-3  # Of an objective's range: less than a plot shows.
# The trades vote on whether their objective is *steep*. One whose loss in it is felt has a vote
# against. A free one has some for, for each of these shares of NEGLIGIBLE that it stays below. So
# it takes a third of the front in that sliver of the range, or less in a thinner one.
DECADES = (1, 1e-2, 1e-4)
VOTES_PER_DECADE = 8
FEWEST_DECADES = 4  # On top of the balance, since a few points may be so by chance.
# Where the random points show a wall, the votes against it grow to their full weight over so many
# generations. A front that is compressed in error goes back as it converges. But one that is not
# soon loses its flat stretch, and with that all evidence.
FULL_WEIGHT = 30

RESOLUTION = 1e-5  # Of an objective's size: a hundred roundings of float32.
# Of the random points, so many and one more must be that close to an end, which chance seldom does.
CLOSE_ONE_IN = 50

ROUNDINGS = 8  # A width of fewer would blow rounding errors up to the size of the front.
BELOW_LEAST = 0.1  # A logarithmic objective's width in its least size, so 0 lies a decade lower.
# How much more a logarithmic objective counts in the length of a front than another. So its
# decades get about even shares, also where the others hardly change.
LOGARITHM_WEIGHT = 4
MOST_POINTS = 200  # Of a front, that are compared in pairs. So many show its shape.
PASSES = 2  # For a finished front. The second measures gains on the scales of the first.


class Compression(NamedTuple):
    """The terms (m,) of the formula above. An inverse width of 0 leaves an objective as it is."""

    origin: Array
    inverse_width: Array

    @classmethod
    def none(cls, shape: int | tuple[int, ...]) -> "Compression":
        """Making it compiles nothing."""
        return cls(filled(shape, 0), filled(shape, 0))

    @property
    def applies(self) -> Array:
        """(m,) whether the objective is compressed."""
        return self.inverse_width > 0

    def of(self, f: AnyArray) -> AnyArray:
        """The objectives f (..., m) on these scales. In JAX the logarithm is a `rough_log`."""
        xp = array_module(f, self.origin)
        if xp is jnp:
            return _roughly(self, f)[0]
        if not self.applies.any():
            return f
        with np.errstate(all="ignore"):
            offset = f - self.origin
            y = np.sign(offset) * np.log1p(abs(offset) * self.inverse_width)
        return xp.where(self.applies, y, f)

    def of_rows(self, f: Array) -> Array:
        """The same for f (m, k), along whose last axis a CPU vectorizes."""
        return Compression(self.origin[:, None], self.inverse_width[:, None]).of(f)

    def slope(self, f: AnyArray) -> AnyArray:
        """(..., m) the derivative of that at f (..., m)."""
        xp = array_module(f, self.origin)
        if xp is jnp:
            return _roughly(self, f)[1]
        slope = self.inverse_width / (1 + abs(f - self.origin) * self.inverse_width)
        return xp.where(self.applies, slope, 1)

    def undone(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `of`."""
        with np.errstate(all="ignore"):
            offset = np.sign(y) * np.expm1(abs(y)) / self.inverse_width
        return np.where(self.applies, self.origin + offset, y)


@jax.jit  # So that it is traced and lowered once for each shape.
def _roughly(compression: Compression, f: Array) -> tuple[Array, Array]:
    """`of` and `slope`."""
    origin, inverse_width = (jnp.broadcast_to(term, f.shape) for term in compression)
    offset = f - origin
    ratio = 1 + abs(offset) * inverse_width
    applies = ratio * inverse_width > 0  # Without the ratio, a loop would get a kernel for this.
    logarithm, in_true_slopes = rough_log(ratio)
    return (
        lax.select(applies, lax.sign(offset) * logarithm, f),
        lax.select(applies, in_true_slopes * inverse_width / ratio, jnp.ones_like(f)),
    )


class Survey(NamedTuple):
    """What the first random points show of each objective, in arrays (m,).

    Values alone cannot tell a front's flat stretch from rounding errors: on DTLZ in float32, a
    point gains 4e-8 in one objective for each unit that it strays in another. But only a search
    finds such errors. Random points do not, so they tell which differences to believe.

    Attributes:
        spans_decades: some of them lie closer to the best or the worst than its rounding errors
            would, if those were of the objective's usual size. So they are far smaller there.
        best: of their values. Unless it is negative, a negative value may be a rounded 0.
    """

    spans_decades: Array
    best: Array

    @classmethod
    def blank(cls, m: int) -> "Survey":
        """That of a run that has seen nothing."""
        return cls(filled(m, False, bool), filled(m, 0))

    @classmethod
    def of(cls, f: Array) -> "Survey":
        """From the objectives f (T, m), of which only finite ones count."""
        counts = jnp.isfinite(f)
        best = jnp.where(counts, f, jnp.inf).min(axis=0, keepdims=True)
        worst = jnp.where(counts, f, -jnp.inf).max(axis=0, keepdims=True)
        to_an_end = least_of_few([f - best, worst - f])
        is_close = counts & (to_an_end > 0) & (to_an_end < RESOLUTION * (worst - best))
        surplus = jnp.where(is_close, CLOSE_ONE_IN - 1, -counts.astype(jnp.int32))
        return cls(surplus.sum(axis=0, dtype=jnp.int32) >= CLOSE_ONE_IN, best[0])

    def believed(self, f: Array, sizes: Array) -> tuple[Array, Array]:
        """f (k, m) as evidence, and (m,) the differences in it that may be rounding errors.

        `sizes` (m,) are the objectives' typical ones at the random points.
        """
        resolution = jnp.where(self.spans_decades, 0, RESOLUTION * sizes)
        return jnp.where(self.best[None] < 0, f, jnp.maximum(f, 0)), resolution

    def weights_against(self, generation: Array) -> Array:
        """(m,) of the votes against each objective's being steep, from 1 to FULL_WEIGHT."""
        return jnp.where(self.spans_decades, jnp.clip(generation, 1, FULL_WEIGHT), FULL_WEIGHT)


def of_steep_objectives(
    f: AnyArray, among: AnyArray, scaled: AnyArray, resolution: AnyArray, against: AnyArray
) -> Compression:
    """For the front of the rows `among` (k,) of f (k, m), which were `scaled` (k, m) so far.

    The origin is where the objective's cheapest trade begins, and the width is what that one loses.
    So no worthwhile stretch of the front is flat on the new scale. A loss of up to `resolution`
    (m,) counts as none, and `against` are the `Survey.weights_against`.
    """
    xp, stride = array_module(f), math.ceil(len(f) / MOST_POINTS)
    among = among[::stride]
    f, scaled = (xp.where(among[:, None], each[::stride], 0).T for each in (f, scaled))

    # The moves lead from the point of the column to that of the row.
    losses = f[:, :, None] - f[:, None]
    losses = xp.where(abs(losses) > resolution[:, None, None], losses, 0)
    is_beaten = among[:, None] & (greatest_of_few(losses) <= 0) & (greatest_of_few(-losses) > 0)
    on_front = among & ~is_beaten.any(axis=0)
    gain = greatest_of_few(row[None] - row[:, None] for row in scaled)
    is_pair = on_front[:, None] & on_front[None]
    ranges = -least(xp.where(is_pair[None], losses, 0), axis=(1, 2))
    negligible = NEGLIGIBLE * ranges[:, None, None]
    is_felt = losses > negligible
    is_trade = (is_pair & (gain >= WORTHWHILE))[None] & (losses > 0)
    is_free = is_trade & ~functools.reduce(operator.or_, is_felt)[None]

    decades = sum_of_few((losses <= share * negligible).astype(np.int32) for share in DECADES)
    votes_against = xp.where(is_trade & is_felt, against[:, None, None], 0)
    votes = xp.where(is_free, FULL_WEIGHT * VOTES_PER_DECADE * decades, -votes_against)
    is_steep = votes.sum(axis=(1, 2), dtype=np.int32) >= against * VOTES_PER_DECADE * FEWEST_DECADES

    width, origin = least_with(least(xp.where(is_free, losses, np.inf), axis=1), f)
    width = xp.maximum(width, ROUNDINGS * xp.finfo(f.dtype).eps * abs(origin))
    width = xp.maximum(width, _narrowest(ranges))
    return Compression(origin, xp.where(is_steep, 1 / width, 0))


def with_logarithms(
    compression: Compression, f: AnyArray, among: AnyArray, logarithmic: Sequence[bool]
) -> Compression:
    """With the `logarithmic` (m,) objectives on the scale that the rows `among` (k,) of f need."""
    if not any(logarithmic):
        return compression
    xp = array_module(f)
    sizes = xp.where(among[:, None], abs(f), 0)
    smallest = xp.where(sizes > 0, sizes, np.inf).min(axis=0)
    width = BELOW_LEAST * xp.where(smallest < np.inf, smallest, 1)
    width = xp.maximum(width, _narrowest(sizes.max(axis=0)))
    is_logarithmic = np.array(logarithmic)
    return Compression(
        xp.where(is_logarithmic, 0, compression.origin),
        xp.where(is_logarithmic, 1 / width, compression.inverse_width),
    )


def _narrowest(ranges: AnyArray) -> AnyArray:
    """(m,) the least widths in which these `ranges` (m,) do not overflow."""
    xp = array_module(ranges)
    return xp.maximum(ranges, 1) * xp.finfo(ranges.dtype).tiny


def shares_of_length(logarithmic: Sequence[bool], dtype: np.dtype) -> np.ndarray:
    """(m,) of mean 1: how long each objective's range counts."""
    weights = np.where(logarithmic, LOGARITHM_WEIGHT, 1)
    return (weights / weights.mean()).astype(dtype)


def of_front(f: AnyArray, on_front: AnyArray, logarithmic: Sequence[bool]) -> Compression:
    """That which a search would come to on the rows `on_front` (k,) of f (k, m)."""
    xp, m = array_module(f), f.shape[1]
    compression = with_logarithms(Compression.none(m), f, on_front, logarithmic)
    resolution, against = xp.zeros(m, f.dtype), xp.full(m, FULL_WEIGHT, np.int32)
    for _ in range(PASSES):
        y = compression.of(f)
        scaled = y / pareto.ranges(y, on_front)[None]
        steep = of_steep_objectives(f, on_front, scaled, resolution, against)
        compression = with_logarithms(steep, f, on_front, logarithmic)
        if xp is np and not steep.applies.any():  # The next pass would see the same.
            break
    return compression
