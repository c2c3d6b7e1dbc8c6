"""A front in JAX arrays of fixed shapes, as `solve` and `front_of` return it."""

import dataclasses
import functools
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import ENOUGH_DRAWS, estimate_anew
from mocsa_jax.model.packing import Packing
from mocsa_jax.state.state import State
from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import PyTree, indices, select, take, where
from mocsa_jax.tools.jax_modes import is_traced
from mocsa_jax.tools.randomness import RandomStreams

# --- Values that have no derivative, and say so when one is asked for.
#
# JAX pushes a tangent through all that a function computes, even what is only returned beside the
# loss. So the refusal is itself a tangent: an operation that raises only when it is run, compiled
# or transposed, none of which happens to a tangent that nobody uses.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(message: str, value: Array, source: PyTree) -> Array:
    """The floats `value`. A derivative with respect to the arrays `source` raises a TypeError."""
    return value


def _refused_tangent(message: str, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = without_derivative(message, *primals)
    moving = [each for each in jax.tree.leaves(tangents) if not isinstance(each, SymbolicZero)]
    total = sum(each.sum().real.astype(value.dtype) for each in moving)
    return value, jnp.ones_like(value) * _refuse.bind(total, message=message)


without_derivative.defjvp(_refused_tangent, symbolic_zeros=True)


def _raise(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: Array | ad.Zero, _: object, *, message: str) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        _raise(message=message)
    return [None]


_refuse = Primitive("no_derivative")
_refuse.def_abstract_eval(lambda tangent, *, message: tangent)
_refuse.def_impl(_raise)
mlir.register_lowering(_refuse, _raise)
ad.deflinear2(_refuse, _transpose)
batching.defvectorized(_refuse)


# --- What the user gets.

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


# --- The front in a state's bank.


class FinalFront(NamedTuple):
    """N rows, of which those of `mask` (N,) hold the front and come first.

    Attributes:
        x: (N, n) codes.
        f: (N, m), all to be minimized.
        violation: (N,).
        key, scales: those of the `State`.
        standard_error: (N, m) of `f` for a noisy problem; otherwise None.
        deviations: (N, r) the same of one draw of each value.
    """

    x: Array
    f: Array
    violation: Array
    mask: Array
    key: Array
    scales: Array
    standard_error: Array | None = None
    deviations: Array | None = None

    @property
    def ranges(self) -> Array:
        """(m,) of the front, with 1 in place of 0."""
        return pareto.ranges(self.f, self.mask)

    @property
    def holds_best(self) -> Array:
        """(N, m) the first row with the best value of each objective."""
        return indices(len(self.f))[:, None] == self.f.argmin(axis=0).astype(jnp.int32)[None]


def final_front(model: Model, args: PyTree, state: State) -> FinalFront:
    """Under noise the values are estimated anew, and no point is then dropped for those."""
    violation = jnp.where(state.mask, state.violation, jnp.inf)
    mask = pareto.undominated(state.f, pareto.least_violating(state.f, violation))
    front = FinalFront(state.x, state.f, violation, mask, state.key, state.scales)
    if model.noisy:
        front = _with_fresh_values(model, args, state.generation, front)
    return _with_other_rows_filled(model, _sorted(model, front))


def _with_fresh_values(
    model: Model, args: PyTree, generation: Array, front: FinalFront
) -> FinalFront:
    """Each point gets a draw for each generation, which adds about a sixth to a trained run."""
    x = where(~front.mask, front.x[front.mask.argmax()][None], front.x)
    draws = jnp.maximum(generation, ENOUGH_DRAWS)
    # A state does not know the equalities' tolerance, so on those the search's verdict stands.
    found = estimate_anew(model, x, args, RandomStreams.of(front.key, generation), draws, jnp.inf)
    violation = jnp.maximum(front.violation, found.violation)
    return front._replace(
        f=found.f,
        violation=violation,
        mask=pareto.least_violating(found.f, jnp.where(front.mask, violation, jnp.inf)),
        standard_error=found.standard_error[:, : model.sizes.objectives],
        deviations=jnp.nan_to_num(found.standard_error) * jnp.sqrt(draws.astype(x.dtype)),
    )


def _sorted(model: Model, front: FinalFront) -> FinalFront:
    """By the first objective in the user's sign. All other rows become copies of the first."""
    order = pareto.front_first(front.f, front.mask, model.maximize)
    mask = take(front.mask, order)
    rows = jnp.where(mask, order, order[0])
    return front._replace(
        x=take(front.x, rows),
        f=take(front.f, rows),
        violation=take(front.violation, rows),
        mask=mask,
        standard_error=take(front.standard_error, rows),
        deviations=take(front.deviations, rows),
    )


def _with_other_rows_filled(model: Model, front: FinalFront) -> FinalFront:
    """Their f is finite, so that a product with 0 is no NaN, and never ties with a solution's.

    With no solution at all, each row is the centre of the box, with the largest violation there is.
    """
    has_solution, dtype = front.mask[0], front.f.dtype
    centre = jnp.broadcast_to(model.space.first_point.astype(dtype)[None], front.x.shape)
    f = jnp.where(has_solution, front.f, 0)
    worst = f.max(axis=0)
    beyond = worst + jnp.maximum(pareto.ranges(f, front.mask), abs(worst))
    return front._replace(
        x=select(has_solution, front.x, centre),
        f=where(~front.mask, beyond[None], f),
        violation=jnp.where(has_solution, front.violation, jnp.finfo(dtype).max),
    )
