"""The user's shape of a solution: one array, or a pytree of arrays."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from mocsa_jax.model import containers
from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.kind import Kind, as_floats, names_in_array, public_kinds, subscripts
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import AnyArray, PyTree


class Packing(NamedTuple):
    """How a flat vector of length n is cut into the arrays of a pytree.

    With `variables` each array has a kind, which turns its codes into the user's values.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[Kind, ...] = ()

    def unflatten(self, x: AnyArray) -> PyTree:
        """(..., n) to the pytree, keeping the leading axes."""
        return self.tree.unflatten(self._leaves(x))

    def _codes(self, x: AnyArray) -> list[AnyArray]:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        return leaves

    def _leaves(self, x: AnyArray) -> list[PyTree]:
        leaves = self._codes(x)
        if not self.kinds:
            return leaves
        values = [kind.decode(leaf) for kind, leaf in zip(self.kinds, leaves, strict=True)]
        # An array of no axes becomes a NumPy scalar.
        return [each[()] if isinstance(each, np.ndarray) else each for each in values]

    @property
    def entry_shapes(self) -> list[tuple[int, ...]]:
        """For each array, the shape of the value that one code stands for."""
        return [kind.entry_shape for kind in self.kinds] or [()] * len(self.shapes)

    def default_names(self) -> list[str]:
        """A name for each of the n codes, by its path in the pytree."""
        names = []
        for place, path in enumerate(containers.paths_of(self.tree)):
            stem = containers.name_of(path) if path else ""
            if self.kinds:
                names += self.kinds[place].entry_names(stem)
            else:
                names += names_in_array(stem, self.shapes[place])
        return names

    def column_names(self, names: Sequence[str]) -> list[str]:
        """A table's columns for the n names. An option that is an array has several."""
        remaining = iter(names)
        return [
            name + index
            for shape, entry in zip(self.shapes, self.entry_shapes, strict=True)
            for name in itertools.islice(remaining, math.prod(shape))
            for index in subscripts(entry)
        ]

    @property
    def widths(self) -> list[int]:
        """The columns of each array in a table."""
        return [math.prod(a + b) for a, b in zip(self.shapes, self.entry_shapes, strict=True)]

    def columns(self, x: np.ndarray, *, with_objects: bool = False) -> list[np.ndarray]:
        """(k,) each, as a table has them, from x (k, n). Options stay objects `with_objects`."""
        arrays = self._codes(x)
        for place, kind in enumerate(self.kinds):
            as_values = with_objects and not kind.is_pytree
            arrays[place] = kind.decode(arrays[place]) if as_values else kind.cells(arrays[place])
        pairs = zip(arrays, self.widths, strict=True)
        return [column for leaf, width in pairs for column in leaf.reshape(len(x), width).T]

    @property
    def text_columns(self) -> list[bool]:
        """For each column of a table, whether its cells may be text."""
        by_array = [kind.takes_text for kind in self.kinds] or [False] * len(self.shapes)
        return np.repeat(by_array, self.widths).tolist()

    def to_json(self) -> Json:
        """Plain data. A container other than a dict, list or tuple becomes a dict of its parts."""
        variables = [{"variable": kind.to_json()} for kind in self.kinds]
        arrays = [{"array": shape} for shape in self.shapes]
        return containers.to_json(self.tree, iter(variables or arrays))

    @classmethod
    def from_json(cls, data: Json) -> "Packing":
        """The inverse of `to_json`."""
        shapes, kinds = [], []

        def note_leaf(label: str, stored: Json) -> int:
            if label == "array":
                shapes.append(tuple(stored))
            else:
                kinds.append(Kind.from_json(stored))
                shapes.append(kinds[-1].shape)
            return 0

        tree = jax.tree.structure(containers.from_json(data, note_leaf))
        return cls(tree, tuple(shapes), tuple(kinds))


# --- The two ways to state a space: bounds, or `variables`. Both end as a packing and flat bounds.

_MISSING = object()  # Stands for None where that is a leaf.


class Bounds(NamedTuple):
    """`lower` and `upper` are (n,) codes. `labels` are the names that the bounds carried."""

    packing: Packing
    lower: np.ndarray
    upper: np.ndarray
    labels: list[str] | None = None


def bounds_of_arrays(lower: PyTree, upper: PyTree, names: Iterable[str] | None) -> Bounds:
    """From the user's `lower` and `upper`. Series are put in the order of `names`."""
    if lower is None and upper is None:
        raise TypeError("give either lower and upper, or variables such as mocsa_jax.Real(0, 1)")
    if any(isinstance(leaf, Kind) for leaf in jax.tree.leaves([lower, upper])):
        raise TypeError("lower and upper must hold numbers; pass kinds of variable as variables=")
    labelled = labels.of(lower) or labels.of(upper)
    if isinstance(names, list | Mapping) and labelled and set(labelled) == set(names):
        labelled = list(names)
    lower, upper = (labels.aligned(part, labelled) for part in (lower, upper))
    lower, upper = (containers.with_none_as(np.nan, part) for part in (lower, upper))
    trees: list[PyTreeDef] = [
        jax.tree.structure(bound, is_leaf=_is_array) for bound in (lower, upper)
    ]
    tree = max(trees, key=lambda tree: tree.num_nodes)
    lows = [as_floats("lower", leaf) for leaf in parts_by_array("lower", tree, lower)]
    highs = [as_floats("upper", leaf) for leaf in parts_by_array("upper", tree, upper)]
    shapes = tuple(map(_common_shape, lows, highs))
    if shapes == ((),) and tree.num_nodes == 1:  # Two plain numbers bound a vector of one.
        shapes = ((1,),)
    packing = Packing(tree, shapes)
    if not sum(packing.widths):
        raise ValueError("lower and upper are empty; give a bound for each variable")
    return Bounds(packing, joined_codes(packing, lows), joined_codes(packing, highs), labelled)


