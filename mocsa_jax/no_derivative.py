"""Values that have no derivative, and say so when one is asked for.

JAX pushes a tangent through all that a function computes, even what is only returned beside the
loss. So the refusal is itself a tangent: an operation that raises only when it is run, compiled or
transposed, none of which happens to a tangent that nobody uses.
"""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mocsa_jax.arrays import PyTree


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
