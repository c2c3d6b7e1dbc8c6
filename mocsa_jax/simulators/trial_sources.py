"""Filling a black box's generation from four sources, in proportion to their recent gains.

It is probability matching. With a source's rate = gains / attempts + its prior, its share is

    LEAST_SHARE + (1 - 4 * LEAST_SHARE) * rate / sum(rates).
"""

import contextlib
from collections.abc import Callable

import numpy as np
from jax import Array
from numpy.random import Generator

from mocsa_jax.config import Config
from mocsa_jax.core.scouts.probing import SHORTEST_LEAP
from mocsa_jax.model.evaluation import Model
from mocsa_jax.simulators import blas, proposals
from mocsa_jax.simulators.known import BankOnHost, Known
from mocsa_jax.simulators.log import Log
from mocsa_jax.simulators.novelty import Novelty
from mocsa_jax.simulators.open_generation import OpenGeneration, Source
from mocsa_jax.simulators.unit_box import UnitBox

# The sources that have a share, in the order of the arrays below.
SHARED = (Source.TRIAL, Source.SCREENED, Source.MODEL_STEP, Source.LEAP)
NEEDS_NUMBERS = np.array([False, False, True, True])
# Trials and leaps are credited with so much gain that they take over once the models gain little.
PRIOR_RATES = np.array([1e-3, 0, 0, 2e-3])
LEAST_SHARE = 0.12  # So that a source that has stopped paying can show when it pays again.
DECAY = 0.9  # Of gains and attempts in each generation, which makes a memory of about ten.
TINY = 1e-9  # Added to both, so that a source that is never used keeps a rate.
GREAT_GAIN = 0.2  # In spreads of the front. One lucky point counts for no more.
LEAP_THAT_PAID = GREAT_GAIN / 20  # A smaller gain may have come from the same basin.
REMEMBERED_LEAPS = 8  # Few, so that they are of the basins that the search is among now.

LARGEST_GENERATION = 400  # Beyond it evaluations are taken to be cheap, and models too slow.
FEWEST_POINTS = 4  # Beside the members, for a model to say anything.
OVERSAMPLING = 4  # Random points drawn for each that is wanted, since some have been evaluated.

ReadTrials = Callable[[], np.ndarray]


