"""A problem as the algorithm calls it: from flat vectors to flat values."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import AnyArray, PyTree, Tree, take, working_dtype
from mocsa_jax.model.black_box import BlackBox
from mocsa_jax.model.evaluator import readings_now
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.outputs import Extras, Sizes
from mocsa_jax.model.parcel import Parcel
from mocsa_jax.model.space import Space
from mocsa_jax.model.traced import TracedFunction
from mocsa_jax.model.tracing import AnyMesh, explicit_mesh
from mocsa_jax.randomness import RandomStreams

WORK_AT_ONCE = 3e8  # Enough to keep a device busy, and its arrays fill a gigabyte at worst.
FEWEST_LEVELS = 20  # If rounding errs by over one in so many of a value's range, it is blurred.


@dataclasses.dataclass(frozen=True)
class Model:
    """A problem without its data: the part that compiled code is specialized on.

    The *values* of a solution are one vector of length r: objectives (all to be minimized),
    then inequalities, then equalities. They come from JAX `functions`, or from a `black_box`.

    Attributes:
        work: of one evaluation of the JAX functions, as `work_of` counts it.
        lanes_that_fit: in memory at once, if a run has found that not all do.
        trainable: it is searched by gradient steps alone; see `model/smoothness.py`.
        draws: of a noisy problem in one evaluation, if a run searches their average.
    """

    space: Space
    sizes: Sizes
    maximize: tuple[bool, ...]
    objective_names: tuple[str, ...]
    functions: tuple[TracedFunction, ...] = ()
    black_box: BlackBox | None = None
    extras: Extras = ()
    work: float = 0
    lanes_that_fit: int | None = None
    trainable: bool = False
    draws: int = 1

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
    def has_reverse_mode(self) -> bool:
        """Whether reverse mode works on every function."""
        return all("reverse" in function.modes for function in self.functions)

    @property
    def signs(self) -> np.ndarray:
        """(r,): -1 for a maximized objective, otherwise 1."""
        flipped = self.maximize + (False,) * self.sizes.constraints
        return np.where(flipped, -1, 1).astype(working_dtype())

    @property
    def is_objective(self) -> np.ndarray:
        """(r,) the mask of the objectives."""
        return np.repeat([True, False, False], self.sizes)

    @property
    def is_equality(self) -> np.ndarray:
        """(r,) the mask of the equalities."""
        return np.repeat([False, False, True], self.sizes)

    def with_draws(self, draws: int) -> "Model":
        """The same, with so many `draws` in each evaluation."""
        return dataclasses.replace(self, draws=draws, work=self.work * draws / self.draws)

    def for_search(self, args: PyTree, key: jax.Array) -> PyTree:
        """The `args` of a full search. Under noise they hold one sample, by the run's key (2,)."""
        if not self.noisy:
            return args
        return Keyed(args, RandomStreams.of(key, jnp.int32(0)).bits("sample", self.draws, 2))

    def excess(self, values: jax.Array, tolerance: float | jax.Array) -> jax.Array:
        """(r,) how far each constraint is broken; 0 for the objectives."""
        above = jnp.where(self.is_equality, abs(values) - tolerance, values)
        return jnp.where(self.is_objective, 0, jnp.maximum(above, 0))

    def mesh(self, args: PyTree) -> AnyMesh | None:
        """The user's own mesh, if the functions work on explicitly sharded arrays."""
        for function in self.functions:
            if function.mesh is not None:
                return function.mesh
        return None if self.is_black_box else explicit_mesh(args)

    @property
    def lanes_at_once(self) -> int:
        """The most points for which the functions' arrays are made together."""
        return self.lanes_that_fit or max(int(WORK_AT_ONCE / max(self.work, 1)), 1)

    def over_lanes(self, function: Callable[..., Tree], *arrays: PyTree, points: int = 1) -> Tree:
        """`vmap` of a function that evaluates so many `points`; in blocks, if those are large."""
        lanes, most = len(jax.tree.leaves(arrays)[0]), max(self.lanes_at_once // points, 1)
        if lanes <= most:
            return jax.vmap(function)(*arrays)
        size = math.ceil(lanes / math.ceil(lanes / most))
        # `lax.map` would compile the function again for a remainder, so the first lanes repeat.
        padded = take(arrays, np.arange(lanes + -lanes % size) % lanes)
        found = jax.lax.map(lambda lane: function(*lane), padded, batch_size=size)
        return take(found, slice(lanes))

    def call_functions(self, x: jax.Array, args: PyTree) -> jax.Array:
        """(k, r) what the JAX functions return for x (k, n), in the user's own signs."""
        return self.over_lanes(lambda row: self.call_at(row, args), x)

    def call_at(self, x: jax.Array, args: PyTree) -> jax.Array:
        """(r,) the same for one point x (n,)."""
        return self._in_order([function(x, args) for function in self.functions])

    def call_black_box(self, x: np.ndarray, args: PyTree) -> np.ndarray:
        """(k, r) what the black box returns for x (k, n), in the user's own signs."""
        assert self.black_box is not None
        return readings_now(self.black_box, x, args)[:, : self.sizes.total]

    def evaluate(self, x: jax.Array, args: PyTree) -> jax.Array:
        """Values (k, r) of x (k, n)."""
        if not self.is_black_box:
            return self.as_values(self.call_functions(x, args))
        shape = jax.ShapeDtypeStruct((len(x), self.sizes.total), x.dtype)

        def on_host(x: jax.Array, parcel: Parcel) -> np.ndarray:
            returned = self.call_black_box(self.space.in_float64(x), jax.device_get(parcel).open())
            return _rounded(self.as_values(returned), shape.dtype, self.objective_names)

        return jax.pure_callback(on_host, shape, x, Parcel.of(args), vmap_method="sequential")

    def linearize(self, x: jax.Array, args: PyTree) -> tuple[jax.Array, jax.Array]:
        """Values (r,) and Jacobian (r, n) at x (n,)."""
        parts = [function.linearize(x, args) for function in self.functions]
        returned = self._in_order([values for values, _ in parts])
        jacobian = self._in_order([rows for _, rows in parts])
        if self.sizes.inequalities:
            jacobian = jnp.where(self._unlimited(returned[None]).T, 0, jacobian)
        return self.as_values(returned[None])[0], jacobian * self.signs[:, None]

    def as_values(self, returned: AnyArray) -> AnyArray:
        """Values (k, r) from what the functions returned."""
        xp = np if isinstance(returned, np.ndarray) else jnp
        returned = returned[:, : self.sizes.total]  # A black box's extras come last.
        if self.sizes.inequalities:
            returned = xp.where(self._unlimited(returned), 0, returned)
        return returned * self.signs[None]

    def _in_order(self, parts: list[jax.Array]) -> jax.Array:
        """The rows of all functions. Equalities in the objectives' dict must still come last."""
        first = self.functions[0].layout.sizes
        if first.equalities and len(parts) > 1:
            parts = [parts[0][: first.objectives], parts[1], parts[0][first.objectives :]]
        return jnp.concatenate(parts)

    def _unlimited(self, returned: AnyArray) -> AnyArray:
        """(k, r) the inequalities of minus infinity, which count as 0 and have no slope."""
        return (returned == -np.inf) & ~(self.is_objective | self.is_equality)[None]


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
