"""JAX's transformations and debugging modes, as far as our own work must heed or escape them."""

import contextlib
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, get_opaque_trace_state
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from mocsa_jax.tools.arrays import PyTree, Tree

Returned = TypeVar("Returned")

# The checks that our own work would fail: each with its context, and the value that turns it off.
_CHECKS: dict[str, tuple[Callable[..., AbstractContextManager[None]], str | bool]] = {
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
}


def setting(name: str) -> Any:
    """One of JAX's, as it is in this thread. `jax.config.values` would look up all of them."""
    return getattr(jax.config, name)


def device_in_use() -> jax.Device:
    """Where JAX puts a new array. `jax.default_backend` does not heed `jax.default_device`."""
    default = setting("jax_default_device")
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def on_cpu() -> AbstractContextManager[None]:
    """New arrays stay off an accelerator, since JAX takes most of its memory with the first."""
    platforms = setting("jax_platforms")
    if platforms and "cpu" not in platforms.split(","):  # The user has left JAX no CPU.
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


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
    if setting("jax_disable_jit"):
        raise RuntimeError(
            f"{name} cannot run while jit is disabled. To step through your functions, call "
            "problem.evaluate(x) inside jax.disable_jit(), and run the search outside it"
        )


@contextlib.contextmanager
def own_work() -> Iterator[None]:
    """Without the checks that our own work would fail, in this thread.

    It moves arrays to and from the host, and marks empty slots with NaN and infinity.
    """
    with contextlib.ExitStack() as stack:
        for context, off in _CHECKS.values():
            stack.enter_context(context(off))
        yield


class UsersModes:
    """Calls the user's code under the mesh and the checks that were in force when this was made.

    Attributes:
        debugs_nans: the user has asked to hear of NaN.
    """

    def __init__(self) -> None:
        mesh = jax.sharding.get_mesh()
        self._mesh = None if mesh.empty else mesh
        self._checks = {name: setting(name) for name in _CHECKS}
        self.debugs_nans: bool = self._checks["jax_debug_nans"]

    def call(self, function: Callable[..., Returned], *args: object) -> Returned:
        """A callback, under all of them."""
        with contextlib.ExitStack() as stack:
            for name, (context, _) in _CHECKS.items():
                stack.enter_context(context(self._checks[name]))
            return self.call_on_mesh(function, *args)

    def call_on_mesh(self, function: Callable[..., Returned], *args: object) -> Returned:
        """Our own look at the user's functions, which needs the mesh alone."""
        with jax.set_mesh(self._mesh):
            return function(*args)


# --- The settings of JAX under which the user's functions are traced.

AnyMesh = Mesh | AbstractMesh


@contextlib.contextmanager
def tracing(mesh: AnyMesh | None = None) -> Iterator[None]:
    """Products keep all their digits, and `mesh` is in force, unless the user has chosen otherwise.

    `vmap` turns `A @ x` into a product of matrices, which a GPU would round to 10 bits.
    """
    with contextlib.ExitStack() as stack:
        if setting("jax_default_matmul_precision") is None:
            stack.enter_context(jax.default_matmul_precision("highest"))
        if mesh is not None and jax.sharding.get_abstract_mesh().empty:
            abstract = mesh.abstract_mesh if isinstance(mesh, Mesh) else mesh
            stack.enter_context(jax.sharding.use_abstract_mesh(abstract))
        yield


@contextlib.contextmanager
def explaining_errors() -> Iterator[None]:
    """Say what to do about a check that has failed inside a user's function, such as Diffrax's."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # JAX raises either, by the way of the call.
        raised = re.findall(r"^\S*EquinoxRuntimeError: (.*)", str(error), re.MULTILINE)
        if not raised:
            raise
        raise jax.errors.JaxRuntimeError(
            "a function raised an error at one of the points tried. Return NaN there, and such "
            "points are passed over: in Diffrax and Optimistix pass throw=False, and use "
            "jnp.where(solution.result == RESULTS.successful, values, jnp.nan). A checkpoint keeps "
            f"what was found before. The error was: {raised[-1]}"
        ) from error


def explicit_mesh(tree: PyTree) -> AnyMesh | None:
    """The mesh of an array whose sharding is part of its type, and so cannot be left behind.

    Of a traced array only the abstract mesh is known.
    """
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            typed = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
            mesh = getattr(typed.sharding, "mesh", None)
            if mesh is not None and AxisType.Explicit in mesh.axis_types:
                return mesh
    return None


def on_mesh(tree: Tree, mesh: AnyMesh | None) -> Tree:
    """The arrays, whole on each device of the mesh, which is how `jit` learns of them."""
    if not isinstance(mesh, Mesh):
        return tree
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def constants(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[object]:
    """All that a traced function closes over, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (getattr(operand, "val", None) for operand in equation.invars)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                yield from constants(inner)
