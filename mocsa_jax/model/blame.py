"""Finding the objective that a gradient's NaN comes from.

In reverse mode one NaN spoils the gradients of all values that are stacked with it, as 0 * NaN is
NaN. So each value is traced back to before the stacking, and differentiated there alone.
"""

import math

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from mocsa_jax.model.functions import TracedFunction, trace
from mocsa_jax.tools.arrays import PyTree

_JOINING = {"concatenate", "stack"}
_RESHAPING = {"atleast_1d", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


def without_finite_gradient(function: TracedFunction, args: PyTree, x: np.ndarray) -> np.ndarray:
    """(m,) the objectives whose own gradient at x (n,) is not finite.

    Those that the function computes as one array cannot be told apart, and share the blame.
    """
    traced, data = trace(function, args)[0], jax.tree.leaves(function.for_tracing(args))

    def is_to_blame(source: Var | Literal) -> bool:
        def total(x: jax.Array, data: list[jax.Array]) -> jax.Array:
            alone = traced.jaxpr.replace(outvars=[source])
            return jax.core.eval_jaxpr(alone, traced.consts, x, *data)[0].astype(x.dtype).sum()

        return not np.isfinite(jax.jit(jax.grad(total))(x, data)).all()

    sources = _sources(traced.jaxpr, traced.jaxpr.outvars[0])
    return np.repeat([is_to_blame(each) for each in sources], [_size(each) for each in sources])


def _sources(jaxpr: Jaxpr, array: Var | Literal) -> list[Var | Literal]:
    """The arrays whose entries, one after another, are those of this one."""
    made_by = next((each for each in jaxpr.eqns if array in each.outvars), None)
    if made_by is None:
        return [array]
    # A function of jax.numpy is one call, under its own name.
    name, parts = made_by.params.get("name", made_by.primitive.name), made_by.invars
    is_joined = name in _JOINING and len(_shape(array)) == 1
    is_reshaped = name in _RESHAPING and _size(parts[0]) == _size(array)
    if not (is_joined or is_reshaped):
        return [array]
    return [source for part in parts for source in _sources(jaxpr, part)]


def _shape(array: Var | Literal) -> tuple[int, ...]:
    return getattr(array.aval, "shape", ())


def _size(array: Var | Literal) -> int:
    return math.prod(_shape(array))
