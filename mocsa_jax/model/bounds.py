"""The two ways to state a space: bounds, or `variables`. Both end as a packing and flat bounds."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from mocsa_jax.arrays import PyTree
from mocsa_jax.model import containers, labels
from mocsa_jax.model.kinds.kind import Kind, as_floats, public_kinds
from mocsa_jax.model.packing import Packing

_MISSING = object()  # Stands for None where that is a leaf.


class Bounds(NamedTuple):
    """`lower` and `upper` are (n,) codes. `labels` are the names that the bounds carried."""

    packing: Packing
    lower: np.ndarray
    upper: np.ndarray
    labels: list[str] | None = None


def of_arrays(lower: PyTree, upper: PyTree, names: Iterable[str] | None) -> Bounds:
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
    lows = [as_floats("lower", leaf) for leaf in leaves("lower", tree, lower)]
    highs = [as_floats("upper", leaf) for leaf in leaves("upper", tree, upper)]
    shapes = tuple(map(_common_shape, lows, highs))
    if shapes == ((),) and tree.num_nodes == 1:  # Two plain numbers bound a vector of one.
        shapes = ((1,),)
    packing = Packing(tree, shapes)
    if not sum(packing.widths):
        raise ValueError("lower and upper are empty; give a bound for each variable")
    return Bounds(packing, joined(packing, lows), joined(packing, highs), labelled)


def of_variables(variables: PyTree, **others: PyTree) -> Bounds:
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
        packing, joined(packing, lows).astype(float), joined(packing, highs).astype(float)
    )


def leaves(name: str, tree: PyTreeDef, value: PyTree) -> list[PyTree]:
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


def joined(packing: Packing, parts: Iterable[ArrayLike]) -> np.ndarray:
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
