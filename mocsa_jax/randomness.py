"""Random numbers as a hash of the key, the generation, a stream and the position in the array.

`jax.random` compiles a loop of its own for every draw on a CPU. This hash is a few integer
operations that fuse into whatever uses the numbers, and it is the same on every device.
"""

import math
import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import working_dtype
from mocsa_jax.fusion import stored


def _mix(bits: Any) -> Any:
    """The finalizer of MurmurHash3: each input bit flips each output bit half the time."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _fraction(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(working_dtype()) + 0.5) * 2.0**-23


class Dice(NamedTuple):
    """The random numbers of one generation."""

    first: Array
    second: Array

    @classmethod
    def of(cls, key: Array, generation: Array) -> "Dice":
        """From the (2,) uint32 key of a run."""
        first = _mix(_mix(key[1] ^ _mix(key[0])) + generation.astype(jnp.uint32))
        return cls(first, _mix(first + key[1]))

    def part(self, number: Any) -> "Dice":
        """Other numbers, for one of several uses of the same streams."""
        first = _mix(self.first ^ _mix(jnp.asarray(number + 1).astype(jnp.uint32)))
        return Dice(first, _mix(first + self.second))

    def bits(self, stream: str, *shape: int) -> Array:
        """uint32. Streams of different names are independent."""
        position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        salt = np.uint32(zlib.crc32(stream.encode()))
        return _mix(_mix(position + self.first) ^ (self.second + salt))

    def uniform(self, stream: str, *shape: int) -> Array:
        """Numbers strictly between 0 and 1."""
        return _fraction(self.bits(stream, *shape))

    def for_units(self, stream: str, units: Array, k: int) -> Array:
        """(k, n) uniform numbers, which agree within a row wherever `units` (k, n) do."""
        return _fraction(_mix(units.astype(jnp.uint32) + self.bits(stream, k, 1)))

    def one_of(self, stream: str, allowed: Array) -> Array:
        """(k,) a column at random among those `allowed` (k, n) in each row; any if none is."""
        k, n = allowed.shape
        column, low = lax.iota(jnp.uint32, n)[None], np.uint32((1 << n.bit_length()) - 1)
        keys = _mix(column + self.bits(stream, k, 1)) >> 1
        keys = jnp.where(allowed, keys, keys | np.uint32(1 << 31))
        return stored((((keys & ~low) | column).min(axis=1) & low).astype(jnp.int32))


def below(draw: Array, count: Any) -> Array:
    """Whole numbers from 0 to count - 1, from uniform draws."""
    return (draw * jnp.asarray(count).astype(draw.dtype)).astype(jnp.int32)


def digests(x: Array) -> Array:
    """(k,) a hash of each row of x (k, n)."""
    words = lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    places = _mix(lax.iota(jnp.uint32, words.shape[1]) + 1)
    return stored(_mix(words + places[None]).sum(axis=1, dtype=jnp.uint32))
