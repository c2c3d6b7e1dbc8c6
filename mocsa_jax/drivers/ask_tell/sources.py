"""The sources of a black box's points, and filling a generation from them.

Each gets a share by its recent gains, which is probability matching. With a source's
rate = gains / attempts + its prior rate, the share of each of k sources is

    LEAST_SHARE + (1 - k * LEAST_SHARE) * rate / sum(rates).
"""

import abc
import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import threadpoolctl
from jax import Array
from numpy.random import Generator

from mocsa_jax.config import Config
from mocsa_jax.drivers.ask_tell import surrogate
from mocsa_jax.drivers.ask_tell.bank import MOST_POINTS, BankOnHost, Known, UnitBox
from mocsa_jax.drivers.ask_tell.log import EARLIER, GIVEN, Log, Novelty, OpenGeneration
from mocsa_jax.drivers.ask_tell.surrogate import MOST_VARIABLES, Aims, steps_on
from mocsa_jax.model.evaluation import Model
from mocsa_jax.solvers.mocsa.scouts import LEAP_SCALES, REPEATED_LEAPS, SHORTEST_LEAP
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.pareto import TRADEOFF_BOUND

LEAST_SHARE = 0.12  # So that a source that has stopped paying can show when it pays again.
DECAY = 0.9  # Of gains and attempts in each generation, which makes a memory of about ten.
TINY = 1e-9  # Added to both, so that a source that is never used keeps a rate.
GREAT_GAIN = 0.2  # In spreads of the front. One lucky point counts for no more.
LEAP_THAT_PAID = GREAT_GAIN / 20  # A smaller gain may have come from the same basin.
REMEMBERED_LEAPS = 8  # Few, so that they are of the basins that the search is among now.

LARGEST_GENERATION = 400  # Beyond it evaluations are taken to be cheap, and models too slow.
FEWEST_POINTS = 4  # Beside the members, for a model to say anything.
OVERSAMPLING = 4  # Random points drawn for each that is wanted, since some have been evaluated.

TOURNAMENT = 10  # The most trials that compete for one evaluation. More would trust a rough model.
SCREENING_ROUGHNESS = 1e-3  # One model serves the whole front, so it may miss near points too.
# A few wild values would be all that this model sees. So values are capped at some times the size
# of the one that only one in eight exceed.
WILD_ONE_IN = 8
WILD_FACTOR = 3

STEPS_PER_FIT = 24  # They share the time of a fit, and all start from its one member.
END_SHARE = 0.25  # Of the fits, which extend an end of the front.
RADII = np.geomspace(0.1, 1.5, 64)  # Of steps, from well within a model's points to past them.
FARTHEST_AIM = 0.6  # Of the way to a neighbour: a little past the middle of the gap.
LEAST_EXTENT = 0.1  # Of that way in any objective, as a share of all. It bounds the weights' ratio.
TINY_WAY = 1e-12  # Stands in for the way between equal members.

# A repeated leap is from 0.98 to 1.02 of the length. No minimizer follows to correct it.
SHORTEST_REPEAT = 0.98
REPEAT_JITTER = 0.04


class Materials(NamedTuple):
    """What the sources make a generation of `size` points from.

    Attributes:
        trials: gives (j, n) those of the bank's own that are new. Call it late, since the compiled
            program makes them meanwhile.
    """

    known: Known
    unit_box: UnitBox
    trials: Callable[[], np.ndarray]
    size: int
    rng: Generator


class PointSource(abc.ABC):
    """One way to choose points. Each seed has its own instance.

    Attributes:
        number: marks its points in checkpoints. It never changes, and is not GIVEN or EARLIER.
        prior_rate: so much gain that it takes over once the models gain little.
        needs_numbers: it cannot move bits, choices or orders.
        gains, attempts: the decayed sums of its points' gains, and of their count.
    """

    number: ClassVar[int]
    prior_rate: ClassVar[float] = 0
    needs_numbers: ClassVar[bool] = False

    def __init__(self) -> None:
        self.gains = self.attempts = 1.0

    @abc.abstractmethod
    def propose(self, materials: Materials, count: int) -> np.ndarray:
        """(k, n) about `count` points of the space."""

    def learn(self, known: Known, u: np.ndarray, gains: np.ndarray) -> None:
        """From its evaluated points u (k, n) in the unit box, with their `gains` (k,)."""
        self.gains = DECAY * self.gains + sum(gains.tolist()) + TINY
        self.attempts = DECAY * self.attempts + len(gains) + TINY

    def memory(self) -> dict[str, np.ndarray]:
        """Any arrays of its own, by their names in a checkpoint. A resume writes into them."""
        return {}


