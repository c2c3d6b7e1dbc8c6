"""`Search`: ask and tell, for evaluations that happen elsewhere."""

from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.model import outputs
from mocsa_jax.model.black_box import BlackBox
from mocsa_jax.model.definition import around
from mocsa_jax.model.space import Space
from mocsa_jax.results.result import Result
from mocsa_jax.results.storage import PathLike
from mocsa_jax.run.hosted import account
from mocsa_jax.run.hosted.course import Course
from mocsa_jax.run.hosted.workers import MOST_WORKERS
from mocsa_jax.run.solve import LARGEST_SEED
from mocsa_jax.run.stop import Stop

NEAR = 1e-12  # Of a variable's size. A point that has been through text may lose its last digit.


class Search:
    """The run that `minimize` makes of a black box, with the loop in your hands.

    Args:
        n_objectives, n_inequalities, n_equalities: the values that `tell` takes for each point.
        evaluations: the budget.
        checkpoint: a file that holds all that is asked and told. The same call reopens it.
        workers: how many points you evaluate at once; generations are multiples of it.

    The other arguments are those of `Problem` and `minimize`.
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        variables: Any = None,
        n_objectives: int,
        n_inequalities: int = 0,
        n_equalities: int = 0,
        evaluations: int | None = None,
        config: Config | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        initial: Any = None,
        workers: int = 1,
        integer: Any = None,
        maximize: Any = None,
        objective_names: Any = None,
        variable_names: Any = None,
    ) -> None:
        config = Config() if config is None else config
        checks.instance("config", config, Config)
        counts = zip(
            outputs.KINDS, (n_objectives, n_inequalities, n_equalities), (1, 0, 0), strict=True
        )
        sizes = tuple(checks.whole_number(f"n_{kind}", *count) for kind, *count in counts)
        self._box = BlackBox(
            Space(lower, upper, integer, variable_names, variables), outputs.Layout(sizes)
        )
        self._course = Course(
            around(self._box, None, maximize, objective_names),
            config,
            Stop(evaluations=evaluations),
            [checks.whole_number("seed", seed, 0, LARGEST_SEED)],
            initial,
            checkpoint,
            checks.whole_number("workers", workers, 1, MOST_WORKERS),
        )
        self._course.recover()
        (self._campaign,) = self._course.campaigns

    def ask(self) -> Any:
        """A stack of the points that wait for their values; empty when the run is over.

        New points come once all of these are told.
        """
        opens = not len(self._campaign.pending)
        x = self._course.ask(0)
        if opens:
            self._course.save()
        return self._box.space.packing.unflatten(x)

    def tell(self, x: Any, f: Any, *, inequalities: Any = None, equalities: Any = None) -> None:
        """The values of any asked points: x is one or a stack of k, and f is (m,) or (k, m).

        NaN, or None in place of a row or of `f`, marks a failed point.
        """
        rows = self._box.space.rows("x", x)
        failed = _is_failure(f)
        given = zip(("f", *outputs.KINDS[1:]), (f, inequalities, equalities), strict=True)
        parts = [
            _table(name, value, len(rows), size, failed)
            for (name, value), size in zip(given, self._box.layout.sizes, strict=True)
        ]
        if len(rows):
            self._course.tell(0, self._as_asked(rows), np.hstack(parts))

    def result(self) -> Result:
        """The front of all that has been told."""
        found = account.result(self._campaign, "running")
        if not len(found):
            raise ValueError(
                f"there is no result yet: {found.evaluations} points were told, and none with "
                "finite values. Call ask and tell first."
            )
        return found

    def _as_asked(self, rows: np.ndarray) -> np.ndarray:
        campaign, space = self._campaign, self._box.space
        asked, told = campaign.pending[:, : space.size], campaign.told.copy()
        size = NEAR * space.magnitudes * ~space.integer
        places = []
        for index, (row, key) in enumerate(zip(rows, campaign.log.keys(rows), strict=True)):
            near = [campaign.places[key]] if key in campaign.places else []
            if not near and key not in campaign.log.index:
                near = np.flatnonzero((abs(asked - row) <= size).all(axis=1)).tolist()
            waiting = [place for place in near if not told[place]]
            if not waiting:
                again = near or key in campaign.log.index
                fault = "was told already" if again else "was never asked for; keep all its digits"
                raise ValueError(f"row {index} of x {fault}. Nothing of this call was taken.")
            told[waiting[0]] = True
            places.append(waiting[0])
        return asked[places]


def _table(name: str, value: Any, count: int, size: int, failed: bool) -> np.ndarray:
    """(count, size)."""
    if failed or (value is None and not size):
        return np.full((count, size), np.nan)
    if isinstance(value, list | tuple) and len(value) == count:
        value = [np.full(size, np.nan) if _is_failure(row) and size > 1 else row for row in value]
    outputs.refuse_comparisons(name, value)
    try:
        array = None if value is None else outputs.numbers(name, value)
    except ValueError:  # The rows differ in length.
        array = None
    shapes = [(count, size)] + [(size,)] * (count == 1) + [(count,)] * (size == 1)
    if array is None or (array.shape or (1,)) not in shapes:
        came = repr(value)[:60] if array is None else f"shape {array.shape}"
        raise ValueError(
            f"{name} must have shape {(count, size)} for {count} point(s), got {came}. "
            "Nothing of this call was taken."
        )
    return array.reshape(count, size)


def _is_failure(row: Any) -> bool:
    return row is None or (np.isscalar(row) and row != row)