class TrialSources:
    """Chooses each generation's points, and learns from their readings.

    Attributes:
        gains, attempts: (4,) the decayed sums for each of SHARED.
        leaps_that_paid: the lengths of the last ones, as shares of a range; or 0.
    """

    def __init__(self, model: Model, config: Config, log: Log, novelty: Novelty) -> None:
        self.gains = np.ones(len(SHARED))
        self.attempts = np.ones(len(SHARED))
        self.leaps_that_paid = np.zeros(REMEMBERED_LEAPS)
        self._space = model.space
        self._unit_box = UnitBox(model.space)
        self._log = log
        self._novelty = novelty
        self._uses_models = config.scouts and config.minimizer is not None
        self._usable = ~NEEDS_NUMBERS | (len(model.space.movable_numbers) > 0)

    def choose(
        self, bank: BankOnHost, given: np.ndarray, trials: Array, size: int, rng: Generator
    ) -> OpenGeneration:
        """A generation of new points: all that are `given` (k, n), and others up to `size`.

        `trials` (T, n) are the bank's own. They are read last, so that they are made meanwhile.
        """
        takes_a_part = size < len(trials)
        rows: np.ndarray | slice = slice(None)
        if takes_a_part:
            rows = rng.permutation(len(trials))[: proposals.TOURNAMENT * size]

        def read_trials() -> np.ndarray:
            return self._space.in_float64(np.asarray(trials)[rows])

        candidates = self._candidates(bank, read_trials, len(given), size, rng)
        candidates = {Source.GIVEN: given} | candidates
        x = np.vstack(list(candidates.values()))
        sources = np.repeat(list(candidates), [len(points) for points in candidates.values()])
        new = self._novelty.unseen(x)[: max(size, len(given))]
        x, sources = x[new], sources[new]

        # A full generation may lose some trials as duplicates, but not all.
        if len(x) < (size if takes_a_part else 1):
            x = np.vstack([x, self._random_points(size, rng)])
            x = x[self._novelty.unseen(x)[:size]]
            sources = np.append(sources, np.full(len(x) - len(sources), Source.TRIAL.value))
        return OpenGeneration(self._log, x, sources)

    def learn(self, bank: BankOnHost, generation: OpenGeneration) -> None:
        """Credit each source with how far its points came out ahead of the front of `bank`."""
        sources = generation.sources
        attempts = _sum_by_source(sources, None)
        of_trials = attempts[SHARED.index(Source.TRIAL)]
        if of_trials == attempts.sum():  # No other source had a turn.
            return
        known = bank.front
        if known is None:
            return
        u, values = bank.scaled(generation.x, generation.readings)
        with np.errstate(all="ignore"):
            gains = np.nan_to_num(known.gains(values)).clip(0, GREAT_GAIN)
        self.gains = DECAY * self.gains + _sum_by_source(sources, gains) + TINY
        self.attempts = DECAY * self.attempts + attempts + TINY

        paid = u[(sources == Source.LEAP) & (gains > LEAP_THAT_PAID)]
        lengths = abs(paid[:, None] - known.u[None]).sum(axis=2).min(axis=1)
        newest_first = np.append(lengths[lengths > SHORTEST_LEAP], self.leaps_that_paid)
        self.leaps_that_paid = newest_first[:REMEMBERED_LEAPS]

    def _candidates(
        self, bank: BankOnHost, read_trials: ReadTrials, given: int, size: int, rng: Generator
    ) -> dict[Source, np.ndarray]:
        """Points by source, in the order in which they take the places beside `given` others."""
        if self._uses_models and given < size <= LARGEST_GENERATION:
            known = bank.with_recent()
            if known is not None and len(known.u) >= known.members + FEWEST_POINTS:
                # Models only advise.
                with contextlib.suppress(np.linalg.LinAlgError), blas.one_thread():
                    return self._from_all_sources(known, read_trials, size - given, rng)
        return {Source.TRIAL: read_trials()}

    def _from_all_sources(
        self, known: Known, read_trials: ReadTrials, size: int, rng: Generator
    ) -> dict[Source, np.ndarray]:
        """Plain trials come last, and take what the others leave."""
        # One draw rounds all counts, so that a small share still gets its turn.
        ends = (self._shares().cumsum() * size + rng.random()).astype(int)
        screened, steps, leaps = np.diff(ends)
        found = {}
        if leaps:
            u = proposals.leaps(known, leaps, self.leaps_that_paid, rng)
            found[Source.LEAP] = self._unit_box.points(u)
        if steps:
            u = proposals.model_steps(known, steps, rng)
            found[Source.MODEL_STEP] = self._unit_box.points(u)
        trials = read_trials()
        new = self._novelty.unseen(trials)
        plain = trials[new[:size]]
        others = trials[new[size : size + proposals.TOURNAMENT * screened]]
        if screened and len(others) >= 2 * screened:  # Else there is nothing to choose from.
            winners = proposals.screened(known, self._unit_box.coordinates(others), screened)
            found[Source.SCREENED] = others[winners]
        return found | {Source.TRIAL: plain}

    def _shares(self) -> np.ndarray:
        """(4,) by the formula above, among the sources that this space can use."""
        rates = np.where(self._usable, self.gains / self.attempts + PRIOR_RATES, 0)
        shares = LEAST_SHARE + (1 - len(SHARED) * LEAST_SHARE) * rates / rates.sum()
        shares = np.where(self._usable, shares, 0)
        return shares / shares.sum()

    def _random_points(self, wanted: int, rng: Generator) -> np.ndarray:
        """More than are `wanted`. A space that is nearly used up is listed whole."""
        space, point_count = self._space, self._space.point_count
        if point_count > OVERSAMPLING * (self._novelty.count + wanted):
            margin = space.integer / 2  # So that rounding gives the ends their share.
            shape = (OVERSAMPLING * wanted, space.size)
            x = rng.uniform(space.lower - margin, space.upper + margin, shape)
            return space.in_float64(space.moves.nearest(x))
        numbers, digits = rng.permutation(int(point_count)), []
        for radix in space.moves.radices().astype(int):
            numbers, digit = np.divmod(numbers, radix)
            digits.append(digit)
        return space.in_float64(space.moves.numbered(np.column_stack(digits)))


def _sum_by_source(sources: np.ndarray, amounts: np.ndarray | None) -> np.ndarray:
    """(4,) the sums of `amounts` (k,) for each of SHARED; with None, the counts."""
    return np.bincount(sources, amounts, len(Source))[list(SHARED)]
