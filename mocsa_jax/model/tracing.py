"""The settings of JAX under which the user's functions are traced."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


@contextlib.contextmanager
def tracing(mesh: Any = None) -> Iterator[None]:
    """Products keep all their digits, and `mesh` is in force, unless the user has chosen otherwise.

    `vmap` turns `A @ x` into a product of matrices, which a GPU would round to 10 bits.
    """
    with contextlib.ExitStack() as stack:
        if jax.config.values["jax_default_matmul_precision"] is None:
            stack.enter_context(jax.default_matmul_precision("highest"))
        if mesh is not None and jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(
                jax.sharding.use_abstract_mesh(getattr(mesh, "abstract_mesh", mesh))
            )
        yield


def explicit_mesh(tree: Any) -> Mesh | None:
    """The mesh of an array whose sharding is part of its type, and so cannot be left behind."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            mesh = getattr(leaf.sharding, "mesh", None)
            if mesh is not None and AxisType.Explicit in mesh.axis_types:
                return mesh
    return None


def on_mesh(tree: Any, mesh: Mesh | None) -> Any:
    """Whole on each device of the mesh, which is how `jit` learns of those devices."""
    return tree if mesh is None else jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def constants(jaxpr: Any) -> Iterator[Any]:
    """All that a traced function closes over, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (getattr(operand, "val", None) for operand in equation.invars)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                yield from constants(inner)
