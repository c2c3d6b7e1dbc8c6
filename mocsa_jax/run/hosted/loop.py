"""`minimize` for a black box: ask, evaluate and tell, with the seeds taking turns."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.results.result import Result
from mocsa_jax.run import diagnosis, fingerprint
from mocsa_jax.run.chunk import LONGEST
from mocsa_jax.run.hosted import account
from mocsa_jax.run.hosted.course import Course
from mocsa_jax.run.hosted.workers import evaluator
from mocsa_jax.run.progress import Progress

Callback = Callable[[list[Result]], bool] | None
QUIET_SECONDS = 1.0  # After so long, a callback need not wait for the tenth generation.


def run(
    course: Course, workers: Any, callback: Callback, progress: bool | None, started: float
) -> list[Result]:
    with evaluator(course.box, course.problem.args, workers) as evaluate:
        _recognize(course, evaluate)
        course.recover()
        try:
            halt = _generations(course, evaluate, callback, progress, started)
        except KeyboardInterrupt:
            if not all(campaign.ledger.has_members[0] for campaign in course.campaigns):
                raise
            halt = "interrupted"
        finally:
            course.save()
    if halt == "interrupted":
        checks.warn("interrupted; returning the front found so far")
    results = [account.result(campaign, halt) for campaign in course.campaigns]
    for campaign, result in zip(course.campaigns, results, strict=True):
        if not len(result):
            diagnosis.check_finite(campaign.ledger)
    diagnosis.warn_of_trouble(course.problem, course.campaigns[0].ledger, results)
    return results


def _generations(
    course: Course, evaluate: Any, callback: Callback, progress: bool | None, started: float
) -> str:
    """Returns why all seeds were halted, if they were."""
    stop, campaigns, reported = course.terms.stop, course.campaigns, -np.inf
    total, unit = (
        (stop.evaluations, "eval") if stop.evaluations else (course.terms.generations, "gen")
    )

    def done() -> int:
        return (
            campaigns[0].spent
            if stop.evaluations
            else max(int(campaigns[0].ledger.generation[0]), 0)
        )

    with contextlib.closing(Progress(progress, total, done(), unit)) as bar:
        bar.running()
        while going := [place for place, campaign in enumerate(campaigns) if not campaign.reason]:
            for place in going:
                evaluate(course.ask(place), functools.partial(course.tell, place))
                generation = campaigns[place].ledger.generation[0]
                if generation >= diagnosis.PATIENCE_FOR_FINITE:
                    diagnosis.check_finite(campaigns[place].ledger)
            bar.reach(done())
            if course.saver and course.saver.is_due:
                course.save()
            if not all(campaign.ledger.has_members[0] for campaign in campaigns):
                continue
            last = all(campaign.reason for campaign in campaigns)
            due = last or generation % LONGEST == 0 or time.monotonic() > reported + QUIET_SECONDS
            if callback is not None and due:
                if callback([account.result(campaign, "running") for campaign in campaigns]):
                    return "callback"
                reported = time.monotonic()
            if stop.seconds is not None and time.monotonic() >= started + stop.seconds:
                return "seconds"
    return "running"


def _recognize(course: Course, evaluate: Any) -> None:
    """Refuse a checkpoint whose function gave other values."""
    if not course.saver:
        return
    model, first = course.terms.model, course.campaigns[0]
    n, r = model.space.size, sum(model.sizes)
    journaled = [rows for _, rows in course.journal.found[:100]]
    rows = np.vstack([first.log.rows[:100], first.pending[first.told], *journaled])
    x, known = rows[:, :n], rows[:, n : n + r]
    if "functions" in course.saver.probes:  # From a release that kept no log.
        x, known = fingerprint.probed_points(model.space), course.saver.probes["functions"]
        known = np.where(course.saver.probes.get("steady", True), known, np.nan)

    def values_at(point: np.ndarray) -> np.ndarray:
        found: list[np.ndarray] = []
        evaluate(point, lambda _, readings: found.append(readings))
        return found[0][0, :r]

    if fingerprint.is_another(values_at, x, known):
        course.saver.refuse("its functions gave other values")
