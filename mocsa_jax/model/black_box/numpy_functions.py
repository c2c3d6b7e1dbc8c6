"""Ordinary Python functions as a black box."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mocsa_jax.model import outputs
from mocsa_jax.model.black_box.evaluator import LONGEST_WAIT, BlackBox
from mocsa_jax.model.black_box.readings import Failure, Note, Readings, split_extra
from mocsa_jax.model.containers import Json
from mocsa_jax.model.outputs import KINDS, Extras, Layout, Output, Sizes
from mocsa_jax.model.space import Space
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.arrays import PyTree, distinct_rows
from mocsa_jax.workers.pool import Crashed, Outcome, Pool, Task, open_pool

# --- From what a black box's Python functions return to readings.

Returned = Mapping[str, Output]  # What each function returned, by its name.


class Reader:
    """Reads every call as it has read the first.

    Args:
        stated: the names of the functions.
        names: of the objectives, if the user has given them.
    """

    def __init__(self, stated: tuple[str, ...], names: Sequence[str], vectorized: bool) -> None:
        self.layout = Layout()
        self._stated = stated
        self._names = names
        self._vectorized = vectorized
        self._by_column: dict[str, bool] = {}  # How each function lists a stack's values.
        self._orders = {kind: labels.Order(names if kind == KINDS[0] else ()) for kind in KINDS}

    def learn(self, returned: Returned) -> bool:
        """Take the layout from the call for one point. Returns whether that could be done."""
        if is_failure(returned):
            if any(part is None or isinstance(part, Mapping) for part in returned.values()):
                return False
            # It may be a single value that is defined in a small part of the box.
            returned = {name: np.full(1, np.nan) for name in self._stated} | dict(returned)
            if self._names and _has_no_value(returned["objectives"]):
                shape = (1,) * self._vectorized + (len(self._names),)
                returned = returned | {"objectives": np.full(shape, np.nan)}
        self.layout = self._parsed(returned, 1)[0]
        return True

    def read(self, returned: Returned, count: int) -> Readings:
        """Of the `count` points of one call."""
        plain = self._plain_values(returned)
        if plain is not None:
            return Readings(plain)
        if is_failure(returned):
            return self._of_failure(returned, count)
        layout, readings = self._parsed(returned, count)
        if layout == self.layout:
            return readings
        if not np.isfinite(readings.numbers[:, : layout.sizes.total]).all(axis=1).any():
            return self._of_failure(returned, count)
        raise _change_of_layout(self.layout, layout)

    def _plain_values(self, returned: Returned) -> np.ndarray | None:
        """(1, r) if each function has returned just its floats, all finite; otherwise None.

        That is the usual call, and parsing it in full would take longer than a cheap function.
        """
        if self._vectorized or self.layout != Layout(self.layout.sizes):
            return None
        values: list[float] = []
        for kind, size in zip(KINDS, self.layout.sizes, strict=True):
            output = _without_numpy(returned.get(kind, ()))
            if type(output) not in (list, tuple) or len(output) != size:
                return None
            values += map(_without_numpy, output)
        if all(isinstance(value, float) and math.isfinite(value) for value in values):
            return np.array([values])
        return None

    def _by_kind(self, returned: Returned) -> dict[str, Output]:
        found: dict[str, Output] = {}
        for name, part in returned.items():
            found |= outputs.by_kind(name, part, self._stated)
        return found

    def _parsed(self, returned: Returned, count: int) -> tuple[Layout, Readings]:
        found = self._by_kind(returned)
        names, found["objectives"] = outputs.unnamed(
            found["objectives"], self.layout.names, scalar_axes=int(self._vectorized)
        )
        shapes = {}
        for kind in KINDS[1:]:
            shapes[kind], found[kind] = self._unnamed(kind, found.get(kind), count)
        values = [self._values(kind, found[kind], count) for kind in KINDS]
        floats, exact = self._extras(found, count)
        layout = Layout(
            sizes=Sizes(*(part.shape[1] for part in values)),
            extras=tuple((name, array.shape[1:]) for name, array in floats.items()),
            names=names,
            **shapes,
        )
        numbers = np.hstack(values + [array.reshape(count, -1) for array in floats.values()])
        return layout, Readings(numbers, _notes(exact, count))

    def _of_failure(self, returned: Returned, count: int) -> Readings:
        """No objectives, but any constraints and extras that came in good form."""
        numbers = np.full((count, self.layout.width), np.nan)
        found, exact = {}, {}
        with contextlib.suppress(TypeError, ValueError):
            found = self._by_kind(returned)
        for kind, columns in zip(KINDS[1:], self.layout.sizes.split(numbers)[1:], strict=True):
            with contextlib.suppress(TypeError, ValueError):
                shapes, output = self._unnamed(kind, found.get(kind), count)
                if shapes in ((), getattr(self.layout, kind)):
                    columns[:] = self._values(kind, output, count).reshape(columns.shape)
        for name, value in found.get("extras", {}).items():
            with contextlib.suppress(TypeError, ValueError):
                floats, plain = self._extra(name, value, count)
                exact[name] = floats.tolist() if plain is None else plain
        return Readings(numbers, _notes(exact, count))

    def _unnamed(self, kind: str, output: Output, count: int) -> tuple[Extras, Output]:
        known = getattr(self.layout, kind)
        return outputs.unnamed_constraints(kind, output, known, count if self._vectorized else None)

    def _values(self, kind: str, output: Output, count: int) -> np.ndarray:
        """(count, size) the values of one of KINDS."""
        if output is None:
            return np.zeros((count, 0))
        is_one_row = labels.of(output) and np.shape(output)[:-1] == (1,)
        output = outputs.by_labels(kind, output, self._orders[kind])
        if not self._vectorized:
            return outputs.vector(kind, output[0] if is_one_row else output)[None]
        values, by_column = outputs.matrix(kind, output, count, self._by_column.get(kind))
        self._by_column.setdefault(kind, by_column)
        return values

    def _extras(self, found: Returned, count: int) -> tuple[dict[str, np.ndarray], dict[str, Json]]:
        """All extras as floats, sorted by name, and some as plain data too. See `_extra`."""
        floats, exact = {}, {}
        for name, value in sorted(found.get("extras", {}).items()):
            floats[name], plain = self._extra(name, value, count)
            if plain is not None:
                exact[name] = plain
        return floats, exact

    def _extra(self, name: str, value: Output, count: int) -> tuple[np.ndarray, Json]:
        """As `split_extra` gives it, with a first axis of `count`."""
        floats, plain = split_extra(f"extras[{name!r}]", value)
        if not self._vectorized:
            return floats[None], None if plain is None else [plain]
        if floats.shape[:1] != (count,):
            raise ValueError(
                f"extras[{name!r}] must have one row for each of the {count} points when "
                f"vectorized=True, got shape {floats.shape}"
            )
        return floats, plain


def _without_numpy(output: Output) -> Output:
    """Python's own number or list, for a NumPy float or array. Subclasses have more to say."""
    is_plain = type(output) is np.ndarray or isinstance(output, np.floating)
    return output.tolist() if is_plain else output


