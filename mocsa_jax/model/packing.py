"""The user's shape of a solution: one array, or a pytree of arrays."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mocsa_jax.model.kinds.kind import Kind


def subscript(index: tuple[int, ...]) -> str:
    return "".join(f"[{i}]" for i in index)


class Packing(NamedTuple):
    """How a flat vector of length n is cut into the arrays of a pytree.

    With `variables` each array has a kind, which turns its codes into the user's values.
    """

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[Kind, ...] = ()

    def unflatten(self, x: Any) -> Any:
        """(..., n) to the pytree, keeping the leading axes."""
        return self.tree.unflatten(self._leaves(x))

    def _leaves(self, x: Any) -> list[Any]:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        if self.kinds:
            values = (kind.decode(leaf) for kind, leaf in zip(self.kinds, leaves, strict=True))
            leaves = [each[()] if isinstance(each, np.ndarray) else each for each in values]
        return leaves

    @property
    def entry_shapes(self) -> list[tuple[int, ...]]:
        """For each array, the shape of the value that one code stands for."""
        return [kind.entry_shape for kind in self.kinds] or [()] * len(self.shapes)

    def column_names(self, names: Sequence[str]) -> list[str]:
        """From the n names of the variables. An option that is an array has several columns."""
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

    def to_json(self) -> Any:
        """Plain data. A container other than a dict, list or tuple becomes a dict of its parts."""
        shapes, kinds = iter(self.shapes), iter(self.kinds)

        def describe(tree: Any) -> Any:
            if tree.node_data() is None:
                return (
                    {"variable": next(kinds).to_json()} if self.kinds else {"array": next(shapes)}
                )
            kind, parts = tree.node_data()[0], [describe(child) for child in tree.children()]
            if kind in (list, tuple, type(None)):
                return {kind.__name__: parts}
            example = tree.unflatten(range(tree.num_leaves))
            paths = jax.tree.leaves_with_path(example, is_leaf=lambda node: node is not example)
            keys = [getattr(path[0], "key", getattr(path[0], "name", path[0])) for path, _ in paths]
            plain = [key if type(key) in (str, int) else str(key) for key in keys]
            # A dict flattens in the order of its keys, which turning them to text could change.
            label = "dict" if kind is dict and plain == keys else "ordered"
            return {label: list(zip(plain, parts, strict=True))}

        return describe(self.tree)

    @classmethod
    def from_json(cls, data: Any) -> "Packing":
        shapes, kinds = [], []

        def build(node: Any) -> Any:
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
