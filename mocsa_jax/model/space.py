"""The decision space: bounds, integer variables, and the user's shape of a solution."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.model import labels
from mocsa_jax.model.packing import Packing


def working_dtype() -> np.dtype:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def _is_array(node: Any) -> bool:
    """Lists and tuples of plain numbers are arrays, not pytrees of scalars."""
    if type(node) in (list, tuple):
        return all(
            _is_array(item) or np.isscalar(item) or getattr(item, "ndim", None) == 0
            for item in node
        )
    return node is None


def _as_floats(name: str, leaf: Any) -> np.ndarray:
    try:
        array = np.asarray(leaf)
        if array.dtype.kind in "UScmM":
            raise TypeError(array.dtype)
        floats = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers in regular arrays, got {leaf!r}") from error
    return np.where(np.ma.getmask(leaf), np.nan, floats) if np.ma.is_masked(leaf) else floats


class UnitBox(NamedTuple):
    """The map from the user's units onto the unit box."""

    corner: np.ndarray  # (n,) the lower bounds
    stretch: np.ndarray  # (n,) 1 / width, and 0 for a fixed variable

    def of(self, x: jax.Array) -> jax.Array:
        """x (k, n) in the unit box."""
        return (x - self.corner[None]) * self.stretch[None]


class Space:
    """Maps between the user's pytree of variables and one flat vector of length n.

    Attributes:
        lower, upper: (n,) float64 bounds; those of integer variables are whole.
        integer: (n,) bool.
        names: n strings.
    """

    def __init__(self, lower: Any, upper: Any, integer: Any = None, names: Any = None) -> None:
        listed = names is not None and not isinstance(names, str | set) and np.iterable(names)
        names = list(names) if listed else names
        labelled = labels.of(lower) or labels.of(upper)
        if listed and labelled and set(labelled) == set(names):
            labelled = names
        lower, upper, integer = (labels.aligned(part, labelled) for part in (lower, upper, integer))
        trees: list[Any] = [
            jax.tree.structure(bound, is_leaf=_is_array) for bound in (lower, upper)
        ]
        self.tree = max(trees, key=lambda tree: tree.num_nodes)
        lows = [_as_floats("lower", leaf) for leaf in self._leaves("lower", lower)]
        highs = [_as_floats("upper", leaf) for leaf in self._leaves("upper", upper)]
        self.shapes = tuple(map(_common_shape, lows, highs))
        if self.shapes == ((),) and self.tree.num_nodes == 1:
            self.shapes = ((1,),)
        self.packing = Packing(self.tree, self.shapes)
        self.size = sum(map(math.prod, self.shapes))
        if self.size == 0:
            raise ValueError("lower and upper are empty; give a bound for each variable")
        self.names = checks.names("variable_names", names, self._default_names())
        # The names by which a table is read, and whether it must use them.
        self.spellings, self.named = [self.names, labelled or ()], names is not None
        integer = integer if labelled else labels.aligned(integer, self.names)
        masks = zip(self._leaves("integer", integer), self.shapes, strict=True)
        self.integer = self._join([checks.mask("integer", *pair) for pair in masks])
        self.lower, self.upper = self._checked_bounds(self._join(lows), self._join(highs))

    def rows(self, name: str, points: Any) -> np.ndarray:
        """One point or a stack of points in the user's shape, or a table, as (k, n) float64."""
        found = labels.of(points) or ()
        shared = [len({*found} & {*spelling}) for spelling in self.spellings]
        if found and (any(shared) or self.named or self.tree.num_nodes > 1):
            named = labels.columns(name, points, self.spellings[int(np.argmax(shared))])
            return np.column_stack([_as_floats(name, column) for column in named])
        columns = []
        for leaf, shape in zip(self._leaves(name, points), self.shapes, strict=True):
            array = _as_floats(name, leaf)
            if shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"{name} must be one point of shape {shape} or a stack of such points, "
                    f"got shape {array.shape}"
                )
            columns.append(array.reshape(-1, math.prod(shape)))
        if len({len(column) for column in columns}) > 1:
            raise ValueError(f"{name} must hold the same number of points in each of its arrays")
        return np.concatenate(columns, axis=1)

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
        near_low, near_high = self.lower.astype(dtype), self.upper.astype(dtype)
        low = np.where(near_low < self.lower, np.nextafter(near_low, np.inf), near_low)
        high = np.where(near_high > self.upper, np.nextafter(near_high, -np.inf), near_high)
        return np.where(low <= high, low, near_low), np.where(low <= high, high, near_low)

    def unit_box(self) -> UnitBox:
        lower, upper = self.box()
        stretch = np.divide(1, upper - lower, out=np.zeros_like(lower), where=upper > lower)
        return UnitBox(lower, stretch)

    def _leaves(self, name: str, value: Any) -> list[Any]:
        """The value's part for each array of variables; one number stands for all."""
        if value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0:
            return [value] * self.tree.num_leaves
        try:
            return self.tree.flatten_up_to(value)
        except (TypeError, ValueError) as error:
            came = jax.tree.structure(value, is_leaf=_is_array)
            raise ValueError(f"{name} must have the structure {self.tree}, got {came}") from error

    def _join(self, leaves: list[np.ndarray]) -> np.ndarray:
        pairs = zip(leaves, self.shapes, strict=True)
        return np.concatenate([np.broadcast_to(*pair).ravel() for pair in pairs])

    def _default_names(self) -> list[str]:
        if self.tree.num_nodes == 1 and len(self.shapes[0]) == 1:
            return [f"x{index + 1}" for index in range(self.size)]
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "x")
            + "".join(f"[{i}]" for i in index)
            for path, position in paths
            for index in np.ndindex(self.shapes[position])
        ]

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


def _common_shape(lower: np.ndarray, upper: np.ndarray) -> tuple[int, ...]:
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(
            "lower and upper must have the same shape, or one must be a single number, "
            f"got {lower.shape} and {upper.shape}"
        )
    return lower.shape if lower.ndim else upper.shape