def bounds_of_variables(variables: PyTree, **others: PyTree) -> Bounds:
    """From a pytree of kinds. The `others` are the arguments that it rules out."""
    for name, value in others.items():
        if value is not None:
            raise ValueError(
                f"variables takes the place of lower, upper and integer, but {name} is given too; "
                "drop it, and state bounds as in Real(0, 1) or Integer(1, 8)"
            )
    found, tree = jax.tree.flatten_with_path(containers.with_none_as(_MISSING, variables))
    if not found:
        raise ValueError(f"variables is empty, got {variables!r}; give at least one")
    kinds = []
    for path, kind in found:
        name = f"variable {containers.name_of(path)}"
        if not isinstance(kind, Kind):
            known = ", ".join(sorted(public_kinds()))
            came = None if kind is _MISSING else kind
            raise TypeError(f"{name} must be made by one of mocsa_jax's {known}, got {came!r}")
        kinds.append(kind.checked(name))
    packing = Packing(tree, tuple(kind.shape for kind in kinds), tuple(kinds))
    lows, highs = zip(*(kind.bounds() for kind in kinds), strict=True)
    return Bounds(
        packing,
        joined_codes(packing, lows).astype(float),
        joined_codes(packing, highs).astype(float),
    )


def parts_by_array(name: str, tree: PyTreeDef, value: PyTree) -> list[PyTree]:
    """The value's part for each array of variables; one number stands for all."""
    if value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0:
        return [value] * tree.num_leaves
    try:
        return tree.flatten_up_to(value)
    except (TypeError, ValueError) as error:
        if not containers.is_stored_as_it_is(tree):  # A loaded result has dicts for modules.
            with contextlib.suppress(KeyError):
                return [containers.part_at(value, path) for path in containers.paths_of(tree)]
        came = jax.tree.structure(value, is_leaf=_is_array)
        raise ValueError(f"{name} must have the structure {tree}, got {came}") from error


def joined_codes(packing: Packing, parts: Iterable[ArrayLike]) -> np.ndarray:
    """(n,) from a number or an array for each array of variables."""
    pairs = zip(parts, packing.shapes, strict=True)
    return np.concatenate([np.broadcast_to(*pair).ravel() for pair in pairs])


def _is_array(node: PyTree) -> bool:
    """Lists and tuples of plain numbers are arrays, not pytrees of scalars."""
    if type(node) not in (list, tuple):
        return False
    given = [item for item in node if item is not None]
    if node and not given:  # What is left of a module's list of functions.
        return False
    return all(
        _is_array(item) or np.isscalar(item) or getattr(item, "ndim", None) == 0 for item in given
    )


def _common_shape(lower: np.ndarray, upper: np.ndarray) -> tuple[int, ...]:
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(
            "lower and upper must have the same shape, or one must be a single number, "
            f"got {lower.shape} and {upper.shape}"
        )
    return lower.shape if lower.ndim else upper.shape


# --- The names that the user gives to variables.


def checked_variable_names(
    names: PyTree, packing: Packing, stated: list[PyTree]
) -> tuple[str, ...]:
    """A name for each code, from None, a list, or a dict like the variables.

    `stated` are the pytrees that the user wrote for the variables and bounds.
    """
    defaults = packing.default_names()
    if isinstance(names, Mapping) and _holds_text(names) and packing.tree.num_nodes > 1:
        return checks.names("variable_names", _in_order_of_codes(names, packing), defaults)
    found = checks.names("variable_names", names, defaults)
    if list(found) != defaults and not all(map(_is_written_in_order, stated)):
        code = next(code for code, name in enumerate(found) if name != defaults[code])
        checks.warn(
            "variable_names go to a dict's keys in their sorted order, and not as written, so "
            f"{found[code]!r} names {defaults[code]}. Give the names as a dict like the variables."
        )
    return found


def _holds_text(names: Mapping[object, object]) -> bool:
    """Of any other dict, the keys are the names."""
    return any(isinstance(leaf, str) for leaf in jax.tree.leaves(names))


def _in_order_of_codes(names: PyTree, packing: Packing) -> list[object]:
    parts = parts_by_array("variable_names", packing.tree, names)
    paths, listed = containers.paths_of(packing.tree), []
    for part, shape, path in zip(parts, packing.shapes, paths, strict=True):
        own = np.asarray(part, object).ravel().tolist()
        if len(own) != math.prod(shape):
            raise ValueError(
                f"variable_names must have {math.prod(shape)} name(s) for "
                f"{containers.name_of(path)}, got {part!r}"
            )
        listed += own
    return listed


def _is_written_in_order(node: PyTree) -> bool:
    """Whether JAX flattens each dict in it in the order of its keys as they were written."""
    if isinstance(node, dict):
        is_kept = isinstance(node, collections.OrderedDict) or list(node) == sorted(node)
        return is_kept and all(map(_is_written_in_order, node.values()))
    return not isinstance(node, list | tuple) or all(map(_is_written_in_order, node))
