"""The user's JAX functions: checked once, then evaluated and differentiated on flat vectors."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef

from mocsa_jax.model import data, goals, noise, outputs
from mocsa_jax.model.noise import Keyed, Totals
from mocsa_jax.model.outputs import Extras, Layout, Output
from mocsa_jax.model.space import Space
from mocsa_jax.model.work import (
    CHEAP_WORK,
    calls_lapack,
    computes_on_the_host,
    work_of,
    work_of_outputs,
)
from mocsa_jax.tools import checks, control_flow
from mocsa_jax.tools.arrays import PyTree, working_dtype
from mocsa_jax.tools.control_flow import varying_like
from mocsa_jax.tools.jax_modes import AnyMesh, constants, explicit_mesh, is_traced, tracing

CONSTRAINT_OUTPUTS = (1, 2)  # The places of the inequalities and the equalities among `parts`.
LEAST_SAVING = 2  # A factor in work. A smaller one is not worth compiling the function once more.

_JACOBIAN_BY_MODE: dict[str, Callable[..., PyTree]] = {"forward": jax.jacfwd, "reverse": jax.jacrev}


class NanWatch:
    """Under `jax_debug_nans`, notes the first point at which a function returns NaN.

    JAX's own check sees only what a program returns, and a search passes over such points.

    Attributes:
        first: the codes (n,) of the first such point, once there is one.
    """

    def __init__(self) -> None:
        self.first: np.ndarray | None = None

    def passed(self, x: jax.Array, values: jax.Array) -> jax.Array:
        """The `values` at x (n,) as they are, once the host has seen them."""
        has_nan = jax.pure_callback(
            self._note,
            jax.ShapeDtypeStruct((), bool),
            lax.stop_gradient(x),
            jnp.isnan(values).any(),
            vmap_method="broadcast_all",
        )
        # The compiler would drop a call whose answer is not used.
        return jnp.where(jnp.isnan(values) & ~has_nan, 0, values)

    def _note(self, x: jax.Array, has_nan: jax.Array) -> np.ndarray:
        points, flags = np.asarray(x), np.asarray(has_nan)
        failed = points[flags & np.isfinite(points).all(axis=-1)]
        if self.first is None and len(failed):
            self.first = failed[0].copy()
        return flags


_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    """One of `objectives`, `inequalities` and `equalities`, from (n,) to (size,).

    `objectives` may return constraints too, which then follow its own values.
    Compared by identity: a new Problem must compile anew, as its closures may hold other data.
    """

    name: str
    function: Callable[..., Output]
    space: Space
    stated: tuple[str, ...] = ()  # The names of all the problem's functions.
    noisy: bool = False  # It takes a key, and so its `args` come as `Keyed`.
    layout: Layout = dataclasses.field(default_factory=Layout)
    modes: tuple[str, ...] = ()  # The autodiff modes that work, the cheaper first.
    mesh: AnyMesh | None = None  # That of the explicitly sharded arrays that it closes over.
    closes_over_tracers: bool = False
    uses_lapack: bool = False
    uses_host: bool = False
    work: float = 0  # Of one call, with the `args` that it was stated with.
    has_cheap_constraints: bool = False  # Beside costly objectives; see `linearize`.
    watch: NanWatch | None = None

    @property
    def size(self) -> int:
        return self.layout.sizes.total

    def parts(self, x: jax.Array, args: PyTree) -> tuple[list[jax.Array], dict[str, jax.Array]]:
        """A vector for each kind of value, and the extras, from one call."""
        return self.named_parts(x, args)[1:]

    def named_parts(
        self, x: jax.Array, args: PyTree
    ) -> tuple[Layout, list[jax.Array], dict[str, jax.Array]]:
        """A layout with just the names that the values came with, and then the `parts`."""
        found = outputs.by_kind(self.name, self._call(x, args), self.stated)
        names: tuple[str, ...] = ()
        if self.name == "objectives":  # Before any `tree.map`, which sorts a dict.
            names, found[self.name] = outputs.unnamed(found[self.name], self.layout.names)
        shapes: dict[str, Extras] = dict.fromkeys(outputs.KINDS[1:], ())
        for kind in shapes:
            by_name, known = found.get(kind), getattr(self.layout, kind)
            if isinstance(by_name, Mapping):
                whole = {key: jax.tree.map(_whole, part) for key, part in by_name.items()}
                shapes[kind], found[kind] = outputs.unnamed_constraints(kind, whole, known, xp=jnp)
        found = jax.tree.map(_whole, found)
        # In a dict, None stands for no constraints. As the function's own value it is refused.
        given = {key: part for key, part in found.items() if part is not None or key == self.name}
        values = [outputs.vector(kind, given.get(kind, ()), jnp) for kind in outputs.KINDS]
        return (
            Layout(outputs.Sizes(), (), names, *shapes.values()),
            values,
            outputs.traced_extras(found),
        )

    def _call(self, x: jax.Array, args: PyTree) -> Output:
        (args, _), keywords = goals.split(args), {}
        if self.noisy:
            args, keywords = args.args, {"key": noise.as_jax_key(args.keys)}
        point = self.space.packing.unflatten(x)
        if args is None:
            return self.function(point, **keywords)
        return self.function(point, data.as_given(args), **keywords)

    def __call__(self, x: jax.Array, args: PyTree) -> jax.Array:
        values = self._values(x, args)
        return self._watched(x, jnp.concatenate([part for part in values if part.size] or values))

    def _values(self, x: jax.Array, args: PyTree) -> list[jax.Array]:
        is_sample = self.noisy and args.keys.ndim > 1
        return self._over_sample(x, args) if is_sample else self.parts(x, args)[0]

    def _watched(self, x: jax.Array, values: jax.Array) -> jax.Array:
        return values if self.watch is None else self.watch.passed(x, values)

    def _over_sample(self, x: jax.Array, sample: Keyed) -> list[jax.Array]:
        if sample.blocks is None:
            values = noise.cautious_mean(self._totals(x, sample), len(sample.keys), self._safety)
        else:
            values = _over_blocks(self, x, sample)
        return jnp.split(values, np.cumsum(self.layout.sizes[:2]))

    def _totals(self, x: jax.Array, sample: Keyed) -> Totals:
        """Of the values (size,) over one block of draws."""

        def one_draw(key: jax.Array) -> jax.Array:
            return jnp.concatenate(self.parts(x, Keyed(sample.args, key))[0])

        return Totals.of(jax.vmap(one_draw)(sample.keys))

    @property
    def _safety(self) -> np.ndarray:
        """(size,) the standard errors by which each value of a sample is raised."""
        return np.repeat([0, noise.SAFETY, 0], self.layout.sizes).astype(working_dtype())

    def for_tracing(self, args: PyTree) -> PyTree:
        """The problem's `args`, with some key if it needs one."""
        return Keyed(args, noise.ANY_KEY) if self.noisy else args

    def linearize(self, x: jax.Array, args: PyTree) -> tuple[jax.Array, jax.Array]:
        """Values (size,) and Jacobian (size, n) at x (n,).

        Cheap constraints are differentiated apart, so that their many passes skip the objectives.
        """
        if not self.has_cheap_constraints:
            return _with_jacobian(lambda x: self(x, args), x, self.modes[0])
        parts = (
            _with_jacobian(lambda x: self._values(x, args)[0], x, "reverse"),
            _with_jacobian(lambda x: jnp.concatenate(self._values(x, args)[1:]), x, self.modes[0]),
        )
        values, jacobian = map(jnp.concatenate, zip(*parts, strict=True))
        return self._watched(x, values), jacobian


