"""Functions that JAX cannot trace, evaluated on the host in float64."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model import outputs
from mocsa_jax.model.outputs import KINDS, Layout
from mocsa_jax.model.space import Space

ATTEMPTS = 20  # At a first point that does not fail.


class BlackBox:
    """A call is in three parts, so that the middle one can happen in another process.

    *Readings* are rows of `layout.width`: the values in the user's signs, then the extras.
    This class itself stands for functions that the user evaluates elsewhere.

    Attributes:
        vectorized: a call takes a stack of points.
        skips: an exception is a failed point.
        samples: the points (k, n) that were evaluated to learn the layout.
    """

    vectorized = skips = False

    def __init__(self, space: Space, layout: Layout) -> None:
        self.space, self.layout = space, layout
        self.samples = np.zeros((0, space.size))

    def argument(self, rows: np.ndarray) -> Any:
        """For rows (k, n), where k is 1 unless `vectorized`. The function may write into it."""
        return self.space.packing.unflatten(np.array(rows if self.vectorized else rows[0]))

    def task(self, args: Any) -> Callable[[Any], Any]:
        """A function of the argument, which a worker can run without importing this package."""
        raise NotImplementedError

    def read(self, output: Any, count: int) -> np.ndarray:
        """(count, width) from what the task returned."""
        raise NotImplementedError

    def claim(self, row: np.ndarray, args: Any) -> np.ndarray | None:
        """The readings (1, width) of a sample, only once: later the functions may have changed."""
        return None

    def failures(self, count: int, error: Exception | None = None) -> np.ndarray:
        return np.full((count, self.layout.width), np.nan)

    def pieces(self, rows: np.ndarray, most: int = 1) -> list[np.ndarray]:
        """The rows of each call."""
        return np.array_split(rows, min(most, len(rows)) if self.vectorized else len(rows))

    def readings(self, rows: np.ndarray, args: Any) -> np.ndarray:
        """(k, width) for rows (k, n), evaluated here and now."""
        task, found = self.task(args), [self.failures(0)]
        for piece in self.pieces(rows) if len(rows) else ():
            try:
                output = task(self.argument(piece))
            except Exception as error:
                if not self.skips:
                    raise
                alone = (self.readings(row, args) for row in piece[:, None])
                found += alone if len(piece) > 1 else [self.failures(1, error)]
            else:
                found.append(self.read(output, len(piece)))
        return np.concatenate(found)


class NumpyFunctions(BlackBox):
    """Evaluates points from the centre of the box on, until one shows the layout."""

    def __init__(
        self, functions: Mapping[str, Any], space: Space, args: Any, vectorized: bool, skips: bool
    ) -> None:
        super().__init__(space, Layout(()))
        self.functions = {k: f for k, f in functions.items() if f is not None or k == "objectives"}
        for name, function in self.functions.items():
            checks.function(name, function)
            checks.arity(name, function, args is not None)
        self.vectorized, self.skips, self.sampled_args = vectorized, skips, args
        self.by_column: dict[str, bool] = {}
        self.first_error: str | None = None
        self.warned = False
        self.samples, found = self._sample()
        self.unclaimed = dict(zip(map(bytes, self.samples), found[:, None], strict=True))

    def task(self, args: Any) -> Callable[[Any], Any]:
        functions, data = self.functions, () if args is None else (args,)
        # One function must not spoil the point, or the output, of another.
        private: Any = copy.deepcopy if len(functions) > 1 else lambda value: value

        def call(point: Any) -> dict[str, Any]:
            found = {}
            for name, function in functions.items():
                found[name] = output = private(function(private(point), *data))
                if output is None or (isinstance(output, float) and output != output):
                    break
            return found

        return call

    def read(self, output: Any, count: int) -> np.ndarray:
        if any(map(_failed, output.values())):
            return self.failures(count)
        layout, readings = self._parsed(output, count)
        if layout != self.layout:
            names = (*KINDS, "extras")
            now, first = ((*each.sizes, dict(each.extras)) for each in (layout, self.layout))
            name, old, new = next(c for c in zip(names, first, now, strict=True) if c[1] != c[2])
            raise ValueError(
                f"{name} must return as many values at every point: {old} at first, now {new}"
            )
        return readings

    def claim(self, row: np.ndarray, args: Any) -> np.ndarray | None:
        found = self.unclaimed.pop(bytes(row), None) if args is self.sampled_args else None
        if found is not None:
            self._warn()
        return found

    def failures(self, count: int, error: Exception | None = None) -> np.ndarray:
        if error is not None:
            self.first_error = self.first_error or f"{type(error).__name__}: {error}"
            self._warn()
        return super().failures(count)

    def _warn(self) -> None:
        if self.first_error and not self.warned:
            self.warned = True
            checks.warn(f"points that raise are skipped. The first raised {self.first_error}")

    def _parsed(self, output: Mapping[str, Any], count: int) -> tuple[Layout, np.ndarray]:
        found: dict[str, Any] = {}
        for name, part in output.items():
            found |= outputs.by_kind(name, part, self.functions)
        parts = []
        for name in KINDS:
            if found.get(name) is None:
                parts.append(np.zeros((count, 0)))
            elif self.vectorized:
                part, by_column = outputs.matrix(name, found[name], count, self.by_column.get(name))
                self.by_column.setdefault(name, by_column)
                parts.append(part)
            else:
                parts.append(outputs.vector(name, found[name])[None])
        extras = {k: a if self.vectorized else a[None] for k, a in outputs.extras_of(found).items()}
        for name, array in extras.items():
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"extras[{name!r}] must have one row for each of the {count} points when "
                    f"vectorized=True, got shape {array.shape}"
                )
        shapes = tuple((name, array.shape[1:]) for name, array in extras.items())
        layout = Layout(tuple(part.shape[1] for part in parts), shapes)
        return layout, np.hstack(parts + [a.reshape(count, -1) for a in extras.values()])

    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        space, task = self.space, self.task(self.sampled_args)
        x = np.random.default_rng(0).uniform(space.lower, space.upper, (ATTEMPTS, space.size))
        x[0] = space.lower / 2 + space.upper / 2
        x[0] -= 0.5 * space.integer
        x = space.moves.nearest(x) + 0.0
        x, output, raised = x[np.sort(np.unique(x, axis=0, return_index=True)[1])], {}, None
        for tried, row in enumerate(x):
            try:
                output = task(self.argument(row[None]))
            except Exception as error:
                if not self.skips:
                    raise
                raised = raised or error
                self.first_error = self.first_error or f"{type(error).__name__}: {error}"
                continue
            if not any(map(_failed, output.values())):
                self.layout, readings = self._parsed(output, 1)
                return x[: tried + 1], np.vstack([self.failures(tried), readings])
        if output and not any(
            part is None or isinstance(part, Mapping) for part in output.values()
        ):
            # It may be a single value that is defined in a small part of the box.
            rest = {name: np.full(1, np.nan) for name in self.functions}
            self.layout = self._parsed(rest | output, 1)[0]
            return x, self.failures(len(x))
        cause = f"; the first raised {self.first_error}" if raised else " by returning None"
        raise ValueError(
            f"objectives always failed, at each of {len(x)} points across the box{cause}. Mend it, "
            "narrow the bounds, or return a NaN for each value so that they can be counted."
        ) from raised


def _failed(output: Any) -> bool:
    """None or a single NaN, also in a dict, where None may stand for no constraints."""
    if isinstance(output, Mapping):
        limits = (output[name] for name in KINDS[1:] if output.get(name) is not None)
        return _failed(output.get("objectives", 0)) or any(map(_failed, limits))
    if isinstance(output, list | tuple):
        return len(output) == 1 and _failed(output[0])
    single = isinstance(output, float) or getattr(output, "size", 0) == 1
    return output is None or (single and bool(output != output))
