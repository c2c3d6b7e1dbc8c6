"""The decision space: its bounds, its moves, and the user's shape of a solution."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mocsa_jax.model import containers
from mocsa_jax.model.kinds.choice import Options
from mocsa_jax.model.kinds.kind import Moves, as_floats, as_traced_floats, check_counts
from mocsa_jax.model.kinds.mixture import Block, Mixture, blocks_of
from mocsa_jax.model.kinds.numeric import HEADROOM, Numbers, inverse_widths, inward
from mocsa_jax.model.kinds.unbounded import limits_around
from mocsa_jax.model.packing import (
    bounds_of_arrays,
    bounds_of_variables,
    checked_variable_names,
    joined_codes,
    parts_by_array,
)
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import AnyArray, PyTree, working_dtype
from mocsa_jax.tools.jax_modes import is_traced

LARGEST_LOG_COUNT = 40  # A space of over e**40 points, about 2e17, can never be used up.
FEWEST_WEIGHTS = 100  # Among so many, a search for other basins no longer pays.
MOST_SHOWN = 100  # Entries of one array in a message.


class Space:
    """Maps between the user's pytree of variables and one flat vector of n codes.

    A *code* is the one float that stands for an entry of any kind of variable.

    Attributes:
        lower, upper: (n,) float64 bounds of the codes. Of an `Unbounded`, those of its home.
        unbounded: (n,) the codes that may leave those bounds.
        limits: (n,) each, the least and the greatest value that a code can take.
        centre: (n,) the start of an `Unbounded`, and otherwise the middle between the bounds.
        integer: (n,) the codes that are whole, which is all but those of reals.
        numeric: (n,) those that are numbers, and not bits, choices or places in an order.
        movable_numbers: the indices of the numeric ones that are not fixed.
        names: n strings.
        blocks: the groups of codes that share their moves.
        moves: sampling, crossover, mutation and distance, for all blocks together.
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        integer: PyTree = None,
        names: Iterable[str] | None = None,
        variables: PyTree = None,
    ) -> None:
        if names is not None and np.iterable(names) and not isinstance(names, str | set | Mapping):
            names = list(names)  # It is read twice. Anything else is refused below.
        if variables is None:
            stated = bounds_of_arrays(lower, upper, names)
        else:
            stated = bounds_of_variables(variables, lower=lower, upper=upper, integer=integer)
        self.packing = stated.packing
        self.size = len(stated.lower)
        self.names = checked_variable_names(names, self.packing, [variables, lower, upper])
        self._names_are_given = names is not None
        # A table may have its columns under either.
        self._spellings = [self.packing.column_names(self.names), stated.labels or []]
        self.integer = self._whole_codes(labels.aligned(integer, stated.labels or self.names))
        self.lower, self.upper = self._checked_bounds(stated.lower, stated.upper)
        starts = [kind.start_codes() for kind in self.packing.kinds]
        start = joined_codes(self.packing, starts or [np.nan] * len(self.packing.shapes))
        self.unbounded = ~np.isnan(start)
        self.centre = np.where(self.unbounded, start, self.lower / 2 + self.upper / 2)
        self.limits = self._limits()

        self.blocks = self._blocks()
        self.moves = self._moves()
        self.numeric = np.zeros(self.size, bool)
        for block in self.blocks:
            self.numeric[block.columns] = not block.moves.combinatorial
        self.movable_numbers = np.flatnonzero(self.numeric & (self.upper > self.lower))

    @property
    def has_discrete(self) -> bool:
        """Whether any variable is not a real. A search then meets the same point again."""
        return bool(self.integer.any())

    @property
    def all_discrete(self) -> bool:
        return bool(self.integer.all())

    @property
    def is_network(self) -> bool:
        """Whether so many variables have no bounds that they are taken for a network's weights."""
        return int(self.unbounded.sum()) >= FEWEST_WEIGHTS

    @property
    def has_combinatorial(self) -> bool:
        """Whether there are bits, choices or orders."""
        return not self.numeric.all()

    @functools.cached_property
    def choices(self) -> list[int]:
        """The indices of the codes that are a `Choice`."""
        blocks = (block for block in self.blocks if isinstance(block.moves, Options))
        return [column for block in blocks for column in block.columns.tolist()]

    @functools.cached_property
    def array_names(self) -> list[str]:
        """The name of each array of the pytree."""
        return list(map(containers.name_of, containers.paths_of(self.packing.tree)))

    @property
    def first_point(self) -> np.ndarray:
        """(n,) the point of the space at its centre. Whole codes round down."""
        return self.moves.nearest(np.where(self.integer, self.centre - 0.5, self.centre)[None])[0]

    @property
    def point_count(self) -> float:
        """How many points there are; infinite if too many to be used up."""
        radices = self.moves.radices()
        return (
            math.prod(map(int, radices)) if np.log(radices).sum() < LARGEST_LOG_COUNT else math.inf
        )

    @property
    def magnitudes(self) -> np.ndarray:
        """(n,) what a relative error in the user's value is multiplied by in its code, at most."""
        logs = [kind.log for kind in self.packing.kinds]
        plain = np.maximum(abs(self.lower), abs(self.upper))
        return np.where(joined_codes(self.packing, logs), 1, plain) if logs else plain

    def check_traceable(self) -> None:
        """Refuse variables whose values a JAX function cannot get."""
        for kind, name in zip(self.packing.kinds, self.array_names, strict=False):
            kind.check_traceable(f"variable {name}")

    def share_tables_with(self, objective_names: Sequence[str]) -> None:
        """Learn the columns that variables get in our own tables if an objective has their name."""
        columns = labels.distinct([*objective_names, *self.packing.column_names(self.names)])
        self._spellings.insert(0, columns[len(objective_names) :])

    def in_words(self, x: np.ndarray) -> str:
        """The codes x (n,) as the user's own values, with all their digits."""

        def shown(leaf: object) -> object:
            return leaf.tolist() if isinstance(leaf, np.generic) else leaf

        with np.printoptions(threshold=MOST_SHOWN, floatmode="unique"):
            return str(jax.tree.map(shown, self.packing.unflatten(x)))

    def rows(self, name: str, points: PyTree) -> np.ndarray:
        """Codes (k, n) from one point in the user's terms, a stack or list of such, or a table."""
        return np.concatenate(_read_whole_or_by_item(self._rows, name, points))

    def _rows(self, name: str, points: PyTree) -> np.ndarray:
        if self._is_read_by_name(points):
            found = set(labels.of_any(points) or ())
            spelling = max(self._spellings, key=lambda names: len(found.intersection(names)))
            return self.rows_of_columns(name, labels.columns(name, points, spelling))
        arrays = parts_by_array(name, self.packing.tree, points)
        parts = [self._codes(name, place, array) for place, array in enumerate(arrays)]
        check_counts(name, parts)
        return np.concatenate(parts, axis=1)

    def rows_of_columns(self, name: str, columns: Sequence[labels.Table]) -> np.ndarray:
        """Codes (k, n) from the variables' columns of a table, or their entries of a series."""
        packing, parts, remaining = self.packing, [], iter(columns)
        for place, width in enumerate(packing.widths):
            own = list(itertools.islice(remaining, width))
            if not packing.kinds or packing.kinds[place].is_pytree:  # The table holds its codes.
                parts += [as_floats(name, column) for column in own]
                continue
            cells = np.column_stack([labels.objects(column) for column in own])
            shape = (len(cells), *packing.shapes[place], *packing.entry_shapes[place])
            parts.append(self._codes(name, place, cells.reshape(shape)))
        return np.column_stack(parts)

    def traced_rows(self, name: str, points: PyTree) -> jax.Array:
        """`rows` for points that may be traced, of which only the shapes can be checked."""
        if not is_traced(points):
            return jnp.asarray(self.rows(name, points), working_dtype())
        return jnp.concatenate(_read_whole_or_by_item(self._traced_rows, name, points))

    def _traced_rows(self, name: str, points: PyTree) -> jax.Array:
        kinds, parts = self.packing.kinds, []
        for place, values in enumerate(parts_by_array(name, self.packing.tree, points)):
            encode = kinds[place].encode_traced if kinds else as_traced_floats
            parts.append(self._encoded(name, place, values, encode))
        check_counts(name, parts)
        return jnp.concatenate(parts, axis=1)

    def box(self, dtype: DTypeLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) limits in the working dtype, rounded inward so no point leaves the box."""
        floats = np.finfo(working_dtype() if dtype is None else np.dtype(dtype).name)
        sizes = np.maximum(*map(abs, self.limits))
        self._refuse_beyond("bounds", sizes, float(floats.max) / HEADROOM, floats.dtype)
        whole_sizes = np.where(self.integer, sizes, 0)
        self._refuse_beyond("integer bounds", whole_sizes, 2.0 ** (floats.nmant + 1), floats.dtype)
        return inward(*self.limits, floats.dtype)

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        """(k, n) the codes of x (k, n) that pass the `box`. They may come from a run in float32."""
        lower, upper = self.box()
        rounding = np.finfo(np.float32).eps * np.maximum(abs(lower), abs(upper))
        return (x < lower - rounding) | (x > upper + rounding)

    def home(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) `lower` and `upper` in the working dtype. Scaled to 1, it is the *unit box*."""
        return inward(self.lower, self.upper, working_dtype())

    def real_widths(self) -> np.ndarray:
        """(n,) those of the `home`; 0 for the discrete variables, which no gradient moves."""
        lower, upper = self.home()
        return np.where(self.integer, 0, upper - lower)

    def inverse_widths(self) -> np.ndarray:
        """(n,) 1 / width for a number that is not fixed, and otherwise 0."""
        return np.where(self.numeric, inverse_widths(*self.home()), 0)

    def in_float64(self, x: ArrayLike) -> np.ndarray:
        """x (k, n) for a black box: in the box, with each fixed variable at its exact value."""
        least, greatest = self.limits
        rows = np.maximum(np.asarray(x, dtype=float), least)
        np.minimum(rows, greatest, out=rows)
        return np.add(rows, 0.0, out=rows)  # -0.0 must be no other point than 0.0.

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        least, greatest, free = self.lower.copy(), self.upper.copy(), self.unbounded
        least[free], greatest[free] = limits_around(self.lower[free], self.upper[free])
        return least, greatest

    def _refuse_beyond(self, what: str, sizes: np.ndarray, limit: float, dtype: np.dtype) -> None:
        beyond = sizes > limit
        if beyond.any():
            remedy = "" if dtype == np.float64 else " or turn on jax_enable_x64"
            raise ValueError(
                f"lower and upper of {self.names[beyond.argmax()]} are beyond {limit:g}, the "
                f"limit for {what} in {dtype}; narrow them{remedy}"
            )

    def _codes(self, name: str, place: int, values: ArrayLike) -> np.ndarray:
        """(k, entries) from the values of the pytree's array at `place`, for one point or k."""
        kinds = self.packing.kinds
        return self._encoded(name, place, values, kinds[place].encode if kinds else as_floats)

    def _encoded(
        self, name: str, place: int, values: ArrayLike, encode: Callable[[str, ArrayLike], AnyArray]
    ) -> AnyArray:
        if self.packing.kinds:
            name = f"variable {self.array_names[place]} of {name}"
        codes, shape = encode(name, values), self.packing.shapes[place]
        if shape not in (codes.shape, codes.shape[1:]):
            raise ValueError(
                f"{name} must be one point of shape {shape} or a stack of such points, "
                f"got shape {codes.shape}"
            )
        count = 1 if codes.shape == shape else len(codes)
        return codes.reshape(count, math.prod(shape))

    def _is_read_by_name(self, points: PyTree) -> bool:
        """A table with names is read by position only for one array that has none of its own."""
        if isinstance(points, Mapping):  # It may be a row of a table, or else the variables' own.
            keys = set(points)
            has_columns = any(keys.issuperset(names) for names in self._spellings if names)
            return has_columns and keys != set(self.array_names)
        found = set(labels.of(points) or ())
        shares_a_name = any(found.intersection(spelling) for spelling in self._spellings)
        is_pytree = self.packing.tree.num_nodes > 1 or self.unbounded.any()
        return bool(found) and (shares_a_name or self._names_are_given or is_pytree)

    def _whole_codes(self, integer: PyTree) -> np.ndarray:
        """(n,) from the kinds of variable, or else from the user's `integer`."""
        packing = self.packing
        if packing.kinds:
            return joined_codes(packing, [kind.whole for kind in packing.kinds])
        parts = zip(parts_by_array("integer", packing.tree, integer), packing.shapes, strict=True)
        return joined_codes(packing, [checks.mask("integer", *part) for part in parts])

    def _blocks(self) -> list[Block]:
        packing = self.packing
        moves = [kind.moves() for kind in packing.kinds] or [Numbers] * len(packing.shapes)
        arrays = list(zip(moves, packing.shapes, strict=True))
        return blocks_of(arrays, self.lower, self.upper, self.integer)

    def _moves(self) -> Moves:
        """A lone block serves by itself, unless it is of a kind that may have no move to make."""
        first = self.blocks[0].moves
        if len(self.blocks) == 1 and (first.free.any() or not self.packing.kinds):
            return first
        return Mixture(self.blocks)

    def _checked_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
        def variable(wrong: np.ndarray) -> str:
            i = int(wrong.argmax())
            return f"variable {self.names[i]} (index {i}) has bounds [{lower[i]}, {upper[i]}]"

        for name, bound in (("lower", lower), ("upper", upper)):
            if not np.isfinite(bound).all():
                raise ValueError(
                    f"{name} must be finite, not None, NaN or infinity: "
                    f"{variable(~np.isfinite(bound))}. For variables with no bounds, pass "
                    "variables=mocsa_jax.Unbounded(start)"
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


def _read_whole_or_by_item(
    read: Callable[[str, PyTree], AnyArray], name: str, points: PyTree
) -> list[AnyArray]:
    """Their codes (k, n), in parts. A list may be one point itself, so that is tried first."""
    try:
        return [read(name, points)]
    except (TypeError, ValueError):
        is_list = type(points) in (list, tuple) and len(points) > 0
        if not is_list or not all(map(_may_be_point, points)):
            raise
    return [read(f"{name}[{index}]", item) for index, item in enumerate(points)]


def _may_be_point(item: PyTree) -> bool:
    """Whether an item of a list is more than a row of numbers."""
    return isinstance(item, Mapping | tuple) or containers.is_module(item)
