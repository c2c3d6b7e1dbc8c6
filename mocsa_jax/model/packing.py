"""The user's shape of a solution: one array, or a pytree of arrays."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from mocsa_jax.arrays import AnyArray, PyTree
from mocsa_jax.model import containers
from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.kind import Kind, names_in_array, subscripts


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
