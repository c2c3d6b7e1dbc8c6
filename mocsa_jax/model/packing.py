"""The user's shape of a solution: one array, or a pytree of arrays."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from mocsa_jax.arrays import AnyArray, PyTree
from mocsa_jax.model.kinds.kind import Json, Kind


def subscript(index: tuple[int, ...]) -> str:
    """An index as text, such as '[1][0]'."""
    return "".join(f"[{i}]" for i in index)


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

    def _leaves(self, x: AnyArray) -> list[PyTree]:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        if not self.kinds:
            return leaves
        values = [kind.decode(leaf) for kind, leaf in zip(self.kinds, leaves, strict=True)]
        # An array of no axes becomes a NumPy scalar.
        return [each[()] if isinstance(each, np.ndarray) else each for each in values]

    @property
    def entry_shapes(self) -> list[tuple[int, ...]]:
        """For each array, the shape of the value that one code stands for."""
        return [kind.entry_shape for kind in self.kinds] or [()] * len(self.shapes)

    def column_names(self, names: Sequence[str]) -> list[str]:
        """A table's columns for the n names. An option that is an array has several."""
        remaining = iter(names)
        return [
            name + subscript(index)
            for shape, entry in zip(self.shapes, self.entry_shapes, strict=True)
            for name in itertools.islice(remaining, math.prod(shape))
            for index in np.ndindex(entry)
        ]

    @property
    def widths(self) -> list[int]:
        """The columns of each array in a table."""
        return [math.prod(a + b) for a, b in zip(self.shapes, self.entry_shapes, strict=True)]

    def columns(self, x: np.ndarray) -> list[np.ndarray]:
        """(k,) each, in the user's own terms, from x (k, n)."""
        pairs = zip(self._leaves(x), self.widths, strict=True)
        return [column for leaf, width in pairs for column in leaf.reshape(len(x), width).T]

    def to_json(self) -> Json:
        """Plain data. A container other than a dict, list or tuple becomes a dict of its parts."""
        shapes, kinds = iter(self.shapes), iter(self.kinds)

        def describe(tree: PyTreeDef) -> Json:
            node = tree.node_data()
            if node is None and self.kinds:
                return {"variable": next(kinds).to_json()}
            if node is None:
                return {"array": next(shapes)}
            container, parts = node[0], [describe(child) for child in tree.children()]
            if container in (list, tuple, type(None)):
                return {container.__name__: parts}
            keys = _keys_of(tree)
            plain = [key if type(key) in (str, int) else str(key) for key in keys]
            # A dict flattens in the order of its keys, which turning them to text could change.
            label = "dict" if container is dict and plain == keys else "ordered"
            return {label: list(zip(plain, parts, strict=True))}

        return describe(self.tree)

    @classmethod
    def from_json(cls, data: Json) -> "Packing":
        """The inverse of `to_json`."""
        shapes, kinds = [], []

        def build(node: Json) -> PyTree:
            ((kind, parts),) = node.items()
            if kind == "array":
                shapes.append(tuple(parts))
                return 0
            if kind == "variable":
                kinds.append(Kind.from_json(parts))
                shapes.append(kinds[-1].shape)
                return 0
            if kind in ("dict", "ordered"):
                mapping = dict if kind == "dict" else collections.OrderedDict
                return mapping((key, build(part)) for key, part in parts)
            if kind == "NoneType":
                return None
            return {"list": list, "tuple": tuple}[kind](map(build, parts))

        tree = jax.tree.structure(build(data))
        return cls(tree, tuple(shapes), tuple(kinds))


def _keys_of(tree: PyTreeDef) -> list[object]:
    """The keys or the attribute names of a container's own children."""
    example = tree.unflatten(range(tree.num_leaves))
    paths = jax.tree.leaves_with_path(example, is_leaf=lambda node: node is not example)
    return [getattr(path[0], "key", getattr(path[0], "name", path[0])) for path, _ in paths]
