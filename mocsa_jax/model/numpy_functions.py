"""Ordinary Python functions as a black box."""

import contextlib
import copy
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree, distinct_rows
from mocsa_jax.model.black_box import BlackBox
from mocsa_jax.model.evaluator import LONGEST_WAIT
from mocsa_jax.model.outputs import Layout, Output
from mocsa_jax.model.reader import Reader, is_failure
from mocsa_jax.model.readings import Failure, Readings
from mocsa_jax.model.space import Space
from mocsa_jax.workers.choosing import open_pool
from mocsa_jax.workers.pool import Crashed, Outcome, Pool, Task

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
