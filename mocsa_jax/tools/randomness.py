"""Random numbers as a hash of the key, the generation, a stream and the position in the array.

`jax.random` compiles a loop of its own for every draw on a CPU. This counter-based generator is a
few integer operations that fuse into whatever uses the numbers, and is the same on every device.
"""

import math
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mocsa_jax.tools import labels
from mocsa_jax.tools.arrays import PyTree, materialized, working_dtype

FRACTION_BITS = 23  # As many as float32 holds with half a unit added.
TOP_BIT = np.uint32(1 << 31)


def _mix(bits: Array) -> Array:
    """The finalizer of MurmurHash3: each input bit flips each output bit half the time."""
    bits = lax.mul(_xor_shifted(bits, 16), np.uint32(0x85EBCA6B))
    bits = lax.mul(_xor_shifted(bits, 13), np.uint32(0xC2B2AE35))
    return _xor_shifted(bits, 16)


def _xor_shifted(bits: Array, places: int) -> Array:
    """`bits ^ (bits >> places)`. JAX traces an operator anew for each shape, but not lax."""
    return lax.bitwise_xor(bits, lax.shift_right_logical(bits, np.uint32(places)))


def _fraction(bits: Array) -> Array:
    """Floats strictly between 0 and 1, from the top bits of uint32."""
    real = working_dtype().type
    top = lax.shift_right_logical(bits, np.uint32(32 - FRACTION_BITS)).astype(jnp.int32)
    return lax.mul(lax.add(top.astype(real), real(0.5)), real(2.0**-FRACTION_BITS))


class RandomStreams(NamedTuple):
    """The random numbers of one generation. Each use names its stream, so no key is split.

    The names seed the streams: renaming one changes the results.
    """

    first: Array
    second: Array

    @classmethod
    def of(cls, key: Array, generation: Array) -> "RandomStreams":
        """The streams of a generation, from the (2,) uint32 key of a run."""
        first = _mix(_mix(key[1] ^ _mix(key[0])) + generation.astype(jnp.uint32))
        return cls(*materialized(jnp.stack([first, _mix(first + key[1])])))

    def fold_in(self, number: int | Array) -> "RandomStreams":
        """Other numbers under the same names, as for each pass of a loop."""
        first = _mix(self.first ^ _mix(jnp.asarray(number + 1).astype(jnp.uint32)))
        return RandomStreams(first, _mix(first + self.second))

    def bits(self, stream: str, *shape: int) -> Array:
        """Random uint32. Streams of different names are independent."""
        position = lax.iota(jnp.uint32, math.prod(shape))
        salt = np.uint32(zlib.crc32(stream.encode()))
        return _mix(_mix(position + self.first) ^ (self.second + salt)).reshape(shape)

    def uniform(self, stream: str, *shape: int) -> Array:
        """Numbers strictly between 0 and 1."""
        return _fraction(self.bits(stream, *shape))

    def standardized(self, stream: str, *shape: int) -> Array:
        """Uniform numbers with a mean of 0 and a variance of 1."""
        return math.sqrt(12) * (self.uniform(stream, *shape) - 0.5)

    def uniform_by_group(self, stream: str, groups: Array, k: int) -> Array:
        """(k, n) uniform numbers, which agree within a row wherever `groups` (k, n) do."""
        return _fraction(_mix(groups.astype(jnp.uint32) + self.bits(stream, k, 1)))

    def one_of(self, stream: str, allowed: Array) -> Array:
        """(k,) a column at random among those `allowed` (k, n) in each row; any if none is.

        The least of random keys wins, and carries its column in its last bits.
        """
        k, n = allowed.shape
        column = lax.iota(jnp.uint32, n)[None]
        column_bits = np.uint32((1 << n.bit_length()) - 1)
        keys = _mix(column + self.bits(stream, k, 1)) >> 1
        keys = jnp.where(allowed, keys, keys | TOP_BIT)
        winners = ((keys & ~column_bits) | column).min(axis=1)
        return materialized((winners & column_bits).astype(jnp.int32))


def integer_below(draw: Array, count: ArrayLike) -> Array:
    """Whole numbers from 0 to count - 1, from uniform draws."""
    return (draw * jnp.asarray(count).astype(draw.dtype)).astype(jnp.int32)


def digests(x: Array) -> Array:
    """(k,) a hash of each row of x (k, n)."""
    without_negative_zero = jnp.where(x == 0, 0, x)
    words = lax.bitcast_convert_type(without_negative_zero, jnp.uint32).reshape(len(x), -1)
    places = _mix(lax.iota(jnp.uint32, words.shape[1]) + 1)
    return materialized(_mix(words + places[None]).sum(axis=1, dtype=jnp.uint32))


def tree_digest(tree: PyTree) -> Array:
    """One uint32 from the arrays of a pytree and its static parts, the same in every process."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(tree))
    total = jnp.uint32(zlib.crc32(labels.without_addresses(str(structure)).encode()))
    for leaf in leaves:
        for words in _words_of(jnp.asarray(leaf)):
            # Nothing is reshaped, so that a sharded array stays where it is.
            for axis in range(words.ndim):
                words = _mix(words + lax.broadcasted_iota(jnp.uint32, words.shape, axis))
            total = _mix(total + words.sum(dtype=jnp.uint32))
    return total


def _words_of(array: Array) -> list[Array]:
    """Arrays of uint32 that hold all of its bits."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(array)]
    parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    wide = [part if part.dtype.itemsize >= 4 else part.astype(jnp.float32) for part in parts]
    return [lax.bitcast_convert_type(part, jnp.uint32) for part in wide]
