"""A problem as the algorithm calls it: from flat vectors to flat values."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax.model import black_box, traced
from mocsa_jax.model.space import Space, working_dtype

KINDS = ("objectives", "inequalities", "equalities")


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
    on_host: black_box.Evaluator | None = None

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

    def excess(self, values: jax.Array, tolerance: float, ceiling: Any = jnp.inf) -> jax.Array:
        """(r,) how far each objective is above `ceiling` and each constraint is broken."""
        above = jnp.where(self.is_equality, abs(values) - tolerance, values)
        return jnp.maximum(jnp.where(self.is_objective, values - ceiling, above), 0)

    def evaluate(self, x: jax.Array, args: Any) -> jax.Array:
        """Values (k, r) of x (k, n)."""
        if self.on_host is not None:
            shape = jax.ShapeDtypeStruct((len(x), sum(self.sizes)), x.dtype)

            def on_host(*arrays: Any) -> np.ndarray:
                return self.evaluate_on_host(*jax.device_get(arrays))

            return jax.pure_callback(on_host, shape, x, args, vmap_method="sequential")

        def values(row: jax.Array) -> jax.Array:
            return jnp.concatenate([f(row, args) for f in self.functions]) * self.signs

        return jax.vmap(values)(x)

    def evaluate_on_host(self, x: Any, args: Any) -> np.ndarray:
        """Values (k, r) of x (k, n), for functions that JAX cannot trace."""
        assert self.on_host is not None
        parts = black_box.evaluate_rows(self.on_host, self.space, x, args)
        for name, part, size in zip(KINDS, parts, self.sizes, strict=True):
            if part.shape[1] != size:
                raise ValueError(f"{name} returned {size} values at first, now {part.shape[1]}")
        with np.errstate(over="ignore"):
            return np.concatenate(parts, axis=1).astype(working_dtype()) * self.signs

    def linearize(self, x: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        """Values (r,) and Jacobian (r, n) at x (n,)."""
        values, jacobians = zip(*(f.linearize(x, args) for f in self.functions), strict=True)
        signs = self.signs
        return jnp.concatenate(values) * signs, jnp.concatenate(jacobians) * signs[:, None]
