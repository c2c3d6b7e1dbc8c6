"""Traced values that a problem's functions close over, turned into a part of its `args`.

A problem that is built inside `jit`, `vmap` or `grad` may close over their tracers. A derivative
must reach those as it reaches `args`.
"""

import dataclasses

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from mocsa_jax.arrays import PyTree
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.traced import TracedFunction, jaxpr_of


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Hoisted(TracedFunction):
    """Its `args` are a pair: the user's own, and the constants of each function by name."""

    jaxpr: Jaxpr
    outputs: PyTreeDef

    def parts(self, x: jax.Array, args: PyTree) -> tuple[list[jax.Array], dict[str, jax.Array]]:
        own, constants = args.args if self.noisy else args
        own = Keyed(own, args.keys) if self.noisy else own
        flat = jax.core.eval_jaxpr(self.jaxpr, constants[self.name], x, *jax.tree.leaves(own))
        return self.outputs.unflatten(flat)


def without_closures(model: Model, args: PyTree) -> tuple[Model, PyTree]:
    """A model that closes over no tracer, and the `args` that it takes."""
    if not any(function.closes_over_tracers for function in model.functions):
        return model, args
    functions, constants = [], {}
    for function in model.functions:
        closed, shapes = jaxpr_of(function.parts, function, args)
        constants[function.name] = list(closed.consts)
        outputs = jax.tree.structure(shapes)
        functions.append(_Hoisted(**vars(function), jaxpr=closed.jaxpr, outputs=outputs))
    return dataclasses.replace(model, functions=tuple(functions)), (args, constants)
