"""What the user's functions return, checked alike however the problem was stated."""

import collections
import contextlib
import difflib
import functools
import math
import re
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import AnyArray, array_module, working_dtype

KINDS = ("objectives", "inequalities", "equalities")
RESERVED = (*KINDS, "extras")  # The keys of a dict that holds all outputs.
SOUNDS_LIKE_A_CONSTRAINT = ("ineq", "equalit", "constraint")
MISSPELT = 0.8  # The likeness to a reserved key of a slip in it, which "quality" stays below.
Extras = tuple[tuple[str, tuple[int, ...]], ...]  # Each name, with its shape at one point.
# Whatever a user's function returned, before it has been checked.
Output: TypeAlias = Any

_FORM_WITH_EXTRAS = (
    ". In place of (losses, aux), return {'objectives': losses, 'extras': {'name': value}}"
)


class Sizes(NamedTuple):
    """The counts m, p and q of a problem's values."""

    objectives: int = 0
    inequalities: int = 0
    equalities: int = 0

    @property
    def total(self) -> int:
        """r, the count of all values."""
        return sum(self)

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def equality_rows(self) -> slice:
        """Where the equalities are among the r values."""
        return slice(self.objectives + self.inequalities, self.total)

    def split(self, values: AnyArray) -> list[AnyArray]:
        """The objectives (k, m), inequalities (k, p) and equalities (k, q) of values (k, r)."""
        m, equalities = self.objectives, self.equality_rows
        return [values[:, :m], values[:, m : equalities.start], values[:, equalities]]


class Layout(NamedTuple):
    """What a function returns at each point.

    It has `names`, `inequalities` and `equalities` for those of its values that come as a dict.
    """

    sizes: Sizes = Sizes()
    extras: Extras = ()
    names: tuple[str, ...] = ()
    inequalities: Extras = ()
    equalities: Extras = ()

    @property
    def constraints(self) -> Extras:
        """The names and shapes of all constraints. Unnamed ones go by their kind."""
        found: Extras = ()
        for kind, size in zip(KINDS[1:], self.sizes[1:], strict=True):
            found += getattr(self, kind) or (((kind, (size,)),) if size else ())
        for name, count in collections.Counter(name for name, _ in found).items():
            if count > 1:
                raise ValueError(f"{name!r} names both an inequality and an equality; rename one")
        return found

    @property
    def width(self) -> int:
        """The count of its numbers, values and extras together."""
        return self.sizes.total + sum(math.prod(shape) for _, shape in self.extras)


def by_kind(name: str, output: Output, stated: Collection[str]) -> dict[str, Output]:
    """What the function `name` returned, under its keys. `stated` are all the functions."""
    if name != "objectives" or not isinstance(output, Mapping):
        return {name: output}
    if not any(map(_is_meant_as_reserved, output)):
        return {name: output}  # The objectives, by their names.
    for key in output:
        if key not in RESERVED:
            raise TypeError(
                f"objectives must return a vector of numbers, a dict of them by name, or a dict "
                f"with keys from {RESERVED}, got the key {key!r} among {list(output)}."
                f"{checks.suggestion(str(key), RESERVED)} Objectives of any names can go in a "
                "dict under 'objectives'."
            )
        if key != name and key in stated:
            raise ValueError(
                f"{key} is both an argument and a key that objectives returns; drop one"
            )
    if name not in output:
        raise TypeError(f"objectives returned a dict without the key 'objectives': {list(output)}")
    extras = output.get("extras", {})
    if not isinstance(extras, Mapping) or not all(isinstance(key, str) for key in extras):
        raise TypeError(f"extras must be a dict of numbers or arrays by name, got {extras!r}")
    return dict(output)


@functools.lru_cache  # A black box is asked about the same keys at every evaluation.
def _is_meant_as_reserved(key: object) -> bool:
    """A misspelt "inequalities" must not pass for an objective, but "objective_1" is one."""
    word = str(key).lower().strip()
    if re.fullmatch(r"objective[\d_ ].*", word):
        return False
    is_slip = bool(difflib.get_close_matches(word, RESERVED, cutoff=MISSPELT))
    return is_slip or word.startswith(SOUNDS_LIKE_A_CONSTRAINT)


def unnamed(
    objectives: Output, names: tuple[str, ...] = (), scalar_axes: int = 0
) -> tuple[tuple[str, ...], Output]:
    """The names and a list of objectives that came as a dict; otherwise no names, and themselves.

    They are in the order of `names` if they have just those, and else as written. A stack of
    points has 1 `scalar_axes`.
    """
    if not isinstance(objectives, Mapping):
        return (), objectives
    for key, value in objectives.items():
        if not isinstance(key, str):
            raise TypeError(f"the names of the objectives must be strings, got the key {key!r}")
        if isinstance(value, Mapping | list | tuple) and not scalar_axes:
            came = f"a {type(value).__name__}"
        elif math.prod(np.shape(value)[scalar_axes:]) != 1:
            came = f"shape {np.shape(value)}"
        else:
            continue
        raise TypeError(
            f"objectives returned a dict by name, so {key!r} must be one number, got {came}. For "
            "a vector, return {'objectives': vector}"
        )
    order = names if set(names) == set(objectives) else tuple(objectives)
    return order, [objectives[key] for key in order]


