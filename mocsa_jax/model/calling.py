"""Calling a JAX problem's functions from the host, outside any run. Arrays come and go in NumPy."""

import functools

import jax
import numpy as np

from mocsa_jax.arrays import PyTree, filled
from mocsa_jax.model.estimates import Estimate, estimate
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.tracing import explaining_errors, on_mesh, tracing
from mocsa_jax.randomness import RandomStreams

FEWEST_ROWS = 64  # Extras are computed for a power of two of rows, so that few shapes compile.
USUAL_DRAWS = 256  # They cut the noise of a single draw to a sixteenth.

_call_functions = jax.jit(Model.call_functions, static_argnums=0)


def call_on_rows(
    model: Model, args: PyTree, x: np.ndarray, keep_trace: bool = True, draws: int = USUAL_DRAWS
) -> list[np.ndarray]:
    """The objectives, inequalities and equalities that the functions return for codes x (k, n).

    Without `keep_trace` it goes through a `jit` that is thrown away. A noisy problem is averaged
    over so many `draws`, which are always the same.
    """
    if model.noisy:
        fixed = RandomStreams(*filled(2, 0, np.uint32))
        return model.sizes.split(estimate_at(model, args, x, fixed, draws, common=True).mean)
    call = _call_functions
    if not keep_trace:
        call = jax.jit(lambda *given: Model.call_functions(*given), static_argnums=0)
    mesh = model.mesh(args)
    with tracing(mesh), explaining_errors():
        return model.sizes.split(np.array(call(model, on_mesh(x, mesh), args)))


def estimate_at(
    model: Model, args: PyTree, x: np.ndarray, rng: RandomStreams, draws: int, common: bool
) -> Estimate[np.ndarray]:
    """The `estimate` of a noisy problem at x (k, n)."""
    mesh = model.mesh(args)
    with tracing(mesh), explaining_errors():
        found = estimate(model, on_mesh(x, mesh), args, rng, np.int32(draws), common=common)
        return jax.tree.map(np.array, found)


def extras_at(model: Model, args: PyTree, x: np.ndarray) -> dict[str, np.ndarray]:
    """The extras at x (k, n)."""
    rows = max(2 ** (len(x) - 1).bit_length(), FEWEST_ROWS)
    mesh = model.mesh(args)
    with tracing(mesh):
        found = _extras(model, on_mesh(np.resize(x, (rows, x.shape[1])), mesh), args)
    return {name: np.array(array)[: len(x)] for name, array in found.items()}


@functools.partial(jax.jit, static_argnums=0)
def _extras(model: Model, x: jax.Array, args: PyTree) -> dict[str, jax.Array]:
    return model.over_lanes(lambda row: model.functions[0].parts(row, args)[1], x)
