"""The decision space: its bounds, its moves, and the user's shape of a solution."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import working_dtype
from mocsa_jax.model import bounds, labels
from mocsa_jax.model.kinds.kind import as_floats
from mocsa_jax.model.kinds.numeric import Numbers, inward, stretch_of
from mocsa_jax.model.mixture import Mixture, blocks_of
from mocsa_jax.model.packing import subscript


class Space:
    """Maps between the user's pytree of variables and one flat vector of n codes.

    Attributes:
        lower, upper: (n,) float64 bounds of the codes.
        integer: (n,) the codes that are whole, which is all but those of reals.
        ordered: (n,) those that are numbers, and not bits, choices or places in an order.
        movable_numbers: the indices of those that are not fixed.
        names: n strings.
        moves: sampling, crossover, mutation and distance, for all blocks together.
    """

    def __init__(
        self, lower: Any, upper: Any, integer: Any = None, names: Any = None, variables: Any = None
    ) -> None:
        listed = names is not None and not isinstance(names, str | set) and np.iterable(names)
        names = list(names) if listed else names
        if variables is None:
            stated = bounds.of_arrays(lower, upper, names)
        else:
            stated = bounds.of_variables(variables, lower=lower, upper=upper, integer=integer)
        self.packing, self.size = stated.packing, len(stated.lower)
        self.tree, self.shapes, kinds = self.packing
        self.names = checks.names("variable_names", names, self._default_names())
        # The names by which a table is read, and whether it must use them.
        self.spellings = [self.packing.column_names(self.names), stated.labelled or ()]
        self.named = names is not None
        wholes = [kind.whole for kind in kinds] or bounds.leaves(
            "integer", self.tree, labels.aligned(integer, stated.labelled or self.names)
        )
        masks = (checks.mask("integer", *pair) for pair in zip(wholes, self.shapes, strict=True))
        self.integer = bounds.joined(self.packing, masks)
        self.lower, self.upper = self._checked_bounds(stated.lower, stated.upper)

        moves = [kind.moves() for kind in kinds] or [Numbers] * len(self.shapes)
        arrays = list(zip(moves, self.shapes, strict=True))
        self.blocks = blocks_of(arrays, self.lower, self.upper, self.integer)
        alone = len(self.blocks) == 1 and (self.blocks[0].moves.free.any() or not kinds)
        self.moves = self.blocks[0].moves if alone else Mixture(self.blocks)
        self.ordered = np.zeros(self.size, bool)
        for columns, own in self.blocks:
            self.ordered[columns] = not own.combinatorial
        self.movable_numbers = np.flatnonzero(self.ordered & (self.upper > self.lower))

    @property
    def array_names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [bounds.name_of(path) for path, _ in paths]

    @property
    def designs(self) -> float:
        """How many points there are; infinite if too many to be used up."""
        radices = self.moves.radices()
        return math.prod(map(int, radices)) if np.log(radices).sum() < 40 else math.inf

    @property
    def magnitudes(self) -> np.ndarray:
        """(n,) what a relative error in the user's value is multiplied by in its code, at most."""
        logs = [getattr(kind, "log", False) for kind in self.packing.kinds]
        plain = np.maximum(abs(self.lower), abs(self.upper))
        return np.where(bounds.joined(self.packing, logs), 1, plain) if logs else plain

    def check_traceable(self) -> None:
        for kind, name in zip(self.packing.kinds, self.array_names, strict=False):
            kind.check_traceable(f"variable {name}")

    def rows(self, name: str, points: Any) -> np.ndarray:
        """One point or a stack of points in the user's terms, or a table, as codes (k, n)."""
        kinds, columns = self.packing.kinds, []
        parts = zip(self._arrays(name, points), self.shapes, self.array_names, strict=True)
        for place, (leaf, shape, own) in enumerate(parts):
            what = f"variable {own} of {name}" if kinds else name
            array = kinds[place].encode(what, leaf) if kinds else as_floats(name, leaf)
            if shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"{what} must be one point of shape {shape} or a stack of such points, "
                    f"got shape {array.shape}"
                )
            columns.append(
                array.reshape(len(array) if array.shape != shape else 1, math.prod(shape))
            )
        if len({len(column) for column in columns}) > 1:
            raise ValueError(f"{name} must hold the same number of points in each of its arrays")
        return np.concatenate(columns, axis=1)

    def _arrays(self, name: str, points: Any) -> list[Any]:
        found = labels.of(points) or ()
        shared = [len({*found} & {*spelling}) for spelling in self.spellings]
        if not (found and (any(shared) or self.named or self.tree.num_nodes > 1)):
            return bounds.leaves(name, self.tree, points)
        named = iter(labels.columns(name, points, self.spellings[int(np.argmax(shared))]))
        packing, arrays = self.packing, []
        for shape, entry, width in zip(
            self.shapes, packing.entry_shapes, packing.widths, strict=True
        ):
            own = [
                np.asarray(column, object) if packing.kinds else as_floats(name, column)
                for column in itertools.islice(named, width)
            ]
            table = np.column_stack(own) if own else np.zeros((len(np.atleast_2d(points)), 0))
            arrays.append(table.reshape(len(table), *shape, *entry))
        return arrays

    def box(self, dtype: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) bounds in the working dtype, rounded inward so no point leaves the box."""
        dtype = np.dtype(dtype or working_dtype())
        for what, limit, values in (
            ("bounds", float(np.finfo(dtype).max) / 8, True),
            ("integer bounds", 2.0 ** (np.finfo(dtype).nmant + 1), self.integer),
        ):
            beyond = np.maximum(abs(self.lower), abs(self.upper)) * values > limit
            if beyond.any():
                remedy = " or turn on jax_enable_x64" * (dtype != np.float64)
                raise ValueError(
                    f"lower and upper of {self.names[beyond.argmax()]} are beyond {limit:g}, the "
                    f"limit for {what} in {dtype}; narrow them{remedy}"
                )
        return inward(self.lower, self.upper, dtype)

    def stretch(self) -> np.ndarray:
        """(n,) 1 / width for a number that is not fixed, and otherwise 0."""
        return np.where(self.ordered, stretch_of(*self.box()), 0)

    def _default_names(self) -> list[str]:
        if self.tree.num_nodes == 1 and len(self.shapes[0]) == 1:
            return [f"x{index + 1}" for index in range(self.size)]
        arrays = zip(self.array_names, self.shapes, strict=True)
        return [name + subscript(index) for name, shape in arrays for index in np.ndindex(shape)]

    def _checked_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
        def variable(wrong: np.ndarray) -> str:
            i = int(wrong.argmax())
            return f"variable {self.names[i]} (index {i}) has bounds [{lower[i]}, {upper[i]}]"

        for name, bound in (("lower", lower), ("upper", upper)):
            if not np.isfinite(bound).all():
                raise ValueError(
                    f"{name} must be finite, not None, NaN or infinity: "
                    f"{variable(~np.isfinite(bound))}; give a wide finite bound instead"
                )
        if (lower > upper).any():
            raise ValueError(f"lower must not exceed upper: {variable(lower > upper)}")
        low = np.where(self.integer, np.ceil(lower), lower)
        high = np.where(self.integer, np.floor(upper), upper)
        if (low > high).any():
            raise ValueError(
                f"lower and upper hold no whole number: integer {variable(low > high)}"
            )
        return low, high
