"""Choices among options that have no order."""

import ast
import functools
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.kind import (
    MOST_ENTRIES,
    Kind,
    Moves,
    as_ints,
    as_traced_floats,
    at,
    shape_of,
)
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import AnyArray, PyTree, indices, take, working_dtype
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# One draw picks the mutation: one entry changes below the first of these, two swap below the
# second, which keeps the counts, and above that two adjacent entries change.
SINGLE_BELOW = 0.6
SWAP_BELOW = 0.75
SHOWN = 10  # The most options in an error.
ROUNDING = 2e-7  # An option may have been through float32.


@dataclass(frozen=True, eq=False)
class Choice(Kind):
    """For each entry of `shape`, one of `options`. A function gets the option itself.

    Options are numbers or arrays of one shape, and for a black box any objects.
    """

    options: Any  # As the user wrote them, and one array once `checked`.
    _: KW_ONLY
    shape: Any = ()

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return self.options.shape[1:]

    @property
    def takes_text(self) -> bool:
        return self.options.dtype.kind in "UO"

    def checked(self, name: str) -> "Choice":
        given, shape = _listed(name, self.options), shape_of(name, self.shape)
        listed = [each.tolist() if hasattr(each, "tolist") else each for each in given]
        table = _table(listed)
        if table is None:
            keys = [labels.literal(each) or id(each) for each in given]
            _refuse_repeats(name, keys, given)
            return _AmongObjects(np.fromiter(given, object), shape=shape)
        _refuse_repeats(name, _keys(table, table.shape[1:]), listed)
        is_coerced = set(map(type, listed)) != {type(table.tolist()[0])}
        if table.ndim == 1 and table.dtype != object and is_coerced:
            return _AmongCoerced(table, shape=shape, given=listed)
        return Choice(table, shape=shape)

    @staticmethod
    def from_json(data: Json) -> "Choice":
        """The inverse of `_AmongObjects.to_json`. What is no literal becomes its label."""
        pairs = zip(data["literals"], data["labels"], strict=True)
        options = [label if source is None else ast.literal_eval(source) for source, label in pairs]
        return _AmongObjects(np.fromiter(options, object), shape=tuple(data["shape"]))

    def bounds(self) -> tuple[int, int]:
        return 0, len(self.options) - 1

    def moves(self) -> type[Moves]:
        return Options

    def decode(self, codes: AnyArray) -> PyTree:
        if isinstance(codes, jax.Array) and not self.takes_text:
            return take(self.options, as_ints(codes))
        chosen = self.options.take(as_ints(codes), axis=0)
        return str(chosen) if isinstance(chosen, str) else chosen

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        array, entry = np.asarray(values, dtype=object), self.entry_shape
        leading = self._leading_shape(name, array.shape)
        known = {key: code for code, key in enumerate(_keys(self.options, entry))}
        keys = _keys(array, entry)
        known |= {key: self._alike(name, key) for key in keys if key not in known}
        return np.array([known[key] for key in keys], float).reshape(leading)

    def encode_traced(self, name: str, values: ArrayLike) -> Array:
        if self.takes_text:  # Those are never traced, though other variables may be.
            return as_traced_floats(name, self.encode(name, values))
        floats = as_traced_floats(name, values)
        leading = self._leading_shape(name, floats.shape)
        options = self.options.reshape(1, len(self.options), -1).astype(floats.dtype)
        distances = abs(floats.reshape(-1, 1, options.shape[2]) - options).sum(axis=2)
        return distances.argmin(axis=1).reshape(leading).astype(floats.dtype)

    def _leading_shape(self, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The part of an array's shape that comes before an option's own."""
        entry = self.entry_shape
        leading = shape[: max(len(shape) - len(entry), 0)]
        if leading + entry != shape:
            raise ValueError(f"{name} must hold options of shape {entry}, got shape {shape}")
        return leading

    def _alike(self, name: str, key: tuple[object, ...]) -> int:
        """The one option that a file or float32 may have turned into `key`."""
        texts = list(map(labels.as_read, key))
        alike = [
            code
            for code, option in enumerate(_keys(self.options, self.entry_shape))
            if texts == list(map(labels.plain, option)) or all(map(_nearly, key, option))
        ]
        if len(alike) == 1:
            return alike[0]
        self._refuse(name, key[0] if len(key) == 1 else key)

    def _refuse(self, name: str, value: object) -> NoReturn:
        more = " and more" if len(self.options) > SHOWN else ""
        raise ValueError(
            f"{name} must be one of its options, {self.options[:SHOWN].tolist()}{more}, "
            f"got {value!r}"
        )

    def check_traceable(self, name: str) -> None:
        if self.takes_text:
            raise TypeError(
                f"the options of {name} include text, which a JAX function cannot get. Give each "
                "option's numbers instead, or use Problem.from_numpy"
            )
        narrow = jax.dtypes.canonicalize_dtype(self.options.dtype)
        with np.errstate(over="ignore"):
            kept = self.options.astype(narrow)
        spoilt = not np.allclose(kept, self.options, rtol=ROUNDING, atol=0)
        if spoilt or len(np.unique(kept, axis=0)) < len(kept):
            raise ValueError(
                f"{narrow} cannot hold the options of {name}; rescale them, or call "
                "jax.config.update('jax_enable_x64', True) first"
            )


@dataclass(frozen=True, eq=False)
class _AmongCoerced(Choice):
    """Such as 1 and 0.5, or an IntEnum. A stack has one type, but a lone option is as `given`."""

    given: Any = ()

    def decode(self, codes: AnyArray) -> PyTree:
        if isinstance(codes, jax.Array) or codes.ndim:
            return super().decode(codes)
        return self.given[int(codes)]

    def to_json(self) -> Json:
        return {"kind": "Choice", "stated": {"options": self.given, "shape": list(self.shape)}}

    def identity(self) -> Json:
        return Choice(self.options, shape=self.shape).to_json()


class _AmongObjects(Choice):
    """Options that make no regular array, such as None, a tuple or a function."""

    oldest_format = 4

    @functools.cached_property
    def _labels(self) -> list[str]:
        return labels.of_options(self.options)

    def cells(self, codes: np.ndarray) -> np.ndarray:
        return np.array(self._labels, object).take(as_ints(codes))

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        code = self._code_of(values)
        if code is not None:
            return np.array(float(code))
        if not isinstance(values, list | tuple | np.ndarray) or getattr(values, "ndim", 1) == 0:
            self._refuse(name, values)
        return np.array([self.encode(name, each) for each in values], float)

    def _code_of(self, value: object) -> int | None:
        """Of the option that is `value` itself, or else has its label, or else is that number."""
        label = labels.as_read(labels.of_option(value))
        if isinstance(value, float) and np.isnan(value):  # What pandas makes of None.
            label = "None"
        is_stack = isinstance(value, np.ndarray) and value.dtype == object
        by_label = [not is_stack and label == labels.plain(own) for own in self._labels]
        by_identity = [value is option for option in self.options]
        by_number = [_is_number(value) and _is_number(own) and value == own for own in self.options]
        for matches in (by_identity, by_label, by_number):
            if any(matches):
                return matches.index(True)
        return None

    def check_traceable(self, name: str) -> None:
        raise TypeError(
            f"the options of {name} must be numbers or arrays of one shape for a JAX function, got "
            f"{self.options[:SHOWN].tolist()!r}. For other things, choose an index and look them "
            "up, or use Problem.from_numpy"
        )

    def to_json(self) -> Json:
        literals = list(map(labels.literal, self.options))
        return {"kind": "Choice", "labels": self._labels, "literals": literals, "shape": self.shape}


def _listed(name: str, given: object) -> list[Any]:
    unordered = isinstance(given, str | bytes | set | frozenset | Mapping)
    if unordered or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise TypeError(f"the options of {name} must be a list, got {given!r}")
    listed = list(given)
    checks.whole_number(f"the number of options of {name}", len(listed), 1, MOST_ENTRIES)
    if any(_is_number(option) and option != option for option in listed):
        raise TypeError(f"the options of {name} must not include NaN; use None")
    return listed


def _table(listed: list[Any]) -> np.ndarray | None:
    """The options along the first axis, if they are numbers, text, or arrays of one shape of those.

    Text beside numbers stays as it is, in objects.
    """
    try:
        table = np.array(listed, dtype=object)
    except ValueError:
        return None
    # Some Enums of text print as their names, of which NumPy would keep a stump.
    texts = sum(isinstance(part, str) and str(part) == part for part in table.flat)
    numeric = sum(_is_number(part) and part == part for part in table.flat)
    if not table.size or texts + numeric < table.size:
        return None
    return table if texts and numeric else np.array(listed)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)


def _refuse_repeats(name: str, keys: list[Any], options: list[Any]) -> None:
    places = {key: place for place, key in enumerate(keys)}
    for place, key in enumerate(keys):
        if places[key] != place:
            raise ValueError(f"the options of {name} must all differ, got {options[place]!r} twice")


def _keys(values: np.ndarray, entry_shape: tuple[int, ...]) -> list[tuple[object, ...]]:
    """Each entry as a tuple, to look it up by."""
    return list(map(tuple, values.reshape(-1, int(np.prod(entry_shape))).tolist()))


def _nearly(value: object, option: object) -> bool:
    if not (isinstance(value, float | np.floating) and isinstance(option, float)):
        return False
    return abs(float(value) - option) <= ROUNDING * abs(option)


class Options(Moves):
    """The moves of choices."""

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        """Another option for one entry or two adjacent ones, or a swap, which keeps the counts."""
        move, which = rng.uniform("mutation", 2, len(x), 1)
        place = indices(self.size)[None]
        free = cast(Array, np.flatnonzero(self.free).astype(np.int32))
        first = take(free, integer_below(which, len(free)))
        changes = (place == first) | ((move > SWAP_BELOW) & (place == first + 1))
        changed = jnp.where(changes, self._other_options(x, place, rng), x)

        counts = self.counts.astype(working_dtype())
        option = at(x, first)
        may_swap = (x != option) & (counts[None] == take(counts, first))
        second = rng.one_of("second", may_swap)[:, None]
        swapped = jnp.where(place == first, at(x, second), jnp.where(place == second, option, x))
        swaps = (move > SINGLE_BELOW) & (move < SWAP_BELOW) & at(may_swap, second)
        return jnp.where(swaps, swapped, changed)

    def _other_options(self, x: Array, place: Array, rng: RandomStreams) -> Array:
        """(k, n) for every entry, one of the options that it does not have."""
        counts = self.counts.astype(working_dtype())[None]
        shifted = x + 1 + jnp.floor(rng.uniform_by_group("options", place, len(x)) * (counts - 1))
        return jnp.where(shifted < counts, shifted, shifted - counts)
