"""A problem as the algorithm calls it: from flat vectors to flat values."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax.model import goals
from mocsa_jax.model.black_box.evaluator import BlackBox, readings_now
from mocsa_jax.model.data import Parcel
from mocsa_jax.model.functions import TracedFunction
from mocsa_jax.model.goals import Limits
from mocsa_jax.model.noise import Keyed, Report, estimate, estimate_anew
from mocsa_jax.model.outputs import Extras, Sizes
from mocsa_jax.model.space import Space
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import AnyArray, PyTree, Tree, array_module, filled, take, working_dtype
from mocsa_jax.tools.jax_modes import (
    AnyMesh,
    explaining_errors,
    explicit_mesh,
    on_mesh,
    setting,
    tracing,
)
from mocsa_jax.tools.randomness import RandomStreams

WORK_AT_ONCE = 3e8  # Enough to keep a device busy, and its arrays fill a gigabyte at worst.
FEWEST_LEVELS = 20  # If rounding errs by over one in so many of a value's range, it is blurred.


class Cost(NamedTuple):
    """A number of evaluations, and the number of those at which gradients are taken too."""

    evaluations: Any  # Whole numbers, which a compiled program may have to work out.
    gradients: Any

    def as_array(self) -> Any:
        """(2,) as a run counts them."""
        return array_module(*self).array(self, np.int32)


@dataclasses.dataclass(frozen=True)
class Model:
    """A problem without its data: the part that compiled code is specialized on.

    The *values* of a solution are one vector of length r: objectives (all to be minimized),
    then inequalities, then equalities. They come from JAX `functions`, or from a `black_box`.
    If it `has_limits`, m more inequalities follow the user's: each objective less its limit.

    Attributes:
        stated_sizes: of what the functions return, which is without those.
        constraints: the names and shapes of the user's.
        logarithmic: for each objective, whether it is among the `log_objectives`.
        work: of one evaluation of the JAX functions, as `work_of` counts it.
        width: the evaluations that a run aims to make in each call; see `solvers/widths.py`.
        widest_call: the most evaluations that the user allows at once, if any.
        points_that_fit: in memory at once, if a run has found that not all do.
        has_chosen_gradients: the user has named their mode, so they may be stand-ins on purpose.
        affords_hessian: a whole matrix (n, n) costs little beside it, as `work.py` judges.
        draws: of a noisy problem in one evaluation; above 1 only in a `SampleAverage`.
    """

    space: Space
    stated_sizes: Sizes
    maximize: tuple[bool, ...]
    objective_names: tuple[str, ...]
    logarithmic: tuple[bool, ...]
    constraints: Extras = ()
    has_limits: bool = False
    functions: tuple[TracedFunction, ...] = ()
    black_box: BlackBox | None = None
    extras: Extras = ()
    work: float = 0
    width: int = 1
    widest_call: int | None = None
    points_that_fit: int | None = None
    has_chosen_gradients: bool = False
    affords_hessian: bool = False
    draws: int = 1

    @property
    def sizes(self) -> Sizes:
        """Those of the values."""
        m, p, q = self.stated_sizes
        return Sizes(m, p + m, q) if self.has_limits else self.stated_sizes

    @property
    def noisy(self) -> bool:
        return any(function.noisy for function in self.functions)

    @property
    def is_black_box(self) -> bool:
        return self.black_box is not None

    @property
    def differentiable(self) -> bool:
        return not self.is_black_box and all(function.modes for function in self.functions)

    @property
    def trainable(self) -> bool:
        """Whether its form lets a run begin by training a curve, which may yet prove wrong."""
        if self.is_black_box or self.space.has_discrete:
            return False
        if not self.differentiable:
            return self.space.is_network and not self.sizes.equalities
        return self.space.is_network or self.noisy

    @property
    def has_reverse_mode(self) -> bool:
        """Whether reverse mode works on every function."""
        return all("reverse" in function.modes for function in self.functions)

    @property
    def signs(self) -> np.ndarray:
        """For each number that the functions return: -1 for a maximized objective, otherwise 1."""
        flipped = self.maximize + (False,) * self.stated_sizes.constraints
        return np.where(flipped, -1, 1).astype(working_dtype())

    @property
    def is_objective(self) -> np.ndarray:
        """(r,) the mask of the objectives."""
        return np.repeat([True, False, False], self.sizes)

    @property
    def is_equality(self) -> np.ndarray:
        """(r,) the mask of the equalities."""
        return np.repeat([False, False, True], self.sizes)

    def keyed(self, args: PyTree, key: jax.Array) -> PyTree:
        """The `args` for one draw with this key (2,), if it is noisy."""
        return Keyed(args, key) if self.noisy else args

    def averaged(self, draws: int) -> "SampleAverage":
        """A noisy problem as the average of so many `draws`."""
        work = self.work * draws / self.draws
        return SampleAverage(**vars(dataclasses.replace(self, draws=draws, work=work)))

    def args_of_run(self, args: PyTree, key: jax.Array) -> PyTree:
        """The `args` that it is evaluated with in the run of this key (2,)."""
        return args

    def excess(self, values: AnyArray, tolerance: float | AnyArray) -> AnyArray:
        """(..., r) how far the values (..., r) break each constraint; 0 for the objectives."""
        xp, row = array_module(values), (None,) * (values.ndim - 1)
        above = xp.where(self.is_equality[row], abs(values) - tolerance, values)
        return xp.where(self.is_objective[row], 0, xp.maximum(above, 0))

    def mesh(self, args: PyTree) -> AnyMesh | None:
        """The user's own mesh, if the functions work on explicitly sharded arrays."""
        for function in self.functions:
            if function.mesh is not None:
                return function.mesh
        return None if self.is_black_box else explicit_mesh(args)

    @property
    def width_in_points(self) -> int:
        """The points that fill the `width`, where each takes all of its `draws`."""
        return self.width // self.draws

    @property
    def points_at_once(self) -> int:
        """The most points for which the functions' arrays are made together."""
        if self.points_that_fit is not None:
            return self.points_that_fit
        if self.widest_call is not None:
            return max(self.widest_call // self.draws, 1)
        return max(int(WORK_AT_ONCE / max(self.work, 1)), self.width_in_points, 1)

    def map_points(self, function: Callable[..., Tree], *arrays: PyTree, points: int = 1) -> Tree:
        """`vmap` of a function that evaluates so many `points`; in blocks, if those are large."""
        rows, most = len(jax.tree.leaves(arrays)[0]), max(self.points_at_once // points, 1)
        if rows <= most:
            return jax.vmap(function)(*arrays)
        # The first rows repeat, so that no remainder needs the function compiled again.
        blocks = math.ceil(rows / most)
        size = math.ceil(rows / blocks)
        by_block = take(arrays, np.arange(blocks * size).reshape(blocks, size) % rows)
        found = jax.lax.map(lambda block: jax.vmap(function)(*block), by_block)
        return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:rows], found)

    def call_functions(self, x: jax.Array, args: PyTree) -> jax.Array:
        """(k, r) what the JAX functions return for x (k, n), in the user's own signs."""
        return self.map_points(lambda row: self.call_at(row, args), x)

    def call_at(self, x: jax.Array, args: PyTree) -> jax.Array:
        """(r,) the same for one point x (n,)."""
        return self._in_order([function(x, args) for function in self.functions])

    def call_black_box(self, x: np.ndarray, args: PyTree) -> np.ndarray:
        """(k, r) what the black box returns for x (k, n), in the user's own signs."""
        assert self.black_box is not None
        return readings_now(self.black_box, x, args)[:, : self.stated_sizes.total]

    def evaluate(self, x: jax.Array, args: PyTree) -> jax.Array:
        """Values (k, r) of x (k, n)."""
        args, limits = goals.split(args)
        return self.as_values(self.call_traceably(x, args), limits)

    def draw_at(self, x: jax.Array, args: PyTree, keys: jax.Array) -> jax.Array:
        """Values (k, r) of a noisy problem at x (k, n), each with its own of the `keys` (k, 2)."""

        def draw(row: jax.Array, key: jax.Array) -> jax.Array:
            return self.evaluate(row[None], Keyed(args, key))[0]

        return self.map_points(draw, x, keys)

    def call_traceably(self, x: jax.Array, args: PyTree) -> jax.Array:
        """`call_functions`, or for a black box a callback to the host."""
        if not self.is_black_box:
            return self.call_functions(x, args)
        shape = jax.ShapeDtypeStruct((len(x), self.stated_sizes.total), x.dtype)

        def on_host(x: jax.Array, parcel: Parcel) -> np.ndarray:
            returned = self.call_black_box(self.space.in_float64(x), jax.device_get(parcel).open())
            return _rounded(returned, shape.dtype, self.objective_names)

        return jax.pure_callback(on_host, shape, x, Parcel.of(args), vmap_method="sequential")

    def linearize(self, x: jax.Array, args: PyTree) -> tuple[jax.Array, jax.Array]:
        """Values (r,) and Jacobian (r, n) at x (n,)."""
        parts = [function.linearize(x, args) for function in self.functions]
        returned = self._in_order([values for values, _ in parts])
        jacobian = self._in_order([rows for _, rows in parts])
        if self.stated_sizes.inequalities:
            jacobian = jnp.where(self._unlimited(returned[None]).T, 0, jacobian)
        jacobian, (_, limits) = jacobian * self.signs[:, None], goals.split(args)
        if limits is not None:
            of_limits = jnp.where((limits < np.inf)[:, None], jacobian[: len(limits)], 0)
            jacobian = self.with_limit_columns(jacobian.T, of_limits.T).T
        return self.as_values(returned[None], limits)[0], jacobian

    def as_values(self, returned: AnyArray, limits: Limits) -> AnyArray:
        """Values (k, r) from what the functions returned, and the problem's `Limited.limits`."""
        xp = array_module(returned)
        returned = returned[:, : self.stated_sizes.total]  # A black box's extras come last.
        if self.stated_sizes.inequalities:
            returned = xp.where(self._unlimited(returned), 0, returned)
        values = returned * self.signs[None]
        if limits is None:
            return values
        most = limits.astype(values.dtype)[None]
        excess = values[:, : len(limits)] - xp.where(most < np.inf, most, 0)
        return self.with_limit_columns(values, xp.where(most < np.inf, excess, 0))

    def with_limit_columns(self, stated: AnyArray, of_limits: AnyArray) -> AnyArray:
        """(k, r) from the `stated` columns, which the functions return, and (k, m) `of_limits`."""
        if not self.has_limits:
            return stated
        place = self.stated_sizes.equality_rows.start
        return array_module(stated).hstack([stated[:, :place], of_limits, stated[:, place:]])

    def stated_constraints(self, values: AnyArray) -> AnyArray:
        """(k, c) the user's constraints among the values (k, r)."""
        (m, p, _), equalities = self.stated_sizes, self.sizes.equality_rows
        return array_module(values).hstack([values[:, m : m + p], values[:, equalities]])

    def stated_values(self, values: AnyArray) -> AnyArray:
        """The values (k, r) without the columns of any limits."""
        objectives = values[:, : self.sizes.objectives]
        return array_module(values).hstack([objectives, self.stated_constraints(values)])

    def _in_order(self, parts: list[jax.Array]) -> jax.Array:
        """The rows of all functions. Equalities in the objectives' dict must still come last."""
        first = self.functions[0].layout.sizes
        if first.equalities and len(parts) > 1:
            parts = [parts[0][: first.objectives], parts[1], parts[0][first.objectives :]]
        return jnp.concatenate(parts)

    def _unlimited(self, returned: AnyArray) -> AnyArray:
        """(k, r) the inequalities of minus infinity, which count as 0 and have no slope."""
        return (returned == -np.inf) & np.repeat([False, True, False], self.stated_sizes)[None]


