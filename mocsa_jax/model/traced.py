"""The user's JAX functions: checked once, then evaluated and differentiated on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mocsa_jax import checks
from mocsa_jax.model.space import Space, working_dtype

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def output_vector(name: str, output: Any, xp: Any) -> Any:
    """A scalar, a vector, or a list or tuple of them, as one vector; `xp` is numpy or jnp."""
    parts = []
    for part in output if isinstance(output, list | tuple) else [output]:
        if not (hasattr(part, "dtype") or isinstance(part, int | float)):
            raise TypeError(f"{name} must return a vector of numbers, got {type(part).__name__}")
        array = xp.atleast_1d(xp.asarray(part))
        if array.dtype == bool or not jnp.isdtype(array.dtype, ("integral", "real floating")):
            hint = "; for a <= b return a - b" if array.dtype == bool else ""
            raise TypeError(f"{name} must return real numbers, got dtype {array.dtype}{hint}")
        if array.ndim > 1:
            raise ValueError(
                f"{name} must return a scalar or a vector for one solution, got shape "
                f"{array.shape}; flatten it or drop the batch axis"
            )
        parts.append(array.astype(working_dtype() if xp is jnp else float))
    return xp.concatenate(parts) if parts else xp.zeros(0)


@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    """One of `objectives`, `inequalities` and `equalities`, from (n,) to (size,).

    Compared by identity: a new Problem must compile anew, as its closures may hold other data.
    """

    name: str
    function: Callable[..., Any]
    space: Space
    size: int = 0
    modes: tuple[str, ...] = ()  # The autodiff modes that work, the cheaper first.

    def __call__(self, x: jax.Array, args: Any) -> jax.Array:
        point = self.space.packing.unflatten(x)
        output = self.function(point) if args is None else self.function(point, args)
        return output_vector(self.name, output, jnp)

    def linearize(self, x: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        """Values (size,) and Jacobian (size, n) at x (n,)."""
        differentiate = jax.jacfwd if self.modes[0] == "forward" else jax.jacrev
        jacobian, values = differentiate(lambda y: (self(y, args),) * 2, has_aux=True)(x)
        return values, jacobian


def inspect(name: str, function: Any, space: Space, args: Any, gradients: str) -> TracedFunction:
    """Trace a function without running it, to learn its size and its autodiff mode."""
    checks.function(name, function)
    checks.arity(name, function, with_args=args is not None)
    traced = TracedFunction(name, function, space)
    traced = dataclasses.replace(traced, size=output_size(traced, args))
    if gradients == "none":
        return traced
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
    return dataclasses.replace(traced, modes=tuple(modes))


def output_size(traced: TracedFunction, args: Any) -> int:
    try:
        return jax.eval_shape(traced.__call__, _point(traced.space), args).shape[0]
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error when a traced value is assigned into an array.
        if not any(isinstance(e, _NOT_TRACEABLE) for e in (error, error.__cause__)):
            raise
        raise TypeError(
            f"{traced.name} cannot be traced by JAX: it calls NumPy or math, or uses a Python "
            "`if` or a boolean index, on a value that depends on x. Use jax.numpy and jnp.where, "
            f"or build the problem with Problem.from_numpy. JAX said: {_first_line(error)}"
        ) from error


def _point(space: Space) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((space.size,), working_dtype())


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
