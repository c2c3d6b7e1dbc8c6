"""JAX's loops and branches, in forms that also work inside a user's `shard_map`.

There an array's type says along which axes of the mesh it *varies*. JAX wants each part of a
carry to keep its type, but ours often begin or end as constants. So all parts are typed as varying
wherever one does. Elsewhere these are `lax`'s own.
"""

from collections.abc import Callable, Hashable

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from mocsa_jax.tools.arrays import PyTree, Tree, select, with_batch_axis


def fori_loop(count: ArrayLike, body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`body(index, carry)` for each index from 0 to count - 1."""
    start = varying_like(start, start)
    return lax.fori_loop(0, count, lambda index, now: varying_like(body(index, now), now), start)


def while_loop(
    goes_on: Callable[[Tree], ArrayLike], body: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`body(carry)` as long as `goes_on(carry)`."""
    start = varying_like(start, start)
    return lax.while_loop(goes_on, lambda now: varying_like(body(now), now), start)


def run_if(condition: Array, work: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`work(carry)` if the condition holds, else `carry`.

    It is a loop of one pass or none. Under `vmap` a branch would always run, but this is skipped
    where no element needs it.
    """
    start: tuple[ArrayLike, Tree] = (condition, carry)
    return while_loop(lambda now: now[0], lambda now: (False, work(now[1])), start)[1]


def cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """The result of one of two branches. JAX cannot `vmap` one whose condition varies."""
    if _varying_axes(condition):
        return select(condition, if_true(), if_false())
    return lax.cond(condition, if_true, if_false)


def skipping_unless(is_needed: Array, work: Callable[[], Tree], stand_in: Tree) -> Tree:
    """`work()`, for which `stand_in` does as well wherever that is not needed.

    Only a CPU skips the work, since a branch would make a GPU wait for the host.
    """
    if _varying_axes(is_needed):
        return work()
    traced_once = jax.jit(work)
    return lax.platform_dependent(
        cpu=lambda: lax.cond(is_needed, traced_once, lambda: stand_in), default=traced_once
    )


@jax.custom_batching.custom_vmap
def batched_alike(arrays: Tree) -> Tree:
    """The same arrays. A `vmap` that gives one of them its axis gives it to all.

    Use it on the first carry of a loop with a large body. If a part of the carry starts without
    the axis and gains it in the body, `vmap` traces that body a second time.
    """
    return arrays


@batched_alike.def_vmap
def _add_axis(size: int, has_axis: list[PyTree], arrays: Tree) -> tuple[Tree, PyTree]:
    batched = with_batch_axis(arrays, has_axis[0], size)
    return batched_alike(batched), jax.tree.map(lambda _: True, arrays)


def varying_like(tree: Tree, others: PyTree) -> Tree:
    """The arrays, typed as varying along every axis that one of the `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    wanted = _varying_axes(others)

    def cast(array: Array) -> Array:
        missing = tuple(wanted - _varying_axes(array))
        return lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(cast, tree)


def _varying_axes(tree: PyTree) -> frozenset[Hashable]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))
