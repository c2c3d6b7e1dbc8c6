"""One seed of a black box: it asks for a generation of points, and is told their readings."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.probing import SHORTEST_LEAP
from mocsa_jax.core.state import State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.run import budget
from mocsa_jax.run import stop as rules
from mocsa_jax.run.chunk import LONGEST
from mocsa_jax.run.hosted import choice, stages
from mocsa_jax.run.hosted.log import Log
from mocsa_jax.run.ledger import Ledger

RECENT = 600  # The evaluations that models are fitted to.
LISTABLE = 200_000  # A discrete space up to this size is searched for its last unseen points.
MEMORY = 0.9  # Of each source's record, from one generation to the next.
GIVEN, TRIAL, SCREENED, STEP, LEAP = range(5)
# Trials and leaps are credited with so much gain that they take over once the models gain little.
PROMISE = np.array([1e-3, 0, 0, 2e-3])
LEAST_SHARE = 0.12


@dataclasses.dataclass(frozen=True)
class Terms:
    """What all seeds of a call share.

    Attributes:
        config: as asked; `generations` is the limit in force.
        initial: (k, n) points to evaluate first.
        width: the points that can be evaluated at once.
    """

    model: Model
    config: Config
    generations: int
    stop: rules.Stop
    initial: np.ndarray
    width: int

    @functools.cached_property
    def stages(self) -> stages.Stages:
        return stages.compiled(self.model, dataclasses.replace(self.config, generations=0))

    @functools.cached_property
    def designs(self) -> float:
        """How many points the space has."""
        space = self.model.space
        widths = space.upper - space.lower
        finite = (space.integer | (widths == 0)).all() and np.log1p(widths).sum() < 40
        return math.prod(int(width) + 1 for width in widths) if finite else math.inf


class Campaign:
    """
    Attributes:
        pending: (k, n + width) the rows of the open generation, of which `told` (k,) are complete.
        sources: (k,) GIVEN, or one of the four sources after it.
        age: the generations of a usual run that the annealing has covered.
        record: (2, 4) the recent gains and attempts of each source.
        strides: (8,) the last leaps that paid, as shares of a range; or 0.
        started: how many of the initial points have had their turn.
    """

    def __init__(self, terms: Terms, ledger: Ledger) -> None:
        self.terms, self.ledger, self.n = terms, ledger, terms.model.space.size
        assert terms.model.on_host is not None
        self.log = Log(self.n, terms.model.on_host.layout.width)
        self.state: State = jax.tree.map(lambda array: array[0], ledger.states)
        self.opened: State | None = None
        self.age, self.record = float(ledger.generation[0]), np.ones((2, 4))
        self.strides = np.zeros(8)
        self.started = max(int(ledger.generation[0]) + 1, 0) * terms.config.trials
        self.expect(np.zeros((0, self.n)), np.zeros(0, int))

    @property
    def spent(self) -> int:
        return int(self.ledger.evaluations[0] + self.told.sum())

    @property
    def reason(self) -> str:
        """Why the run is over, or ""."""
        terms = self.terms
        if len(self.pending) and self.spent < (terms.stop.evaluations or math.inf):
            return ""
        if self.log.length >= terms.designs:
            return "exhausted"
        return str(
            rules.reasons(self.ledger, terms.stop, terms.generations, 1 + self.told.sum())[0]
        )

    def ask(self) -> np.ndarray:
        """(k, n) the points of the generation that are still to be told; none at the end."""
        while not len(self.pending) and not self.reason:
            self._open()
            if not len(self.pending):
                self.close()
        left = (self.terms.stop.evaluations or 2**62) - self.spent
        return self.pending[~self.told, : self.n][: max(left, 0)]

    def expect(self, x: np.ndarray, sources: np.ndarray) -> None:
        self.pending = np.hstack([x, np.full((len(x), self.log.buffer.shape[1] - self.n), np.nan)])
        self.told, self.sources = np.zeros(len(x), bool), sources
        vars(self).pop("places", None)

    @functools.cached_property
    def places(self) -> dict[int, int]:
        """Of the pending points, by their keys."""
        return {key: place for place, key in enumerate(self.log.keys(self.pending[:, : self.n]))}

    def tell(self, rows: np.ndarray) -> None:
        """Pending points with their readings, (k, n + width)."""
        x, places = rows[:, : self.n], list(range(len(rows)))
        if not np.array_equal(x, self.pending[:, : self.n]):
            places = [self.places[key] for key in self.log.keys(x)]
        self.pending[places], self.told[places] = rows, True

    def close(self) -> None:
        """Offer the generation to the bank, once all of it is told."""
        terms, count, lanes = self.terms, len(self.pending), self.terms.config.trials
        values = self.values(self.pending[:, self.n :])
        x, given = np.zeros((lanes, self.n)), np.zeros(lanes, bool)
        padded = np.full((lanes, values.shape[1]), np.nan)
        x[:count], padded[:count] = self.pending[:, : self.n], values
        given[:count] = self.sources == GIVEN
        self._learn(values)
        spending = terms.stop.evaluations if budget.is_open(terms.config) else None
        age = self.age + max(1, Config.generations * count / (spending or math.inf))
        with stages.own_settings():
            opened = self.opened or terms.stages.opening(self.state)[0]
            state, info = terms.stages.closing(opened, x, padded, given, np.float64(age))

        info = jax.tree.map(np.asarray, info)._replace(evaluations=np.int32(count))
        rows = jax.tree.map(lambda array: array[None, None].repeat(LONGEST, 1), info)
        most = max(terms.generations, self.ledger.generation[0] + 1)
        ledger = self.ledger.advanced((), rows, 1, most)
        if rules.check_is_due(ledger, terms.stop):
            scores = (np.asarray(each.scores)[None] for each in (state.bank.members, state.reserve))
            ledger = rules.checked(ledger, *scores)
        self.log.extend(self.pending)
        self.ledger, self.state, self.opened, self.age = ledger, state, None, age
        self.expect(x[:0], self.sources[:0])
        self.log.trim(np.vstack([state.bank.members.x, state.reserve.x]))

    def settled(self) -> Ledger:
        return self.ledger.settled_with(jax.tree.map(lambda a: np.asarray(a)[None], self.state))

    def values(self, readings: np.ndarray) -> np.ndarray:
        """(k, r) from (k, width)."""
        model = self.terms.model
        return model.as_values(readings[:, : sum(model.sizes)], np)

    def _open(self) -> None:
        terms, config, generation = (
            self.terms,
            self.terms.config,
            int(self.ledger.generation[0]) + 1,
        )
        with stages.own_settings():
            opened, trials = terms.stages.opening(self.state)
        rng, size = np.random.default_rng([self.ledger.seeds[0], generation]), self._size()
        left = (terms.stop.evaluations or 2**62) - self.spent
        given = terms.initial[self.started :][: min(config.trials, left)]
        if size < config.trials:
            trials = np.asarray(trials)[rng.permutation(config.trials)[: choice.TOURNAMENT * size]]
        parts = {TRIAL: terms.model.inside(trials)}
        if size > len(given) and (known := self._known(size)):
            parts = self._by_models(known, parts[TRIAL], size - len(given), rng)
        parts = {GIVEN: given} | parts
        x = np.vstack(list(parts.values()))
        sources = np.repeat(list(parts), list(map(len, parts.values())))
        rows = self.log.unseen(x)[: max(size, len(given))]
        x, sources = x[rows], sources[rows]
        if len(x) < (size if size < config.trials else 1):
            x = self._topped_up(x, size, rng)
        self.opened, self.started = opened, self.started + len(given)
        self.expect(x, np.append(sources, [TRIAL] * (len(x) - len(sources))).astype(int))

    def _size(self) -> int:
        terms, spent = self.terms, self.spent
        size = budget.generation_size(terms.config, self.n, terms.stop.evaluations, spent)
        if not self.ledger.has_members[0]:
            size = max(size, spent)  # Look ever harder for a point that does not fail.
        size = min(terms.width * math.ceil(size / terms.width), terms.config.trials)
        return min(size, (terms.stop.evaluations or 2**62) - spent)

    def _known(self, size: int, recent: int = RECENT) -> choice.Known | None:
        """None if no model is wanted for a generation of that size, or none can be fitted."""
        model, config, bank = self.terms.model, self.terms.config, self.state.bank
        if not config.scouts or config.minimizer is None or size > choice.LARGEST_GENERATION:
            return None
        x = np.asarray(bank.members.x)[np.asarray(bank.leading)][: choice.MOST_POINTS]
        rows = np.vstack([np.hstack([x, self.log.readings(x)]), self.log.rows[::-1][:recent][::-1]])
        values = self._scaled(self.values(rows[:, self.n :]))
        usable: Any = (abs(values) < 1e30).all(axis=1)
        members = int(usable[: len(x)].sum())
        if not members or (recent and usable.sum() < members + 4):
            return None
        space = model.space
        u = (rows[usable, : self.n] - space.lower) / self._widths
        return choice.Known(model, u, values[usable], members)

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        space = self.terms.model.space
        return np.where(space.upper > space.lower, space.upper - space.lower, 1)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        origin, unit = map(np.asarray, self.state.frame)
        scales = np.asarray(self.state.scales)[len(unit) :]
        with np.errstate(all="ignore"):
            return np.hstack([values[:, : len(unit)] - origin, values[:, len(unit) :]]) / np.append(
                unit, scales
            )

    def _by_models(
        self, known: choice.Known, trials: np.ndarray, size: int, rng: Any
    ) -> dict[int, np.ndarray]:
        """Points by source, in proportion to its recent gains. Plain trials take what is left."""
        model, rates = self.terms.model, self.record[0] / self.record[1] + PROMISE
        space, shares = model.space, LEAST_SHARE + (1 - 4 * LEAST_SHARE) * rates / rates.sum()
        _, screened, steps, leaps = np.diff(
            (shares.cumsum() * size + rng.random()).astype(int), prepend=0
        )
        moves = {LEAP: choice.leapt(known, leaps, self.strides, rng)}
        if steps:
            moves[STEP] = choice.stepped(known, steps, rng)
        parts = {}
        for source, u in moves.items():
            x = space.lower + self._widths * u[np.isfinite(u).all(axis=1)]
            parts[source] = model.inside(np.where(space.integer, np.round(x), x))
        plain, others = np.split(trials[self.log.unseen(trials)], [size])
        if len(others) >= 2 * screened > 0:
            parts[SCREENED] = others[
                choice.screened(known, (others - space.lower) / self._widths, screened)
            ]
        return parts | {TRIAL: plain}

    def _learn(self, values: np.ndarray) -> None:
        """Credit each source with how far its points came out ahead of the front."""
        known = self._known(len(values), recent=0) if (self.sources > TRIAL).any() else None
        if known is None:
            return
        with np.errstate(all="ignore"):
            gains = np.nan_to_num(known.gains(self._scaled(values))).clip(0, choice.GREAT_GAIN)
        counts = [np.bincount(self.sources, each, 5)[1:] for each in (gains, None)]
        self.record = MEMORY * self.record + counts + 1e-9
        paid = self.pending[(self.sources == LEAP) & (gains > choice.GREAT_GAIN / 20), : self.n]
        u = (paid - self.terms.model.space.lower) / self._widths
        lengths = abs(u[:, None] - known.u[None]).sum(axis=2).min(axis=1)
        self.strides = np.append(lengths[lengths > SHORTEST_LEAP], self.strides)[
            : len(self.strides)
        ]

    def _topped_up(self, x: np.ndarray, size: int, rng: Any) -> np.ndarray:
        """With random points, where the trials repeat what is known."""
        space, designs = self.terms.model.space, self.terms.designs
        if designs <= min(LISTABLE, 4 * (self.log.length + size)):
            numbers, digits = rng.permutation(int(designs)), []
            for width in (space.upper - space.lower).astype(int):
                numbers, digit = np.divmod(numbers, width + 1)
                digits.append(digit)
            fresh = space.lower + np.column_stack(digits)
        else:
            fresh = rng.uniform(space.lower, space.upper + space.integer, (4 * size, self.n))
            fresh = np.where(space.integer, np.floor(fresh), fresh)
        x = np.vstack([x, self.terms.model.inside(fresh)])
        return x[self.log.unseen(x)[:size]]
