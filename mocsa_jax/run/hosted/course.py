"""The campaigns of one call, with their checkpoint. `minimize` and `Search` both drive this."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.results import storage
from mocsa_jax.run import budget, diagnosis, stored_form
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.hosted import stages
from mocsa_jax.run.hosted.campaign import Campaign, Terms
from mocsa_jax.run.hosted.journal import Journal
from mocsa_jax.run.ledger import Ledger
from mocsa_jax.run.limits import check_memory
from mocsa_jax.run.starts import distinct_inside, start_points
from mocsa_jax.run.stop import Stop


class Course:
    """With a checkpoint, call `recover` before anything is asked."""

    def __init__(
        self,
        problem: Problem,
        config: Config,
        stop: Stop,
        seeds: list[int],
        initial: Any,
        checkpoint: storage.PathLike | None,
        width: int,
    ) -> None:
        model, self.problem = model_of(problem), problem
        assert model.on_host is not None
        self.box, self.saver = model.on_host, None
        with stages.own_settings():
            model.space.box()  # Refuses bounds that float64 cannot hold.
            check_memory(model, config, len(seeds))
            points = start_points(model.space, initial)
            if checkpoint is not None:
                self.saver = Checkpoint(checkpoint, problem, config, {}, seeds, points)
            asked, config = config, self.saver.config if self.saver else config
            ledger = self.saver.ledger if self.saver else Ledger.blank(model, config, seeds)
            points = distinct_inside(
                model.space, model.inside(np.vstack([self.box.samples, points]))
            )
        generations = budget.lasting(config, asked, stop).generations
        self.terms = Terms(model, config, generations, stop, points, width)
        self.campaigns = [Campaign(self.terms, _one_of(ledger, i)) for i in range(len(seeds))]
        diagnosis.warn_if_past(ledger.generation.max(), generations)
        if self.saver:
            with storage.refusing_damage(self.saver.path, "checkpoint"):
                for place, campaign in enumerate(self.campaigns):
                    _restore(campaign, self.saver.arrays, f"campaign{place}.")
            columns = model.space.size + self.box.layout.width
            self.journal = Journal(self.saver.path, self.saver.name, columns)
        self.unsaved = False

    def recover(self) -> None:
        """Replay the journal. The same points are asked for again, so nothing is evaluated."""
        if not self.saver:
            return
        for place, campaign in enumerate(self.campaigns):
            found = [rows for whose, rows in self.journal.found if whose == place]
            _replay(campaign, np.vstack([campaign.pending[:0], *found]))
        self.unsaved = bool(self.journal.found) or not self.saver.arrays
        self.save()

    def ask(self, place: int) -> np.ndarray:
        campaign = self.campaigns[place]
        if len(campaign.pending) or campaign.reason:
            return campaign.ask()
        self.terms.stages  # noqa: B018  Compiling takes too long to keep Ctrl-C waiting.
        with _uninterrupted():
            self.unsaved = True
            return campaign.ask()

    def tell(self, place: int, x: np.ndarray, readings: np.ndarray) -> None:
        campaign, rows = self.campaigns[place], np.hstack([x, readings])
        self.unsaved = True
        campaign.tell(rows)
        if self.saver:
            self.journal.append(place, rows)
        if campaign.told.all():
            with _uninterrupted():
                campaign.close()

    def save(self) -> None:
        if not (self.saver and self.unsaved):
            return
        parts = [stored_form.to_arrays(campaign.settled()) for campaign in self.campaigns]
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for place, campaign in enumerate(self.campaigns):
            arrays |= {f"campaign{place}.{name}": a for name, a in _stored(campaign).items()}
        self.saver.save(arrays)
        self.journal.clear()
        self.unsaved = False


def _stored(campaign: Campaign) -> dict[str, Any]:
    """These names belong to the file format. Rows are a point, its values and its extras."""
    return {
        "log": campaign.log.rows,
        "pending": campaign.pending,
        "told": campaign.told,
        "sources": campaign.sources,
        "age": campaign.age,
        "record": campaign.mixer.record,
        "strides": campaign.mixer.strides,
        "started": campaign.started,
    }


def _restore(campaign: Campaign, arrays: dict[str, np.ndarray], prefix: str) -> None:
    stored = {name: arrays.get(prefix + name, blank) for name, blank in _stored(campaign).items()}
    campaign.log.extend(stored["log"])
    campaign.expect(stored["pending"][:, : campaign.n], stored["sources"])
    campaign.tell(stored["pending"][stored["told"]])
    campaign.age, campaign.started = float(stored["age"]), int(stored["started"])
    campaign.mixer.record, campaign.mixer.strides = stored["record"], stored["strides"]


def _replay(campaign: Campaign, rows: np.ndarray) -> None:
    """If the call has changed and asks for other points, the rows make generations of their own."""
    log, n = campaign.log, campaign.n
    rows = rows[log.unseen(rows[:, :n])]
    while True:
        if len(rows):
            campaign.ask()
        asked = np.array([key in campaign.places for key in log.keys(rows[:, :n])], bool)
        campaign.tell(rows[asked])
        rows = rows[~asked]
        if len(rows) and not (len(campaign.pending) and campaign.told.all()):
            known = np.vstack([campaign.pending[campaign.told], rows])
            first, rows = np.split(known, [campaign.terms.config.trials])
            campaign.expect(first[:, :n], np.zeros(len(first), int))
            campaign.tell(first)
        if not (len(campaign.pending) and campaign.told.all()):
            return
        campaign.close()


def _one_of(ledger: Ledger, index: int) -> Ledger:
    names = "states", "generation", "evaluations", "history", "earlier", "progress"
    arrays = {name: getattr(ledger, name) for name in names}
    own = jax.tree.map(lambda array: array[index : index + 1], arrays)
    return dataclasses.replace(ledger, seeds=[ledger.seeds[index]], running=np.zeros(1, int), **own)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits, so that it never finds a campaign half changed."""
    usual, pressed = signal.default_int_handler, []
    ours = threading.current_thread() is threading.main_thread()
    if not (ours and signal.getsignal(signal.SIGINT) is usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        raise KeyboardInterrupt
