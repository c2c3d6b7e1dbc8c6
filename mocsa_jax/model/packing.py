"""The user's shape of a solution: one array, or a pytree of arrays."""

import collections
import math
from typing import Any, NamedTuple

import jax


class Packing(NamedTuple):
    """How a flat vector of length n is cut into the arrays of a pytree."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, x: Any) -> Any:
        """(..., n) to the pytree, keeping the leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        return self.tree.unflatten(leaves)

    def to_json(self) -> Any:
        """Plain data. A container other than a dict, list or tuple becomes a dict of its parts."""
        shapes = iter(self.shapes)

        def describe(tree: Any) -> Any:
            if tree.node_data() is None:
                return {"array": next(shapes)}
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
        shapes = []

        def build(node: Any) -> Any:
            ((kind, parts),) = node.items()
            if kind == "array":
                shapes.append(tuple(parts))
                return 0
            if kind in ("dict", "ordered"):
                mapping = dict if kind == "dict" else collections.OrderedDict
                return mapping((key, build(part)) for key, part in parts)
            if kind == "NoneType":
                return None
            return {"list": list, "tuple": tuple}[kind](map(build, parts))

        tree = jax.tree.structure(build(data))
        return cls(tree, tuple(shapes))