def unnamed_constraints(
    kind: str, output: Output, known: Extras = (), count: int | None = None, xp: ModuleType = np
) -> tuple[Extras, Output]:
    """The names and shapes of constraints that came as a dict, and all their entries in one array.

    Anything else comes back as it is, with no names. They are in the order of `known` if they have
    just those names, and else as written. A stack of `count` points gives an array (count, size).
    """
    if not isinstance(output, Mapping):
        return (), output
    order = dict(known) if dict(known).keys() == output.keys() else output
    stack = () if count is None else (count,)
    shapes, parts = [], [xp.zeros((*stack, 0), working_dtype())]
    for key in order:
        if not isinstance(key, str):
            raise TypeError(f"the names of the {kind} must be strings, got the key {key!r}")
        name = f"{kind}[{key!r}]"
        if output[key] is None or isinstance(output[key], Mapping):
            raise TypeError(f"{name} must be a number or an array, got {output[key]!r}")
        refuse_comparisons(name, output[key])
        array = numbers(name, output[key], xp)
        if array.shape[: len(stack)] != stack:
            raise ValueError(
                f"{name} must have one row for each of the {count} points, got shape {array.shape}"
            )
        shapes.append((key, array.shape[len(stack) :]))
        parts.append(array.reshape(*stack, math.prod(shapes[-1][1])))
    return tuple(shapes), xp.concatenate(parts, axis=-1)


def by_labels(name: str, output: Output, order: labels.Order) -> Output:
    """A series or table with names as an array in their `order`, also in a list of rows."""
    if isinstance(output, list | tuple):
        is_rows = all(map(labels.of, output))
        return [by_labels(name, row, order) for row in output] if is_rows and output else output
    found = labels.of(output)
    if found is None:
        return output
    columns = labels.columns(name, output, order.of(found))
    return np.stack([numbers(name, column) for column in columns], axis=-1)


def traced_extras(found: Mapping[str, Output]) -> dict[str, Output]:
    """A JAX function's extras, sorted by name: floats, or integers that a float might round."""
    extras = {}
    for name, value in sorted(found.get("extras", {}).items()):
        array = jnp.asarray(value)
        if array.dtype == bool:  # Unlike in a constraint, True may stand for 1.
            array = array.astype(int)
        is_whole = jnp.issubdtype(array.dtype, jnp.integer)
        extras[name] = array if is_whole else numbers(f"extras[{name!r}]", array, jnp)
    return extras


def named(extras: Extras, columns: AnyArray) -> dict[str, AnyArray]:
    """Extras or constraints by name, from their columns (k, e)."""
    ends = np.cumsum([math.prod(shape) for _, shape in extras], dtype=int)
    parts = zip(extras, array_module(columns).split(columns, ends, axis=1), strict=False)
    return {name: part.reshape(len(part), *shape) for (name, shape), part in parts}


def entry_names(extras: Extras) -> list[str]:
    """One for each of those columns, such as "stress[2]"."""
    return [name + index for name, shape in extras for index in subscripts(shape)]


def numbers(name: str, output: Output, xp: ModuleType = np) -> Any:
    """An array of real numbers; `xp` is numpy, which keeps float64, or jax.numpy."""
    array = xp.asarray(output)
    if array.dtype == object and not any(isinstance(item, bool | str) for item in array.flat):
        with contextlib.suppress(TypeError, ValueError):
            array = array.astype(float)  # None, Decimal and integers beyond 64 bits.
    if array.dtype.kind in "bOSUmM" or jnp.issubdtype(array.dtype, jnp.complexfloating):
        hint = "; for a <= b return a - b" if array.dtype == bool else ""
        raise TypeError(f"{name} must return real numbers, got dtype {array.dtype}{hint}")
    array = array.astype(working_dtype() if xp is jnp else float)
    return xp.where(np.ma.getmask(output), np.nan, array) if _is_masked(output) else array


def _is_masked(output: Output) -> bool:
    """NumPy's own test takes a method of a pandas table for a mask."""
    return isinstance(output, np.ma.MaskedArray) and np.ma.is_masked(output)


def vector(name: str, output: Output, xp: ModuleType = np) -> Any:
    """A scalar, a vector, or a list or tuple of them, as one vector."""
    parts = []
    for part in output if isinstance(output, list | tuple) else [output]:
        if not (hasattr(part, "dtype") or isinstance(part, int | float)):
            raise TypeError(
                f"{name} must return a vector of numbers, got {type(part).__name__}"
                + (_FORM_WITH_EXTRAS if name == "objectives" and part is not output else "")
            )
        array = xp.atleast_1d(numbers(name, part, xp))
        if array.ndim > 1:
            raise ValueError(
                f"{name} must return a scalar or a vector for one solution, got shape "
                f"{array.shape}; flatten it or drop the batch axis"
            )
        parts.append(array)
    return xp.concatenate(parts) if parts else xp.zeros(0)


def matrix(
    name: str, output: Output, count: int, by_column: bool | None
) -> tuple[np.ndarray, bool]:
    """(count, size) from such an array, a (count,) array, or a list or tuple of columns or rows.

    Also returns whether it came by column. A square could be either, so `by_column` tells what
    the function did for a single point.
    """
    listed = isinstance(output, list | tuple)
    refuse_comparisons(name, output)
    if listed and any(map(_is_masked, output)):
        output = np.ma.stack(output)
    array = numbers(name, output)
    could_be_columns = listed and array.shape[1:] == (count,)
    in_columns = could_be_columns and (len(array) != count or bool(by_column))
    if in_columns:
        array = array.T
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"{name} must return one row for each of the {count} points when vectorized=True, "
            f"got shape {array.shape}"
        )
    return array.reshape(count, -1), in_columns


def refuse_comparisons(name: str, output: Output) -> None:
    """Refuse bools in an output that is about to be stacked, which would turn True into 1."""
    if isinstance(output, list | tuple):
        for part in output:
            refuse_comparisons(name, part)
    elif isinstance(output, bool) or getattr(output, "dtype", None) == np.dtype(bool):
        numbers(name, np.zeros((), bool))