class SampleAverage(Model):
    """A noisy problem as a plain one. All points get the same `draws`, chosen by the run's key."""

    def args_of_run(self, args: PyTree, key: jax.Array) -> PyTree:
        return Keyed(args, RandomStreams.of(key, jnp.int32(0)).bits("sample", self.draws, 2))


def _rounded(exact: np.ndarray, dtype: np.dtype, names: tuple[str, ...]) -> np.ndarray:
    """Values (k, r) for a state of `init` and `step`, with a warning if they do not survive."""
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
    for name, wide, narrow in zip(names, exact.T, rounded.T, strict=False):
        finite = np.isfinite(wide)
        if finite.any() and _is_blurred(wide[finite], narrow[finite]):
            checks.warn(
                f"float32 cannot resolve the values of {name}; use minimize, which keeps them in "
                "float64, or call jax.config.update('jax_enable_x64', True) first"
            )
    return rounded


def _is_blurred(wide: np.ndarray, narrow: np.ndarray) -> bool:
    extent = np.ptp(wide)
    # Converged trials differ little too, but not by whole units.
    return extent > 1 and FEWEST_LEVELS * abs(wide - narrow).max() > extent


# --- Calling a problem's functions outside any run. Unless traced, arrays come and go in NumPy.

FEWEST_ROWS = 64  # Extras are computed for a power of two of rows, so that few shapes compile.
USUAL_DRAWS = 256  # They cut the noise of a single draw to a sixteenth.

