"""What the user wants of the objectives: limits on them, and which count by their logarithms."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.model.noise import Keyed
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import PyTree, working_dtype
from mocsa_jax.tools.jax_modes import is_traced

# A number for each objective, in their order or by name. In a list, None stands for none.
PerObjective: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, float | None]
LogObjectives: TypeAlias = Iterable[str | int] | str | int | None
Limits: TypeAlias = np.ndarray | jax.Array | None


def per_objective(name: str, value: PerObjective, names: Sequence[str]) -> np.ndarray:
    """(m,) floats from a list or from a dict by objective name, with NaN where none is given."""
    listed = _in_order(name, value, names)
    try:
        array = np.array(listed, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a list or a dict of numbers, got {value!r}") from error
    _check_shape(name, array.shape, value, names)
    return array


def _in_order(name: str, value: PerObjective, names: Sequence[str]) -> PerObjective:
    if set(labels.of(value) or ()) & set(names):  # A Series.
        value = dict(cast(Mapping[str, float], value))
    if not isinstance(value, Mapping):
        return value
    for key in value:
        _check_known(name, key, names)
    return [value.get(key) for key in names]


def _check_known(name: str, key: object, names: Sequence[str]) -> None:
    if key not in names:
        raise ValueError(
            f"{name} names no objective {key!r}; there are {', '.join(names)}."
            + checks.suggestion(str(key), names)
        )


def _check_shape(name: str, shape: tuple[int, ...], value: object, names: Sequence[str]) -> None:
    if shape != (len(names),):
        raise ValueError(f"{name} must have an entry for each of {', '.join(names)}, got {value!r}")


# --- Limits. They travel with the `args`, so that other values compile nothing.


class Limited(NamedTuple):
    """What a problem with limits is evaluated with, in place of its `args`.

    Attributes:
        limits: (m,) the most that each objective may be, once it is minimized; infinite for none.
    """

    args: PyTree
    limits: np.ndarray | jax.Array


def joined(args: PyTree, limits: Limits) -> PyTree:
    """The `args` with any limits."""
    return args if limits is None else Limited(args, limits)


def split(args: PyTree) -> tuple[PyTree, Limits]:
    """The inverse of `joined`. The keys of a noisy problem stay with the `args`."""
    if isinstance(args, Keyed):
        own, limits = split(args.args)
        return args._replace(args=own), limits
    return (args.args, args.limits) if isinstance(args, Limited) else (args, None)


def checked_limits(
    limits: PerObjective | None, names: Sequence[str], maximize: Sequence[bool]
) -> Limits:
    """`Limited.limits` from the user's, which may be traced. None if there are none."""
    if limits is None:
        return None
    signs = np.where(maximize, -1, 1)
    if is_traced(limits):
        listed = _in_order("limits", limits, names)
        if isinstance(listed, list | tuple):
            listed = [np.nan if each is None else each for each in listed]
        traced = jnp.asarray(listed, working_dtype())
        _check_shape("limits", traced.shape, limits, names)
        return jnp.where(jnp.isnan(traced), jnp.inf, traced * signs.astype(traced.dtype))

    minimized = per_objective("limits", limits, names) * signs
    if (minimized == -np.inf).any():
        raise ValueError(f"no value can meet limits={limits!r}; write None for no limit")
    is_absent = np.isnan(minimized)
    return None if is_absent.all() else np.where(is_absent, np.inf, minimized)


def checked_logarithmic(log_objectives: LogObjectives, names: Sequence[str]) -> tuple[bool, ...]:
    """For each objective, whether `log_objectives` holds its name or its index."""
    if log_objectives is None:
        return (False,) * len(names)
    is_several = np.iterable(log_objectives) and not isinstance(log_objectives, str)
    chosen = set()
    for each in cast(Iterable[object], log_objectives) if is_several else [log_objectives]:
        if isinstance(each, str):
            _check_known("log_objectives", each, names)
            chosen.add(names.index(each))
        elif isinstance(each, bool) or not isinstance(each, numbers.Integral):
            raise TypeError(
                f"log_objectives must list names or indices of objectives, such as [{names[0]!r}] "
                f"or [0], got {log_objectives!r}"
            )
        else:
            index = checks.whole_number("an index in log_objectives", each, 0, len(names) - 1)
            chosen.add(index)
    return tuple(index in chosen for index in range(len(names)))
