"""A problem as the algorithm calls it: from flat vectors to flat values."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mocsa_jax import checks
from mocsa_jax.arrays import working_dtype
from mocsa_jax.model import black_box, traced
from mocsa_jax.model.data import Parcel
from mocsa_jax.model.outputs import Extras
from mocsa_jax.model.space import Space
from mocsa_jax.model.tracing import explicit_mesh


@dataclasses.dataclass(frozen=True)
class Model:
    """A problem without its data: the part that compiled code is specialized on.

    The *values* of a solution are one vector of length r: objectives (all to be minimized),
    then inequalities, then equalities.
    """

    space: Space
    sizes: tuple[int, ...]
    maximize: tuple[bool, ...]
    objective_names: tuple[str, ...]
    functions: tuple[traced.TracedFunction, ...] = ()
    on_host: black_box.BlackBox | None = None
    extras: Extras = ()

    @property
    def differentiable(self) -> bool:
        return self.on_host is None and all(f.modes for f in self.functions)

    @property
    def reversible(self) -> bool:
        """Whether reverse mode works on every function."""
        return all("reverse" in f.modes for f in self.functions)

    @property
    def signs(self) -> np.ndarray:
        """(r,): -1 for a maximized objective, otherwise 1."""
        flipped = self.maximize + (False,) * sum(self.sizes[1:])
        return np.where(flipped, -1, 1).astype(working_dtype())

    @property
    def is_objective(self) -> np.ndarray:
        return np.repeat([True, False, False], self.sizes)

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([False, False, True], self.sizes)

    def excess(self, values: jax.Array, tolerance: float) -> jax.Array:
        """(r,) how far each constraint is broken; 0 for the objectives."""
        above = jnp.where(self.is_equality, abs(values) - tolerance, values)
        return jnp.where(self.is_objective, 0, jnp.maximum(above, 0))

    def mesh(self, args: Any) -> Mesh | None:
        """The user's own mesh, if the functions work on explicitly sharded arrays."""
        meshes = [f.mesh for f in self.functions] + [
            explicit_mesh(args) if self.functions else None
        ]
        return next((mesh for mesh in meshes if mesh is not None), None)

    def as_returned(self, x: Any, args: Any) -> Any:
        """(k, r) what the functions return for x (k, n), in the user's own signs."""
        if self.on_host is None:
            return jax.vmap(lambda row: self._by_kind(*(f(row, args) for f in self.functions)))(x)
        return self.on_host.readings(x, args)[:, : sum(self.sizes)]

    def evaluate(self, x: jax.Array, args: Any) -> jax.Array:
        """Values (k, r) of x (k, n)."""
        if self.on_host is None:
            return self.as_values(self.as_returned(x, args), jnp)

        def on_host(x: Any, parcel: Parcel) -> np.ndarray:
            returned = self.as_returned(self.inside(x), jax.device_get(parcel).open())
            exact = self.as_values(returned, np)
            return _rounded(exact, shape.dtype, self.objective_names)

        shape = jax.ShapeDtypeStruct((len(x), sum(self.sizes)), x.dtype)
        return jax.pure_callback(on_host, shape, x, Parcel.of(args), vmap_method="sequential")

    def inside(self, x: Any) -> np.ndarray:
        """x (k, n) for a black box: in float64, with each fixed variable at its exact value."""
        rows = np.maximum(np.asarray(x, dtype=float), self.space.lower)
        np.minimum(rows, self.space.upper, out=rows)
        return np.add(rows, 0.0, out=rows)  # -0.0 must be no other point than 0.0.

    def linearize(self, x: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        """Values (r,) and Jacobian (r, n) at x (n,)."""
        parts = zip(*(f.linearize(x, args) for f in self.functions), strict=True)
        values, jacobian = (self._by_kind(*part) for part in parts)
        if self.sizes[1]:
            jacobian = jnp.where(self._unlimited(values[None]).T, 0, jacobian)
        return self.as_values(values[None], jnp)[0], jacobian * self.signs[:, None]

    def _by_kind(self, *parts: jax.Array) -> jax.Array:
        """The rows of all functions. Equalities in the objectives' dict must still come last."""
        m, _, q = self.functions[0].layout.sizes
        if q and len(parts) > 1:
            parts = (parts[0][:m], parts[1], parts[0][m:])
        return jnp.concatenate(parts)

    def as_values(self, returned: Any, xp: Any) -> Any:
        """(k, r) from what the functions returned; `xp` is numpy or jax.numpy."""
        returned = returned[:, : sum(self.sizes)]  # A black box's extras come last.
        if self.sizes[1]:
            returned = xp.where(self._unlimited(returned), 0, returned)
        return returned * self.signs[None]

    def _unlimited(self, returned: Any) -> Any:
        """(k, r) the inequalities of minus infinity, which count as 0 and have no slope."""
        return (returned == -np.inf) & ~(self.is_objective | self.is_equality)[None]


def _rounded(exact: np.ndarray, dtype: np.dtype, names: tuple[str, ...]) -> np.ndarray:
    """Values (k, r) for a state of `init` and `step`, with a warning if they do not survive."""
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
    for name, wide, narrow in zip(names, exact.T, rounded.T, strict=False):
        wide, narrow = wide[np.isfinite(wide)], narrow[np.isfinite(wide)]
        # Converged trials differ little too, but not by whole units.
        blurred = len(wide) and np.ptp(wide) > 1 and 20 * abs(wide - narrow).max() > np.ptp(wide)
        if blurred:
            checks.warn(
                f"float32 cannot resolve the values of {name}; use minimize, which keeps them in "
                "float64, or call jax.config.update('jax_enable_x64', True) first"
            )
    return rounded
