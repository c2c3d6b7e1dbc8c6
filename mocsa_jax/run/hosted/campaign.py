"""One seed of a black box: it asks for a generation of points, and is told their readings."""

import dataclasses
import functools
import math

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.state import State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.run import budget
from mocsa_jax.run import stop as rules
from mocsa_jax.run.chunk import LONGEST
from mocsa_jax.run.hosted import stages
from mocsa_jax.run.hosted.log import Log
from mocsa_jax.run.hosted.mixer import GIVEN, Mixer
from mocsa_jax.run.ledger import Ledger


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


class Campaign:
    """
    Attributes:
        pending: (k, n + width) the rows of the open generation, of which `told` (k,) are complete.
        sources: (k,) where each came from; see `mixer`.
        age: the generations of a usual run that the annealing has covered.
        started: how many of the initial points have had their turn.
    """

    def __init__(self, terms: Terms, ledger: Ledger) -> None:
        self.terms, self.ledger, self.n = terms, ledger, terms.model.space.size
        assert terms.model.on_host is not None
        self.log = Log(self.n, terms.model.on_host.layout.width)
        self.state: State = jax.tree.map(lambda array: array[0], ledger.states)
        self.opened: State | None = None
        self.age, self.mixer = (
            float(ledger.generation[0]),
            Mixer(terms.model, terms.config, self.log),
        )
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
        if self.log.length >= self.mixer.designs:
            return "exhausted"
        return "evaluations" if len(self.pending) else self.verdict

    @functools.cached_property
    def verdict(self) -> str:
        """Of the rules, after the last whole generation."""
        return str(rules.reasons(self.ledger, self.terms.stop, self.terms.generations)[0])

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
        for cached in ("places", "verdict"):
            vars(self).pop(cached, None)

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
        values = terms.model.as_values(self.pending[:, self.n :], np)
        x, given = np.zeros((lanes, self.n)), np.zeros(lanes, bool)
        padded = np.full((lanes, values.shape[1]), np.nan)
        x[:count], padded[:count] = self.pending[:, : self.n], values
        given[:count] = self.sources == GIVEN
        self.mixer.learn(self.state, self.pending, self.sources)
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
        if self.log.is_full:
            self.log.trim(np.vstack([state.bank.members.x, state.reserve.x]))

    def settled(self) -> Ledger:
        return self.ledger.settled_with(jax.tree.map(lambda a: np.asarray(a)[None], self.state))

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
        self.expect(*self.mixer.choose(self.state, given, np.asarray(trials), size, rng))
        self.opened, self.started = opened, self.started + len(given)

    def _size(self) -> int:
        terms, spent = self.terms, self.spent
        size = budget.generation_size(terms.config, self.n, terms.stop.evaluations, spent)
        if not self.ledger.has_members[0]:
            size = max(size, spent)  # Look ever harder for a point that does not fail.
        size = min(terms.width * math.ceil(size / terms.width), terms.config.trials)
        return min(size, (terms.stop.evaluations or 2**62) - spent)