class PlainTrials(PointSource):
    """MOCSA's own. They take whatever places the other sources leave."""

    number = 1
    prior_rate = 1e-3

    def propose(self, materials: Materials, count: int) -> np.ndarray:
        return materials.trials()[: materials.size]


class ScreenedTrials(PointSource):
    """Of each group of further trials, the one that a model puts furthest ahead of the front."""

    number = 2

    def propose(self, materials: Materials, count: int) -> np.ndarray:
        known, trials = materials.known, materials.trials()[materials.size :]
        size = min(len(trials) // count, TOURNAMENT)
        if size < 2:  # There is nothing to choose from.
            return trials[:0]
        latest = -np.arange(1, MOST_POINTS) % len(known.u)
        rows = np.unique(np.append(np.arange(known.members), latest))
        model = surrogate.fit(known.u[rows], _capped(known.values[rows]), SCREENING_ROUGHNESS)
        predicted = model(materials.unit_box.coordinates(trials[: count * size]))
        gains = known.gains(predicted).reshape(count, size)
        return trials[gains.argmax(axis=1) + size * np.arange(count)]


class ModelSteps(PointSource):
    """Newton steps from a few members, each on a model of its own surroundings."""

    number = 3
    needs_numbers = True

    def propose(self, materials: Materials, count: int) -> np.ndarray:
        known, rng, found = materials.known, materials.rng, []
        for share in np.array_split(np.arange(count), math.ceil(count / STEPS_PER_FIT)):
            member, aims = _aims(known, len(share), rng)
            variables = rng.permutation(known.model.space.movable_numbers)[:MOST_VARIABLES]
            model = _model_around(known, member)
            unbounded = known.model.space.unbounded[variables]
            found.append(steps_on(model, aims, known.model.is_equality, variables, unbounded))
        return materials.unit_box.points(np.concatenate(found))


class Leaps(PointSource):
    """Members with one variable moved far, which no smooth model would advise.

    Attributes:
        that_paid: the lengths of the last ones that did, as shares of a range; or 0.
    """

    number = 4
    prior_rate = 2e-3
    needs_numbers = True

    def __init__(self) -> None:
        super().__init__()
        self.that_paid = np.zeros(REMEMBERED_LEAPS)

    def propose(self, materials: Materials, count: int) -> np.ndarray:
        known, rng, space = materials.known, materials.rng, materials.known.model.space
        u = known.u[rng.integers(known.members, size=count)]
        entries = np.arange(count), rng.choice(space.movable_numbers, count)
        unbounded = space.unbounded[entries[1]]
        scales_from_start = np.maximum(abs(2 * u[entries] - 1), 1)
        moved = u[entries] + self._leaps(np.where(unbounded, scales_from_start, 1), rng)
        is_outside = ((moved < 0) | (moved > 1)) & ~unbounded
        u[entries] = np.where(is_outside, rng.random(count), moved)
        return materials.unit_box.points(u)

    def _leaps(self, reaches: np.ndarray, rng: Generator) -> np.ndarray:
        """(k,) each a length that paid, or a new one of up to its variable's reach (k,)."""
        paid = rng.choice(self.that_paid, len(reaches))
        whether_repeated, length, scale = rng.random((3, len(reaches)))
        signed_length = 2 * length - 1
        new = signed_length * np.exp(-LEAP_SCALES * scale) * reaches
        repeated = paid * (SHORTEST_REPEAT * np.sign(signed_length) + REPEAT_JITTER * signed_length)
        return np.where((whether_repeated < REPEATED_LEAPS) & (paid > 0), repeated, new)

    def learn(self, known: Known, u: np.ndarray, gains: np.ndarray) -> None:
        super().learn(known, u, gains)
        paid = u[gains > LEAP_THAT_PAID]
        lengths = abs(paid[:, None] - known.u[None]).sum(axis=2).min(axis=1)
        newest_first = np.append(lengths[lengths > SHORTEST_LEAP], self.that_paid)
        self.that_paid = newest_first[:REMEMBERED_LEAPS]

    def memory(self) -> dict[str, np.ndarray]:
        return {"strides": self.that_paid}


# The last fills its share of a generation first. Checkpoints hold arrays in this order, so a new
# source goes at the end.
SOURCES: list[type[PointSource]] = [PlainTrials, ScreenedTrials, ModelSteps, Leaps]


class Chooser:
    """Chooses each generation's points for one seed, and learns from their readings."""

    def __init__(self, model: Model, config: Config, log: Log, novelty: Novelty) -> None:
        self._sources = [kind() for kind in SOURCES]
        self._space = model.space
        self._unit_box = UnitBox(model.space)
        self._log = log
        self._novelty = novelty
        self._uses_models = config.scouts and config.minimizer is not None

    def choose(
        self, bank: BankOnHost, given: np.ndarray, trials: Array, size: int, rng: Generator
    ) -> OpenGeneration:
        """A generation of new points: all that are `given` (k, n), and others up to `size`.

        `trials` (T, n) are the bank's own.
        """
        takes_a_part = size < len(trials)
        rows: np.ndarray | slice = slice(None)
        if takes_a_part:
            rows = rng.permutation(len(trials))[: TOURNAMENT * size]

        def read_trials() -> np.ndarray:
            return self._space.in_float64(np.asarray(trials)[rows])

        candidates = {GIVEN: given} | self._candidates(bank, read_trials, len(given), size, rng)
        x = np.vstack(list(candidates.values()))
        sources = np.repeat(list(candidates), [len(points) for points in candidates.values()])
        new = self._novelty.unseen(x)[: max(size, len(given))]
        x, sources = x[new], sources[new]

        # A full generation may lose some trials as duplicates, but not all.
        if len(x) < (size if takes_a_part else 1):
            x = np.vstack([x, self._random_points(size, rng)])
            x = x[self._novelty.unseen(x)[:size]]
            sources = np.append(sources, np.full(len(x) - len(sources), PlainTrials.number))
        return OpenGeneration(self._log, self._with_untried_options(x, sources, rng), sources)

    def _with_untried_options(
        self, x: np.ndarray, sources: np.ndarray, rng: Generator
    ) -> np.ndarray:
        """The first points x (k, n), with options that none has in place of those that repeat.

        Crossover never brings in an option that the bank lacks, and a short run has few mutations.
        """
        earlier = self._log.rows[:, : self._log.n]
        for column in self._space.choices:
            options = np.arange(self._space.upper[column] + 1)
            if len(earlier) >= len(options):
                continue
            tried = np.append(earlier[:, column], x[:, column])
            is_first = np.isin(np.arange(len(tried)), np.unique(tried, return_index=True)[1])
            spare = np.flatnonzero(~is_first[len(earlier) :] & (sources != GIVEN))
            untried = np.setdiff1d(options, tried)
            if len(spare) and len(untried):
                x[spare[: len(untried)], column] = rng.permutation(untried)[: len(spare)]
        return x

    def learn(self, bank: BankOnHost, generation: OpenGeneration) -> None:
        """Credit each source with how far its points came out ahead of the front of `bank`."""
        had_a_turn = set(generation.sources.tolist()) - {GIVEN, EARLIER}
        if had_a_turn <= {PlainTrials.number} or (known := bank.front) is None:
            return
        u, values = bank.scaled(generation.x, generation.readings)
        with np.errstate(all="ignore"):
            gains = np.nan_to_num(known.gains(values)).clip(0, GREAT_GAIN)
        for source in self._sources:
            own = generation.sources == source.number
            source.learn(known, u[own], gains[own])

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What it has learned, by the names in a checkpoint."""
        record = np.transpose([(source.gains, source.attempts) for source in self._sources])
        memories = (source.memory().items() for source in self._sources)
        return {"record": record, **dict(itertools.chain(*memories))}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """The inverse of `to_arrays`. A source that is newer than the file begins anew."""
        for source, record in zip(self._sources, arrays["record"].T, strict=False):
            source.gains, source.attempts = record
            for name, array in source.memory().items():
                array[...] = arrays[name]

    def _candidates(
        self,
        bank: BankOnHost,
        read_trials: Callable[[], np.ndarray],
        given: int,
        size: int,
        rng: Generator,
    ) -> dict[int, np.ndarray]:
        """Points by their source's number, in the order in which they join `given` others."""

        @functools.cache
        def new_trials() -> np.ndarray:
            trials = read_trials()
            return trials[self._novelty.unseen(trials)]

        if self._uses_models and given < size <= LARGEST_GENERATION:
            known = bank.with_recent()
            if known is not None and len(known.u) >= known.members + FEWEST_POINTS:
                # Models only advise.
                with contextlib.suppress(np.linalg.LinAlgError), _one_blas_thread():
                    materials = Materials(known, self._unit_box, new_trials, size - given, rng)
                    return self._from_all_sources(materials)
        return {PlainTrials.number: read_trials()}

    def _from_all_sources(self, materials: Materials) -> dict[int, np.ndarray]:
        # One draw rounds all counts, so that a small share still gets its turn.
        ends = (self._shares().cumsum() * materials.size + materials.rng.random()).astype(int)
        counts = [materials.size, *np.diff(ends)]  # The plain trials stand by for every place.
        turns = reversed(list(zip(self._sources, counts, strict=True)))
        return {source.number: source.propose(materials, count) for source, count in turns if count}

    def _shares(self) -> np.ndarray:
        """By the formula above, among the sources that this space can use."""
        has_numbers = len(self._space.movable_numbers) > 0
        usable = [has_numbers or not source.needs_numbers for source in self._sources]
        rates = [source.gains / source.attempts + source.prior_rate for source in self._sources]
        usable_rates = np.where(usable, rates, 0)
        shares = LEAST_SHARE + (1 - len(rates) * LEAST_SHARE) * usable_rates / usable_rates.sum()
        shares = np.where(usable, shares, 0)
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


def _capped(values: np.ndarray) -> np.ndarray:
    """Values (k, r), with the wild ones cut down."""
    place = -math.ceil(len(values) / WILD_ONE_IN)
    high = np.partition(np.nan_to_num(values), place, axis=0)[place]
    return np.minimum(values, WILD_FACTOR * abs(high) + 1)


def _model_around(known: Known, member: int) -> surrogate.Surrogate:
    n = known.u.shape[1]
    coefficients = (n + 1) * (n + 2) // 2
    count = min(coefficients + coefficients // 3 + 2, MOST_POINTS, len(known.u))  # Some to spare.
    squares = ((known.u - known.u[member]) ** 2).sum(axis=1)
    squares[member] = -np.inf  # The model's centre comes first.
    nearest = np.argpartition(squares, [0, count - 1])[:count]
    u, values = known.u[nearest], known.values[nearest]
    if not known.normalization.compression.applies.any():
        return surrogate.fit(u, values)
    return surrogate.on_likelier_scale(u, values, *_uncompressed(known.normalization, values))


def _uncompressed(
    normalization: Normalization, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The objectives (k, m) among values (k, r) with no compression, and (k, m) the slopes of that.

    They are shifted and scaled so that the first point keeps its values and its gradients.
    """
    ideal, spread, compression = normalization
    scaled = values[:, : len(ideal)]
    f = compression.undone(scaled * spread + ideal)
    slopes = compression.slope(f)
    with np.errstate(all="ignore"):
        return scaled[0] + (f - f[0]) * slopes[0] / spread, slopes[0] / slopes


def _aims(known: Known, count: int, rng: Generator) -> tuple[int, Aims]:
    """A member, and `count` aims for it."""
    front = known.front
    radius = RADII[rng.integers(len(RADII), size=count)]
    if len(front) == 1:
        weights = rng.dirichlet(np.ones(front.shape[1]), count)
        return 0, Aims(weights, np.full_like(weights, np.inf), radius)
    if rng.random() < END_SHARE:
        return _aims_at_an_end(front, radius, rng)
    return _aims_at_gaps(front, radius, rng)


def _aims_at_an_end(front: np.ndarray, radius: np.ndarray, rng: Generator) -> tuple[int, Aims]:
    """To lower one objective, with the others weighted on any scale down to next to nothing."""
    m = front.shape[1]
    is_chosen = np.arange(m) == rng.integers(m)
    weights = np.where(is_chosen, 1, TRADEOFF_BOUND ** rng.random((len(radius), m)))
    member = int((front @ weights.mean(axis=0)).argmin())
    return member, Aims(weights, np.full_like(weights, np.inf), radius)


def _aims_at_gaps(front: np.ndarray, radius: np.ndarray, rng: Generator) -> tuple[int, Aims]:
    """To gain on the front somewhere on the way from a member to one of its 2m neighbours."""
    count, m = len(radius), front.shape[1]
    member = int(rng.integers(len(front)))
    neighbors = np.argsort(abs(front - front[member]).sum(axis=1))[1 : 2 * m + 1]
    way = front[rng.choice(neighbors, count)] - front[member]
    normal = 1 / (abs(way) + LEAST_EXTENT * abs(way).sum(axis=1, keepdims=True) + TINY_WAY)
    ceilings = front[member] + rng.uniform(0, FARTHEST_AIM, (count, 1)) * way
    return member, Aims(normal / normal.sum(axis=1, keepdims=True), ceilings, radius)


# The limit is the whole process's, and must be put back rightly.
_ONE_AT_A_TIME = threading.RLock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The matrices are too small for more, and the others would spin on the workers' cores."""
    with _ONE_AT_A_TIME, _libraries().limit(limits=1):
        yield