_FIXED = RandomStreams(*filled(2, 0, np.uint32))
_call_functions = jax.jit(Model.call_functions, static_argnums=0)
_estimate = jax.jit(estimate, static_argnames=("model", "common"))
_report = jax.jit(estimate_anew, static_argnums=0)


def call_on_rows(
    model: Model, args: PyTree, x: np.ndarray, keep_trace: bool = True, draws: int = USUAL_DRAWS
) -> list[np.ndarray]:
    """The objectives, inequalities and equalities that the functions return for codes x (k, n).

    Without `keep_trace` it goes through a `jit` that is thrown away. A noisy problem is averaged
    over so many `draws`, which are always the same.
    """
    if model.noisy:
        found = _at_rows(_estimate, model, x, args, _FIXED, np.int32(draws), common=True)
        return model.stated_sizes.split(found.mean)
    if setting("jax_disable_jit") and len(x):  # No `vmap`, so a debugger shows numbers.
        with tracing():
            rows = [model.call_at(jnp.asarray(row, working_dtype()), args) for row in x]
        return model.stated_sizes.split(np.array(rows))
    call = _call_functions
    if not keep_trace:
        call = jax.jit(lambda *given: Model.call_functions(*given), static_argnums=0)
    return model.stated_sizes.split(_at_rows(call, model, x, args))


