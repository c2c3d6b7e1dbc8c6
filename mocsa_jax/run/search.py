"""`Search`: ask and tell, for evaluations that happen elsewhere."""

import math
from collections.abc import Iterable, Mapping
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.call import LARGEST_SEED, Call
from mocsa_jax.config import Config, Stop
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.ask_tell.campaign import SharedSearch
from mocsa_jax.drivers.ask_tell.search import SeedSearch, result_of
from mocsa_jax.model import outputs
from mocsa_jax.model.black_box.evaluator import BlackBox
from mocsa_jax.model.goals import LogObjectives, PerObjective
from mocsa_jax.model.outputs import Layout, Output, Sizes
from mocsa_jax.model.problem import of_black_box
from mocsa_jax.model.space import Space
from mocsa_jax.results.result import Result
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike
from mocsa_jax.tools.labels import Order
from mocsa_jax.workers.pool import MOST_WORKERS

NEAR = 1e-12  # Of a variable's size. A point that has been through text may lose its last digit.
MOST_ASKED = 1_000_000  # In one call: as many as a generation may have.
SHOWN = 60  # The most characters of a wrong value in an error.


class Search:
    """The run that `minimize` makes of a black box, with the loop in your hands.

    Args:
        n_objectives, n_inequalities, n_equalities: the values that `tell` takes for each point.
        evaluations: the budget.
        checkpoint: a file that holds all that is asked and told. The same call reopens it,
            also in many processes at once.
        workers: how many points you evaluate at once; generations are multiples of it.

    The other arguments are those of `Problem` and `minimize`.
    """

    def __init__(
        self,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        variables: PyTree = None,
        n_objectives: int,
        n_inequalities: int = 0,
        n_equalities: int = 0,
        evaluations: int | None = None,
        config: Config | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        initial: PyTree = None,
        evaluated: object = None,
        workers: int = 1,
        integer: PyTree = None,
        maximize: ArrayLike | None = None,
        objective_names: Iterable[str] | None = None,
        variable_names: Iterable[str] | None = None,
        limits: PerObjective | None = None,
        log_objectives: LogObjectives = None,
    ) -> None:
        self._sizes = Sizes(
            objectives=checks.whole_number("n_objectives", n_objectives, 1),
            inequalities=checks.whole_number("n_inequalities", n_inequalities, 0),
            equalities=checks.whole_number("n_equalities", n_equalities, 0),
        )
        self._space = Space(lower, upper, integer, variable_names, variables)
        box = BlackBox(self._space, Layout(self._sizes))
        self._layout = box.layout  # It learns the names of the constraints from `tell`.
        self._call = call = Call.checked(
            of_black_box(box, None, maximize, objective_names, log_objectives).with_limits(limits),
            config,
            Stop(evaluations=evaluations),
            seeds=[checks.whole_number("seed", seed, 0, LARGEST_SEED)],
            initial=initial,
            checkpoint=checkpoint,
            evaluated=evaluated,
        )
        self._names = call.model.objective_names
        self._orders = {"f": Order(self._names), "inequalities": Order(), "equalities": Order()}
        self._shared = SharedSearch(call, checks.whole_number("workers", workers, 1, MOST_WORKERS))

    @property
    def done(self) -> bool:
        """Whether all is told and the run is over."""
        with self._shared.turn() as search:
            return bool(search.stop_reason)

    def ask(self, n: int | None = None) -> PyTree:
        """A stack of points to evaluate.

        Without `n`, all that wait for their values; new ones come once all of these are told. With
        `n`, up to so many that were not given out before, whatever still waits. Then none may come
        although the search is not `done`.
        """
        count = None if n is None else checks.whole_number("n", n, 1, MOST_ASKED)
        with self._shared.turn() as search:
            search.check_first_bank()
            return self._space.packing.unflatten(self._shared.ask(count))

    def tell(
        self, x: PyTree, f: Output, *, inequalities: Output = None, equalities: Output = None
    ) -> None:
        """The values of any asked points: x is one or a stack of k, and f is (m,) or (k, m).

        NaN, or None in place of a row or of `f`, marks a failed point. A table or a dict is read
        by the objectives' names. Constraints may be dicts too, and are then put in the order of
        their names. If this raises, nothing was taken, and it can be called again.
        """
        rows = self._space.rows("x", x)
        if not len(rows):  # As `ask` may give it.
            return
        given = {"f": f, "inequalities": inequalities, "equalities": equalities}
        parts, layout = [], self._layout
        for (name, value), size in zip(given.items(), self._sizes, strict=True):
            try:
                if name != "f" and isinstance(value, Mapping):
                    layout, value = _unnamed(layout, name, value, len(rows))
                parts.append(_table(name, self._in_order(name, value), len(rows), size))
            except (TypeError, ValueError):
                if not _is_failure(f):  # Of a failed point, constraints are taken if they come.
                    raise
                parts.append(np.full((len(rows), size), np.nan))
        with self._shared.turn() as search:
            self._shared.tell(np.hstack([self._as_asked(search, rows), *parts]))
            self._layout = layout

    def result(self) -> Result:
        """The front of all that has been told."""
        with self._shared.turn() as search:
            found = result_of(search, "running", self._layout.constraints)
        if not len(found):
            raise ValueError(
                f"there is no result yet: {found.evaluations} points were told, and none with "
                "finite values. Call ask and tell first."
            )
        if self._call.limits is not None:
            diagnosis.warn_if_infeasible(self._call, [found])
        diagnosis.warn_if_not_positive([found])
        return found

    def _in_order(self, name: str, value: Output) -> Output:
        """Values that come by name, as an array."""
        if name != "f" or not isinstance(value, Mapping):
            return outputs.by_labels(name, value, self._orders[name])
        keys = labels.keys(name, list(value), self._names, "Use the objective_names as its keys")
        return np.stack([outputs.numbers(name, value[key]) for key in keys], axis=-1)

    def _as_asked(self, search: SeedSearch, rows: np.ndarray) -> np.ndarray:
        """(k, n) the waiting points that rows (k, n) stand for, to the last bit."""
        pending, log = search.pending, search.log
        told = pending.told.copy()
        tolerance = np.where(self._space.integer, 0, NEAR * self._space.magnitudes)
        places = []
        for index, (row, key) in enumerate(zip(rows, log.keys(rows), strict=True)):
            if row.tobytes() in pending.places:
                matches = [pending.places[row.tobytes()]]
            elif key in log:
                matches = []
            else:
                matches = np.flatnonzero((abs(pending.x - row) <= tolerance).all(axis=1)).tolist()
            waiting = [place for place in matches if not told[place]]
            if not waiting:
                _refuse_row(index, was_asked=bool(matches) or key in log)
            told[waiting[0]] = True
            places.append(waiting[0])
        return pending.x[places]


