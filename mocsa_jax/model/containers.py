"""The containers of a user's pytree: dicts, lists and tuples, or *modules* such as Equinox's.

A file holds a module as a dict of its parts, so the parts are found by their names in either form.
"""

import collections
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
from jax.tree_util import KeyPath, PyTreeDef

from mocsa_jax.tools.arrays import PyTree

Json: TypeAlias = Any  # Dicts, lists, text and numbers, as a file's header holds them.

_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "ordered": collections.OrderedDict}


def is_module(node: PyTree) -> bool:
    """Whether it is a container of a class that has been registered with JAX."""
    is_plain = node is None or isinstance(node, dict | list | tuple)
    return not is_plain and jax.tree_util.is_tree_node(type(node))


def name_of(path: KeyPath) -> str:
    """The name of a leaf, by its path in the pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "x"


def paths_of(tree: PyTreeDef) -> list[KeyPath]:
    """The path of each leaf."""
    return [path for path, _ in jax.tree.leaves_with_path(tree.unflatten(range(tree.num_leaves)))]


def with_none_as(marker: object, value: PyTree) -> PyTree:
    """The pytree with `marker` for each None, except in a module, where None is no leaf."""
    return jax.tree.map(
        lambda node: marker if node is None else node,
        value,
        is_leaf=lambda node: node is None or is_module(node),
    )


def with_ordered_keys(value: PyTree) -> PyTree:
    """The pytree with an OrderedDict for each dict whose keys JAX cannot sort, such as Enums."""

    def is_unsortable(node: PyTree) -> bool:
        if type(node) not in (dict, collections.defaultdict):
            return False
        try:
            sorted(node)
        except TypeError:
            return True
        return False

    def ordered(node: PyTree) -> PyTree:
        if not is_unsortable(node):
            return node
        return collections.OrderedDict((key, with_ordered_keys(part)) for key, part in node.items())

    if not any(map(is_unsortable, jax.tree.leaves(value, is_leaf=is_unsortable))):
        return value
    return jax.tree.map(ordered, value, is_leaf=is_unsortable)


def part_at(value: PyTree, path: KeyPath) -> PyTree:
    """What `value` holds at a path of a like pytree. Raises KeyError if it has no such part."""
    for entry in path:
        parts = {str(key): part for key, part in _parts_of(value)}
        name = str(_key_of(entry))
        # Earlier releases stored an index of a module in brackets.
        value = parts[name] if name in parts else parts[f"[{name}]"]
    return value


def is_stored_as_it_is(tree: PyTreeDef) -> bool:
    """Whether `from_json` gives the same containers back."""
    plain = from_json(to_json(tree, iter([{"leaf": 0}] * tree.num_leaves)), lambda *_: 0)
    return tree == jax.tree.structure(plain)


def to_json(tree: PyTreeDef, leaves: Iterator[Json]) -> Json:
    """Plain data, with a dict of one entry from `leaves` for each leaf."""
    node = tree.node_data()
    if node is None:
        return next(leaves)
    container, parts = node[0], [to_json(child, leaves) for child in tree.children()]
    if container in (list, tuple, type(None)):
        return {container.__name__: parts}
    keys = [key for key, _ in _parts_of(tree.unflatten(range(tree.num_leaves)))]
    plain = [key if type(key) in (str, int) else str(key) for key in keys]
    # A dict flattens in the order of its keys, which turning them to text could change.
    label = "dict" if container is dict and plain == keys else "ordered"
    return {label: list(zip(plain, parts, strict=True))}


def from_json(data: Json, leaf: Callable[[str, Json], PyTree]) -> PyTree:
    """The pytree that `to_json` described. `leaf` gets the one key and value of each leaf."""
    ((label, parts),) = data.items()
    if label in _MAPPINGS:
        return _MAPPINGS[label]((key, from_json(part, leaf)) for key, part in parts)
    if label in _SEQUENCES:
        return _SEQUENCES[label](from_json(part, leaf) for part in parts)
    return None if label == "NoneType" else leaf(label, parts)


def _parts_of(container: PyTree) -> list[tuple[object, PyTree]]:
    """A container's own children, each with its key, index or attribute name."""
    if isinstance(container, Mapping) and not jax.tree_util.is_tree_node(type(container)):
        return list(container.items())
    children = jax.tree.leaves_with_path(container, is_leaf=lambda node: node is not container)
    return [(_key_of(path[0]), child) for path, child in children if path]


def _key_of(entry: object) -> object:
    for attribute in ("key", "name", "idx"):
        if hasattr(entry, attribute):
            return getattr(entry, attribute)
    return entry
