"""The names that the user gives to variables."""

import collections
import math
from collections.abc import Mapping

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree
from mocsa_jax.model import bounds, containers
from mocsa_jax.model.packing import Packing


def checked(names: PyTree, packing: Packing, stated: list[PyTree]) -> tuple[str, ...]:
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
    parts = bounds.leaves("variable_names", packing.tree, names)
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
