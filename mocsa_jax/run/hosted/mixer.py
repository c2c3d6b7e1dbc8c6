"""Filling a black box's generation from four sources, in proportion to their recent gains."""

import contextlib
from typing import Any

import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.probing import SHORTEST_LEAP
from mocsa_jax.core.state import State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.run.hosted import choice
from mocsa_jax.run.hosted.log import Log

GIVEN, TRIAL, SCREENED, STEP, LEAP = range(5)
# Trials and leaps are credited with so much gain that they take over once the models gain little.
PROMISE = np.array([1e-3, 0, 0, 2e-3])
LEAST_SHARE = 0.12
MEMORY = 0.9  # Of each source's record, from one generation to the next.
GREAT_GAIN = 0.2  # In spreads of the front. One lucky point counts for no more.
LARGEST_GENERATION = 400  # Beyond it evaluations are taken to be cheap, and models too slow.
RECENT = 600  # The evaluations that models are fitted to.


class Mixer:
    """
    Attributes:
        record: (2, 4) the recent gains and attempts of each source.
        strides: (8,) the last leaps that paid, as shares of a range; or 0.
        designs: how many points the space has.
    """

    def __init__(self, model: Model, config: Config, log: Log) -> None:
        self.model, self.config, self.log, self.space = model, config, log, model.space
        self.record, self.strides = np.ones((2, 4)), np.zeros(8)
        widths = self.space.upper - self.space.lower
        self.widths = np.where(widths > 0, widths, 1)
        self.designs = self.space.designs

    def choose(
        self, state: State, given: np.ndarray, trials: np.ndarray, size: int, rng: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """New points and their sources: all that are `given` (k, n), and others up to `size`."""
        selective = size < len(trials)
        if selective:
            trials = trials[rng.permutation(len(trials))[: choice.TOURNAMENT * size]]
        parts = {TRIAL: self.model.inside(trials)}
        modelled = self.config.scouts and self.config.minimizer is not None
        wanted = modelled and len(given) < size <= LARGEST_GENERATION
        known = self._known(state, self.log.rows[-RECENT:]) if wanted else None
        if known and len(known.u) >= known.members + 4:
            with contextlib.suppress(np.linalg.LinAlgError):  # Models only advise.
                parts = self._by_source(known, parts[TRIAL], size - len(given), rng)
        parts = {GIVEN: given} | parts
        x = np.vstack(list(parts.values()))
        sources = np.repeat(list(parts), list(map(len, parts.values())))
        rows = self.log.unseen(x)[: max(size, len(given))]
        x, sources = x[rows], sources[rows]
        if len(x) < (size if selective else 1):
            x = np.vstack([x, self._fresh(size, rng)])
            x = x[self.log.unseen(x)[:size]]
        return x, np.append(sources, np.full(len(x) - len(sources), TRIAL))

    def learn(self, state: State, rows: np.ndarray, sources: np.ndarray) -> None:
        """Credit each source with how far its rows (k, n + width) came out ahead of the front."""
        known = self._known(state, rows[:0]) if (sources > TRIAL).any() else None
        if known is None:
            return
        with np.errstate(all="ignore"):
            u, values = self._scaled(state, rows)
            gains = np.nan_to_num(known.gains(values)).clip(0, GREAT_GAIN)
        counts = [np.bincount(sources, each, 5)[1:] for each in (gains, None)]
        self.record = MEMORY * self.record + counts + 1e-9
        paid = u[(sources == LEAP) & (gains > GREAT_GAIN / 20)]
        lengths = abs(paid[:, None] - known.u[None]).sum(axis=2).min(axis=1)
        strides = np.append(lengths[lengths > SHORTEST_LEAP], self.strides)
        self.strides = strides[: len(self.strides)]

    def _known(self, state: State, rows: np.ndarray) -> choice.Known | None:
        """The leading members, then `rows` of the log. None if the log holds no member."""
        x = np.asarray(state.bank.members.x)[np.asarray(state.bank.leading)][: choice.MOST_POINTS]
        with np.errstate(all="ignore"):
            u, values = self._scaled(state, np.vstack([np.hstack([x, self.log.readings(x)]), rows]))
        usable: Any = (abs(values) < 1e30).all(axis=1)
        members = int(usable[: len(x)].sum())
        return choice.Known(self.model, u[usable], values[usable], members) if members else None

    def _scaled(self, state: State, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and values of rows of the log, as `Known` holds them."""
        (origin, unit), n = map(np.asarray, state.frame), self.space.size
        values = self.model.as_values(rows[:, n:], np)
        values[:, : len(origin)] -= origin
        scales = np.append(unit, np.asarray(state.scales)[len(unit) :])
        return self._in_unit_box(rows[:, :n]), values / scales

    def _in_unit_box(self, x: np.ndarray) -> np.ndarray:
        return (x - self.space.lower) / self.widths

    def _by_source(
        self, known: choice.Known, trials: np.ndarray, size: int, rng: Any
    ) -> dict[int, np.ndarray]:
        """Plain trials come last, and take what the others leave."""
        rates = self.record[0] / self.record[1] + PROMISE
        rates[2:] *= bool(len(self.space.movable_numbers))
        shares = LEAST_SHARE + (1 - 4 * LEAST_SHARE) * rates / rates.sum()
        if not len(self.space.movable_numbers):
            shares = np.append(shares[:2] / shares[:2].sum(), [0, 0])
        screened, steps, leaps = np.diff((shares.cumsum() * size + rng.random()).astype(int))
        moves, parts = {}, {}
        if len(self.space.movable_numbers):
            moves[LEAP] = choice.leapt(known, leaps, self.strides, rng)
            if steps:
                moves[STEP] = choice.stepped(known, steps, rng)
        for source, u in moves.items():
            x = self.space.lower + self.widths * u[np.isfinite(u).all(axis=1)]
            parts[source] = self.model.inside(np.where(self.space.integer, np.round(x), x))
        plain, others = np.split(trials[self.log.unseen(trials)], [size])
        if len(others) >= 2 * screened > 0:
            parts[SCREENED] = others[choice.screened(known, self._in_unit_box(others), screened)]
        return parts | {TRIAL: plain}

    def _fresh(self, size: int, rng: Any) -> np.ndarray:
        """Random points. A space that is nearly used up is listed whole."""
        space = self.space
        if self.designs > 4 * (self.log.length + size):
            margin = space.integer / 2
            x = rng.uniform(space.lower - margin, space.upper + margin, (4 * size, space.size))
            return self.model.inside(space.moves.nearest(x))
        numbers, digits = rng.permutation(int(self.designs)), []
        for radix in space.moves.radices().astype(int):
            numbers, digit = np.divmod(numbers, radix)
            digits.append(digit)
        return self.model.inside(space.moves.numbered(np.column_stack(digits)))