def _notes(exact: Mapping[str, Json], count: int) -> dict[int, Note]:
    rows = range(count if exact else 0)
    return {row: Note(extras={name: each[row] for name, each in exact.items()}) for row in rows}


def _change_of_layout(first: Layout, now: Layout) -> ValueError:
    before, after = (
        layout.sizes._asdict()
        | {"extras": dict(layout.extras), "named objectives": layout.names}
        | {f"named {kind}": getattr(layout, kind) for kind in KINDS[1:]}
        for layout in (first, now)
    )
    name = next(name for name in before if before[name] != after[name])
    return ValueError(
        f"{name} must return as many values at every point: {before[name]} at first, "
        f"now {after[name]}"
    )


def is_failure(returned: Returned) -> bool:
    """Whether a function has said in short that its call failed."""
    return any(map(_has_no_value, returned.values()))


def _has_no_value(output: Output) -> bool:
    """None or a single NaN, also in a dict, where None may stand for no constraints."""
    if isinstance(output, Mapping):
        objectives = output.get("objectives", output)
        if isinstance(objectives, Mapping) and any(part is None for part in objectives.values()):
            return True
        constraints = [output[name] for name in KINDS[1:] if output.get(name) is not None]
        return any(map(_has_no_value, [output.get("objectives", 0), *constraints]))
    if isinstance(output, list | tuple):
        return len(output) == 1 and _has_no_value(output[0])
    if isinstance(output, float) or getattr(output, "size", 0) == 1:
        return bool(np.asarray(output != output).any())
    return output is None


# --- Calling them.

ATTEMPTS = 20  # At a first point that does not fail. Each may be a costly simulation.


