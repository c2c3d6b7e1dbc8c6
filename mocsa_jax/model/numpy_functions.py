"""Ordinary Python functions as a black box."""

import copy
from collections.abc import Callable, Mapping

import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree, distinct_rows
from mocsa_jax.model import outputs
from mocsa_jax.model.black_box import BlackBox, Task
from mocsa_jax.model.outputs import KINDS, Layout, Output, Sizes
from mocsa_jax.model.space import Space

ATTEMPTS = 20  # At a first point that does not fail. Each may be a costly simulation.


class NumpyFunctions(BlackBox):
    """Evaluates points from the centre of the box on, until one shows the layout."""

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Output]],
        space: Space,
        args: PyTree,
        vectorized: bool,
        skips: bool,
    ) -> None:
        super().__init__(space, Layout())
        for name, function in functions.items():
            checks.function(name, function)
            checks.arity(name, function, args is not None)
        self.functions = dict(functions)
        self.vectorized = vectorized
        self.skips = skips
        self.by_column: dict[str, bool] = {}  # How each function lists a stack's values.
        self.first_error: str | None = None
        self.warned = False
        self.sampled_args = args
        self.samples, readings = self._sample()
        self.unclaimed = dict(zip(map(bytes, self.samples), readings[:, None], strict=True))

    def task(self, args: PyTree) -> Task:
        functions = self.functions
        data = () if args is None else (args,)

        def isolated(value: Output) -> Output:
            # One function must not spoil the point, or the output, of another.
            return copy.deepcopy(value) if len(functions) > 1 else value

        def call(point: PyTree) -> dict[str, Output]:
            found = {}
            for name, function in functions.items():
                found[name] = output = isolated(function(isolated(point), *data))
                is_nan = isinstance(output, float) and output != output
                if output is None or is_nan:
                    break
            return found

        return call

    def read(self, output: Output, count: int) -> np.ndarray:
        if any(map(_is_failure, output.values())):
            return self.failures(count)
        layout, readings = self._parsed(output, count)
        if layout != self.layout:
            _refuse_change(self.layout, layout)
        return readings

    def claim(self, row: np.ndarray, args: PyTree) -> np.ndarray | None:
        if args is not self.sampled_args or bytes(row) not in self.unclaimed:
            return None
        self._warn_once()
        return self.unclaimed.pop(bytes(row))

    def failures(self, count: int, error: Exception | None = None) -> np.ndarray:
        if error is not None:
            self._note(error)
            self._warn_once()
        return super().failures(count)

    def _note(self, error: Exception) -> None:
        self.first_error = self.first_error or f"{type(error).__name__}: {error}"

    def _warn_once(self) -> None:
        if self.first_error and not self.warned:
            self.warned = True
            checks.warn(f"points that raise are skipped. The first raised {self.first_error}")

    def _parsed(self, output: Mapping[str, Output], count: int) -> tuple[Layout, np.ndarray]:
        """The layout and the readings (count, width) of what each function returned."""
        found: dict[str, Output] = {}
        for name, part in output.items():
            found |= outputs.by_kind(name, part, self.functions)
        names, found["objectives"] = outputs.unnamed(
            found["objectives"], self.layout.names, scalar_axes=int(self.vectorized)
        )
        values = [self._values(name, found.get(name), count) for name in KINDS]
        extras = self._extras(found, count)
        layout = Layout(
            sizes=Sizes(*(part.shape[1] for part in values)),
            extras=tuple((name, array.shape[1:]) for name, array in extras.items()),
            names=names,
        )
        return layout, np.hstack(values + [array.reshape(count, -1) for array in extras.values()])

    def _values(self, name: str, output: Output, count: int) -> np.ndarray:
        """(count, size) the values of one of KINDS."""
        if output is None:
            return np.zeros((count, 0))
        if not self.vectorized:
            return outputs.vector(name, output)[None]
        values, by_column = outputs.matrix(name, output, count, self.by_column.get(name))
        self.by_column.setdefault(name, by_column)
        return values

    def _extras(self, found: Mapping[str, Output], count: int) -> dict[str, np.ndarray]:
        """The extras by name, each with a first axis of `count`."""
        extras = outputs.extras_of(found)
        if not self.vectorized:
            return {name: array[None] for name, array in extras.items()}
        for name, array in extras.items():
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"extras[{name!r}] must have one row for each of the {count} points when "
                    f"vectorized=True, got shape {array.shape}"
                )
        return extras

    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Learn the layout. Returns the points (k, n) that this took, and their readings."""
        x, task = _first_points(self.space), self.task(self.sampled_args)
        output: dict[str, Output] = {}
        raised: Exception | None = None
        for failed, row in enumerate(x):
            try:
                output = task(self.argument(row[None]))
            except Exception as error:
                if not self.skips:
                    raise
                raised = raised or error
                self._note(error)
                continue
            if not any(map(_is_failure, output.values())):
                self.layout, readings = self._parsed(output, 1)
                return x[: failed + 1], np.vstack([self.failures(failed), readings])

        uncountable = any(part is None or isinstance(part, Mapping) for part in output.values())
        if output and not uncountable:
            # It may be a single value that is defined in a small part of the box.
            not_reached = {name: np.full(1, np.nan) for name in self.functions}
            self.layout = self._parsed(not_reached | output, 1)[0]
            return x, self.failures(len(x))
        cause = f"; the first raised {self.first_error}" if raised else " by returning None"
        raise ValueError(
            f"objectives always failed, at each of {len(x)} points across the box{cause}. Mend it, "
            "narrow the bounds, or return a NaN for each value so that they can be counted."
        ) from raised


def _first_points(space: Space) -> np.ndarray:
    """Up to ATTEMPTS distinct points (k, n): the centre of the box, then always the same others."""
    x = np.random.default_rng(0).uniform(space.lower, space.upper, (ATTEMPTS, space.size))
    x[0] = space.first_point
    return distinct_rows(space.moves.nearest(x) + 0.0)  # Adding 0.0 turns -0.0 into it.


def _refuse_change(first: Layout, now: Layout) -> None:
    before, after = (
        layout.sizes._asdict() | {"extras": dict(layout.extras), "named objectives": layout.names}
        for layout in (first, now)
    )
    name = next(name for name in before if before[name] != after[name])
    raise ValueError(
        f"{name} must return as many values at every point: {before[name]} at first, "
        f"now {after[name]}"
    )


def _is_failure(output: Output) -> bool:
    """None or a single NaN, also in a dict, where None may stand for no constraints."""
    if isinstance(output, Mapping):
        objectives = output.get("objectives", output)
        if isinstance(objectives, Mapping) and any(part is None for part in objectives.values()):
            return True
        constraints = [output[name] for name in KINDS[1:] if output.get(name) is not None]
        return any(map(_is_failure, [output.get("objectives", 0), *constraints]))
    if isinstance(output, list | tuple):
        return len(output) == 1 and _is_failure(output[0])
    is_single = isinstance(output, float) or getattr(output, "size", 0) == 1
    return output is None or (is_single and bool(output != output))