def _with_jacobian(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, mode: str
) -> tuple[jax.Array, jax.Array]:
    def values_twice(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = function(x)
        return values, values

    jacobian, values = _JACOBIAN_BY_MODE[mode](values_twice, has_aux=True)(x)
    return values, jacobian


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _over_blocks(function: TracedFunction, x: jax.Array, sample: Keyed) -> jax.Array:
    """Its values (size,) on a sample that may grow. Reverse mode cannot follow such a loop."""
    values, _ = _summed_over_blocks(function, x, sample, lambda b: (function._totals(x, b), ()))
    return values


@_over_blocks.defjvp
def _over_blocks_with_slopes(
    function: TracedFunction, primals: tuple[jax.Array, Keyed], tangents: tuple[jax.Array, Keyed]
) -> tuple[jax.Array, jax.Array]:
    """The slope of a margin is taken within each block, which is near enough for a minimizer."""
    x, sample = primals
    blocks = jnp.asarray(sample.blocks).astype(x.dtype)

    def share_of_values(x: jax.Array, block: Keyed) -> tuple[jax.Array, Totals]:
        totals, safety = function._totals(x, block), function._safety / jnp.sqrt(blocks)
        return noise.cautious_mean(totals, len(block.keys), safety) / blocks, totals

    def of_block(block: Keyed) -> tuple[Totals, jax.Array]:
        return _JACOBIAN_BY_MODE[function.modes[0]](share_of_values, has_aux=True)(x, block)[::-1]

    no_slopes = jnp.zeros((function.size, len(x)), x.dtype)
    values, jacobian = _summed_over_blocks(function, x, sample, of_block, no_slopes)
    return values, jacobian @ tangents[0]


def _summed_over_blocks(
    function: TracedFunction,
    x: jax.Array,
    sample: Keyed,
    of_block: Callable[[Keyed], tuple[Totals, PyTree]],
    zeros: PyTree = (),
) -> tuple[jax.Array, PyTree]:
    """The values (size,), and the sum of whatever else comes `of_block`, which is like `zeros`."""
    assert sample.blocks is not None

    def add_block(number: jax.Array, so_far: tuple[Totals, PyTree]) -> tuple[Totals, PyTree]:
        totals, terms = of_block(sample.block(number))
        return so_far[0].joined(totals), jax.tree.map(jnp.add, so_far[1], terms)

    start = varying_like((Totals(*[jnp.zeros(function.size, x.dtype)] * 3), zeros), (x, sample))
    totals, summed = control_flow.fori_loop(sample.blocks, add_block, start)
    draws = (sample.blocks * len(sample.keys)).astype(x.dtype)
    return noise.cautious_mean(totals, draws, function._safety), summed


def inspected(
    name: str,
    functions: Mapping[str, Callable[..., Output]],
    space: Space,
    args: PyTree,
    gradients: str,
    noisy: bool,
) -> TracedFunction:
    """Trace one of the functions without running it, to learn its sizes and its autodiff mode."""
    checks.function(name, functions[name])
    checks.arity(name, functions[name], with_args=args is not None, with_key=noisy)
    traced = TracedFunction(name, functions[name], space, tuple(functions), noisy)
    jaxpr, layout = trace(traced, args)
    closed_over = list(constants(jaxpr))
    data.check_closure(name, functions[name], closed_over)
    mesh = explicit_mesh(closed_over)
    traced = dataclasses.replace(
        traced,
        layout=layout,
        mesh=mesh,
        closes_over_tracers=is_traced(closed_over),
        uses_lapack=calls_lapack(jaxpr),
        uses_host=computes_on_the_host(jaxpr),
        work=work_of(jaxpr),
    )
    if gradients == "none":
        return traced
    with tracing(mesh or explicit_mesh(args)):
        modes = _working_modes(traced, traced.for_tracing(args), gradients)
    is_split = "reverse" in modes and _saves_by_splitting(traced, jaxpr)
    return dataclasses.replace(traced, modes=modes, has_cheap_constraints=is_split)


def _saves_by_splitting(traced: TracedFunction, jaxpr: ClosedJaxpr) -> bool:
    """Whether it pays to differentiate the objectives and the constraints apart."""
    sizes = traced.layout.sizes
    if not (sizes.objectives and sizes.constraints and traced.work > CHEAP_WORK):
        return False
    passes = min(traced.space.size, sizes.total)
    apart = sizes.objectives * traced.work + passes * work_of_outputs(jaxpr, CONSTRAINT_OUTPUTS)
    return LEAST_SAVING * apart < passes * traced.work


def _working_modes(traced: TracedFunction, args: PyTree, gradients: str) -> tuple[str, ...]:
    name, space = traced.name, traced.space
    # Forward mode costs a pass for each variable, reverse mode one for each output.
    cheaper_first = ["forward", "reverse"] if space.size <= traced.size else ["reverse", "forward"]
    modes = []
    for mode in cheaper_first if gradients == "auto" else [gradients]:
        try:
            jax.eval_shape(
                dataclasses.replace(traced, modes=(mode,)).linearize, _point(space), args
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            if gradients != "auto":
                raise ValueError(
                    f"gradients={gradients!r} cannot differentiate {name}; use 'auto'. "
                    f"JAX said: {_first_line(error)}"
                ) from error
        else:
            modes.append(mode)
            if mode == "reverse":  # Nothing needs forward mode once this one works.
                break
    if not modes:
        checks.warn(
            f"JAX cannot differentiate {name} in either mode, so the local minimizer is off; "
            "pass gradients='none' to silence this"
        )
    return tuple(modes)


def trace(traced: TracedFunction, args: PyTree) -> tuple[ClosedJaxpr, Layout]:
    """The function's jaxpr, and what it returns."""
    with_names: list[Layout] = []

    def parts(x: jax.Array, args: PyTree) -> tuple[list[jax.Array], dict[str, jax.Array]]:
        layout, values, extras = traced.named_parts(x, args)
        with_names.append(layout)
        return values, extras

    try:
        jaxpr, (values, extras) = jaxpr_of(parts, traced, args)
    except (TypeError, ValueError, IndexError) as error:
        if traced.noisy and "unexpected keyword argument 'key'" in str(error):  # As under `jit`.
            form = checks.call_form(args is not None, with_key=True)
            raise TypeError(f"{traced.name} must be callable as {form}: {error}") from error
        # NumPy wraps JAX's error when a traced value is assigned into an array.
        if not any(isinstance(e, _NOT_TRACEABLE) for e in (error, error.__cause__)):
            raise
        raise TypeError(
            f"{traced.name} cannot be traced by JAX: it calls NumPy or math, or uses a Python "
            "`if` or a boolean index, on a value that depends on x. Use jax.numpy and jnp.where, "
            f"or build the problem with Problem.from_numpy. JAX said: {_first_line(error)}"
        ) from error
    shapes = tuple((name, extra.shape) for name, extra in extras.items())
    sizes = outputs.Sizes(*(part.size for part in values))
    return jaxpr, with_names[-1]._replace(sizes=sizes, extras=shapes)


def jaxpr_of(
    parts: Callable[[jax.Array, PyTree], PyTree], traced: TracedFunction, args: PyTree
) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of `parts`, which calls the function, and the shapes that it returns."""

    def as_in_a_run(x: jax.Array, args: PyTree) -> PyTree:
        return parts(varying_like(x, args), args)

    with tracing(traced.mesh or explicit_mesh(args)):
        shaped = jax.make_jaxpr(as_in_a_run, return_shape=True)
        return shaped(_point(traced.space), traced.for_tracing(args))


def _whole(part: Output) -> Output:
    """Values that are spread over the user's mesh are needed on each of its devices."""
    sharding = jax.typeof(part).sharding if isinstance(part, jax.Array) else None
    if sharding is None or not any(sharding.spec):
        return part
    with tracing(sharding.mesh):
        return jax.sharding.reshard(part, PartitionSpec())


def _point(space: Space) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((space.size,), working_dtype())


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


# --- Traced values that a problem's functions close over, turned into a part of its `args`.
#
# A problem that is built inside `jit`, `vmap` or `grad` may close over their tracers. A derivative
# must reach those as it reaches `args`.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Hoisted(TracedFunction):
    """Its `args` are a pair: the user's own, and the constants of each function by name."""

    jaxpr: Jaxpr
    outputs: PyTreeDef

    def parts(self, x: jax.Array, args: PyTree) -> tuple[list[jax.Array], dict[str, jax.Array]]:
        args, _ = goals.split(args)
        own, constants = args.args if self.noisy else args
        own = Keyed(own, args.keys) if self.noisy else own
        flat = jax.core.eval_jaxpr(self.jaxpr, constants[self.name], x, *jax.tree.leaves(own))
        return self.outputs.unflatten(flat)


def without_closures(
    functions: tuple[TracedFunction, ...], args: PyTree
) -> tuple[tuple[TracedFunction, ...], PyTree]:
    """Functions that close over no tracer, and the `args` that they take."""
    if not any(function.closes_over_tracers for function in functions):
        return functions, args
    hoisted, closed_over = [], {}
    for function in functions:
        closed, shapes = jaxpr_of(function.parts, function, args)
        closed_over[function.name] = list(closed.consts)
        structure = jax.tree.structure(shapes)
        hoisted.append(_Hoisted(**vars(function), jaxpr=closed.jaxpr, outputs=structure))
    return tuple(hoisted), (args, closed_over)