class NumpyFunctions(BlackBox):
    """Evaluates points from the centre of the box on, until one shows the layout.

    Args:
        names: of the objectives, if the user has given them.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Output]],
        space: Space,
        args: PyTree,
        *,
        names: Sequence[str],
        vectorized: bool,
        skips: bool,
        timeout: float | None,
    ) -> None:
        super().__init__(space, Layout(), timeout)
        for name, function in functions.items():
            checks.function(name, function)
            checks.arity(name, function, args is not None)
        self.functions = dict(functions)
        self.vectorized = vectorized
        self.skips = skips
        self._reader = Reader(tuple(functions), names, vectorized)
        self._first_trouble: str | None = None
        self._has_warned = False
        self._sampled_args = args

        points, start = _first_points(space), time.monotonic()
        outcomes = self._sample(points)
        self.sampling_seconds = time.monotonic() - start
        self.layout = self._learn_layout(outcomes)
        self.samples = points[: len(outcomes)]
        readings = map(self._of_sample, outcomes)
        self._unclaimed = dict(zip(map(bytes, self.samples), readings, strict=True))

    def task(self, args: PyTree, on_workers: bool) -> Task:
        functions = self.functions
        data = () if args is None else (args,)

        def isolated(value: Output) -> Output:
            # One function must not spoil the point, or the output, of another.
            return copy.deepcopy(value) if len(functions) > 1 else value

        def call(point: PyTree) -> dict[str, Output]:
            found, has_failed = {}, False
            for name, function in functions.items():
                try:
                    found[name] = output = isolated(function(isolated(point), *data))
                except Exception:
                    if not has_failed:
                        raise
                    break  # After a NaN the constraints only advise, and need not be defined.
                if output is None:
                    break
                has_failed |= isinstance(output, float) and output != output
            return found

        return call

    def read(self, output: Output, count: int) -> Readings:
        return self._reader.read(output, count)

    def claim(self, row: np.ndarray, args: PyTree) -> Readings | None:
        if args is not self._sampled_args or bytes(row) not in self._unclaimed:
            return None
        self._warn_once()
        return self._unclaimed.pop(bytes(row))

    def hear_of(self, error: BaseException) -> None:
        self._first_trouble = self._first_trouble or _in_words(error)
        self._warn_once()

    def _warn_once(self) -> None:
        if self._first_trouble and not self._has_warned:
            self._has_warned = True
            checks.warn(f"points that raise or crash are skipped. The first {self._first_trouble}")

    def _sample(self, points: np.ndarray) -> list[Outcome]:
        """Of the first of the points (k, n), up to one that does not fail."""
        outcomes = []
        task = self.task(self._sampled_args, on_workers=False)
        with contextlib.closing(open_pool([task], None, self.timeout)) as pool:
            for ticket, rows in enumerate(points[:, None]):
                pool.submit(self.job(ticket, 0, rows))
                outcomes.append(outcome := _awaited(pool))
                if outcome.error is None:
                    if not is_failure(outcome.output):
                        break
                elif (failure := self.failure_of(outcome.error)) is None:
                    raise self.for_the_user(outcome.error, rows)
                elif failure is not Failure.TIMEOUT:
                    self._first_trouble = self._first_trouble or _in_words(outcome.error)
        return outcomes

    def _learn_layout(self, outcomes: list[Outcome]) -> Layout:
        returned = [outcome.output for outcome in outcomes if outcome.error is None]
        if returned and self._reader.learn(returned[-1]):
            return self._reader.layout
        errors = [outcome.error for outcome in outcomes if outcome.error is not None]
        cause = " by returning None"
        if self._first_trouble:
            cause = f"; the first {self._first_trouble}"
        elif errors:
            cause = f"; {len(errors)} took longer than timeout={self.timeout:g}"
        raise ValueError(
            f"objectives always failed, at each of {len(outcomes)} points across the box{cause}. "
            "Mend it, narrow the bounds, or return a NaN for each value, so that the values can "
            "be counted."
        ) from (errors[0] if errors else None)

    def _of_sample(self, outcome: Outcome) -> Readings:
        if outcome.error is None:
            return self.read(outcome.output, 1)
        failure = self.failure_of(outcome.error)
        assert failure is not None
        return self.failed(failure)


def _awaited(pool: Pool) -> Outcome:
    """The outcome of the one job that it has."""
    while not (outcomes := pool.outcomes(LONGEST_WAIT)):
        pass
    return outcomes[0]


def _in_words(error: BaseException) -> str:
    if isinstance(error, Crashed):
        return f"crashed its worker: {error}"
    return f"raised {type(error).__name__}: {error}"


def _first_points(space: Space) -> np.ndarray:
    """Up to ATTEMPTS distinct points (k, n): the centre of the box, then always the same others."""
    x = np.random.default_rng(0).uniform(space.lower, space.upper, (ATTEMPTS, space.size))
    x[0] = space.first_point
    return distinct_rows(space.moves.nearest(x) + 0.0)  # Adding 0.0 turns -0.0 into it.
