"""JAX's transformations and debugging modes, as far as our own work must heed or escape them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from mocsa_jax.arrays import PyTree

Returned = TypeVar("Returned")

_TRANSFER_GUARDS = {
    "jax_transfer_guard_host_to_device": jax.transfer_guard_host_to_device,
    "jax_transfer_guard_device_to_device": jax.transfer_guard_device_to_device,
    "jax_transfer_guard_device_to_host": jax.transfer_guard_device_to_host,
}


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf stands for an array under `jit`, `vmap`, `grad` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, whatever its arguments."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_in_users_program() -> bool:
    """Whether operations are being collected to be compiled, and not run at once."""
    return is_traced(lax.iota(int, 1))


def refuse_disabled_jit(name: str) -> None:
    """A run makes millions of operations, which would take hours one by one."""
    if jax.config.values["jax_disable_jit"]:
        raise RuntimeError(
            f"{name} cannot run while jit is disabled. To step through your functions, call "
            "problem.evaluate(x) inside jax.disable_jit(), and run the search outside it"
        )


@contextlib.contextmanager
def own_work() -> Iterator[None]:
    """Without the checks that our own work would fail, in this thread.

    It moves arrays to and from the host, and marks empty slots with NaN and infinity.
    """
    with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
        yield


class UsersModes:
    """Calls the user's code under the mesh and the checks that were in force when this was made.

    Attributes:
        debugs_nans: the user has asked to hear of NaN.
    """

    def __init__(self) -> None:
        mesh, values = jax.sharding.get_mesh(), jax.config.values
        self._mesh = None if mesh.empty else mesh
        self._guards = {guard: values[name] for name, guard in _TRANSFER_GUARDS.items()}
        self._debugs_infs = values["jax_debug_infs"]
        self.debugs_nans = values["jax_debug_nans"]

    def call(self, function: Callable[..., Returned], *args: object) -> Returned:
        """A callback, under all of them."""
        with contextlib.ExitStack() as stack:
            for guard, level in self._guards.items():
                stack.enter_context(guard(level))
            stack.enter_context(jax.debug_nans(self.debugs_nans))
            stack.enter_context(jax.debug_infs(self._debugs_infs))
            return self.call_on_mesh(function, *args)

    def call_on_mesh(self, function: Callable[..., Returned], *args: object) -> Returned:
        """Our own look at the user's functions, which needs the mesh alone."""
        with jax.set_mesh(self._mesh):
            return function(*args)