def call_traced(model: Model, args: PyTree, x: jax.Array) -> list[jax.Array]:
    """`call_on_rows` inside the user's own `jit`, `vmap` or `grad`, for any kind of problem."""
    with tracing(model.mesh(args)):
        if not model.noisy:
            return model.stated_sizes.split(model.call_traceably(x, args))
        found = estimate(model, x, args, _FIXED, USUAL_DRAWS, common=True)
        return model.stated_sizes.split(found.mean)


def _at_rows(
    function: Callable[..., PyTree],
    model: Model,
    x: np.ndarray,
    args: PyTree,
    *others: object,
    **keywords: object,
) -> PyTree:
    """What a compiled `function` gives for x (k, n), on the user's mesh if the model has one."""
    mesh = model.mesh(args)
    with tracing(mesh), explaining_errors():
        return jax.tree.map(np.array, function(model, on_mesh(x, mesh), args, *others, **keywords))


def report_at(
    model: Model, args: PyTree, x: np.ndarray, seed: int, generation: int, draws: int
) -> Report[np.ndarray]:
    """`estimate_anew` for a noisy front at x (k, n)."""
    key, (data, limits) = np.array([0, seed], np.uint32), goals.split(args)
    return _at_rows(_report, model, x, data, limits, key, np.int32(generation), np.int32(draws))


def constraints_at(model: Model, args: PyTree, x: np.ndarray) -> np.ndarray:
    """(k, c) the user's constraints at x (k, n)."""
    return np.hstack(call_on_rows(model, args, _padded(x))[1:])[: len(x)]


def _padded(x: np.ndarray) -> np.ndarray:
    return np.resize(x, (max(2 ** (len(x) - 1).bit_length(), FEWEST_ROWS), x.shape[1]))


def extras_at(model: Model, args: PyTree, x: np.ndarray) -> dict[str, np.ndarray]:
    """The extras at x (k, n)."""
    found = _at_rows(_extras, model, _padded(x), args)
    return {name: _floats_if_exact(array[: len(x)]) for name, array in found.items()}


def _floats_if_exact(extra: np.ndarray) -> np.ndarray:
    """In the working dtype, unless these are integers that it might round."""
    floats = extra.astype(working_dtype())
    may_round = (abs(floats) >= 2.0 ** (np.finfo(floats.dtype).nmant + 1)).any()
    return extra if extra.dtype.kind in "iu" and may_round else floats


@functools.partial(jax.jit, static_argnums=0)
def _extras(model: Model, x: jax.Array, args: PyTree) -> dict[str, jax.Array]:
    return model.map_points(lambda row: model.functions[0].parts(row, args)[1], x)
