"""A front in JAX arrays of fixed shapes, as `solve` and `front_of` return it."""

import dataclasses

import jax
from jax import Array, lax

from mocsa_jax.arrays import PyTree
from mocsa_jax.jax_modes import is_traced
from mocsa_jax.model.packing import Packing
from mocsa_jax.no_derivative import without_derivative

X_HAS_NO_DERIVATIVE = (
    "front.x has no derivative; only front.f and front.violation have. To use the solutions as "
    "constants, write jax.lax.stop_gradient(front).x"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ArrayFront:
    """A pytree with a row for each of the bank's N slots. The front comes first, sorted by f[:, 0].

    The other rows repeat the first `x` and violation, with an `f` that is worse than any solution's
    in every objective. `bits` and `packing` are for the package's own use.

    Attributes:
        f: (N, m) in the user's own units and signs.
        violation: (N,) the summed constraint violation; 0 if feasible.
        mask: (N,) the rows that hold the front: the feasible solutions, or the least violating.
        standard_error: (N, m) of `f` for a noisy problem; otherwise None.
        bits: (N, n) the codes of x, read as integers. So JAX knows that they have no tangent, and
            a module's functions need not pass through `jit`.
    """

    f: Array
    violation: Array
    mask: Array
    standard_error: Array | None
    bits: Array
    packing: Packing = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """(N, n), or the pytree of the variables with a leading axis of N on every array."""
        if self.bits.dtype == jax.dtypes.float0:  # This is the tangent of a front.
            raise TypeError(X_HAS_NO_DERIVATIVE)
        with jax.transfer_guard("allow"):
            codes = lax.bitcast_convert_type(self.bits, f"float{8 * self.bits.dtype.itemsize}")
            if is_traced(self.f):
                codes = without_derivative(X_HAS_NO_DERIVATIVE, codes, self.f)
            return self.packing.unflatten(codes)

    def __repr__(self) -> str:
        return f"ArrayFront(x, f={self.f!r}, violation={self.violation!r}, mask={self.mask!r})"


def as_bits(codes: Array) -> Array:
    """The floats (N, n) as `ArrayFront.bits`."""
    return lax.bitcast_convert_type(codes, f"int{8 * codes.dtype.itemsize}")