def _unnamed(
    layout: Layout, kind: str, by_name: Mapping[str, Output], count: int
) -> tuple[Layout, np.ndarray]:
    """The layout with these names, and (count, size) their values.

    They are sorted, so that all processes that share a search agree on their order.
    """
    by_name = dict(sorted(by_name.items(), key=lambda pair: str(pair[0])))
    is_stack = count > 1 or all(np.shape(value)[:1] == (1,) for value in by_name.values())
    shapes, values = outputs.unnamed_constraints(kind, by_name, count=count if is_stack else None)
    known = list(dict(getattr(layout, kind)))
    if known and known != list(by_name):
        raise ValueError(
            f"{kind} must have the names {known} as before, got {list(by_name)}. "
            "Nothing of this call was taken."
        )
    if not known and values.size == count * getattr(layout.sizes, kind):
        layout = layout._replace(**{kind: shapes})  # type: ignore[arg-type]
        _ = layout.constraints  # Refuses a name that the other kind has.
    return layout, values.reshape(count, -1)


def _refuse_row(index: int, was_asked: bool) -> NoReturn:
    fault = "was told already" if was_asked else "was never asked for; keep all its digits"
    raise ValueError(f"row {index} of x {fault}. Nothing of this call was taken.")


def _table(name: str, value: Output, count: int, size: int) -> np.ndarray:
    """(count, size) from what was told of `count` points."""
    if value is None and not size:
        return np.zeros((count, 0))
    if isinstance(value, list | tuple) and len(value) == count:
        value = [np.full(size, np.nan) if _is_failure(row) and size > 1 else row for row in value]
    outputs.refuse_comparisons(name, value)
    try:
        array = None if value is None else outputs.numbers(name, value)
    except ValueError:  # The rows differ in length.
        array = None
    if array is None or not _fits(array.shape, count, size):
        came = repr(value)[:SHOWN] if array is None else f"shape {array.shape}"
        raise ValueError(
            f"{name} must have shape {(count, size)} for {count} point(s), got {came}. "
            "Nothing of this call was taken."
        )
    return array.reshape(count, size)


def _fits(shape: tuple[int, ...], count: int, size: int) -> bool:
    """Whether the shape is (count, size), of which an axis of length 1 may be left out."""
    if len(shape) > 1:
        return shape == (count, size)
    return 1 in (count, size) and math.prod(shape) == count * size


def _is_failure(row: Output) -> bool:
    return row is None or (np.isscalar(row) and row != row)
