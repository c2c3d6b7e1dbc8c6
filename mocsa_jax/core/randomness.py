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

from mocsa_jax.model.space import working_dtype


def _mix(bits: Any) -> Any:
    """The finalizer of MurmurHash3: each input bit flips each output bit half the time."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class Dice(NamedTuple):
    """The random numbers of one generation."""

    first: Array
    second: Array

    @classmethod
    def of(cls, key: Array, generation: Array) -> "Dice":
        """From the (2,) uint32 key of a run."""
        first = _mix(_mix(key[1] ^ _mix(key[0])) + generation.astype(jnp.uint32))
        return cls(first, _mix(first + key[1]))

    def uniform(self, stream: str, *shape: int) -> Array:
        """Numbers strictly between 0 and 1; streams of different names are independent."""
        position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        salt = np.uint32(zlib.crc32(stream.encode()))
        bits = _mix(_mix(position + self.first) ^ (self.second + salt))
        return ((bits >> 9).astype(jnp.int32).astype(working_dtype()) + 0.5) * 2.0**-23
