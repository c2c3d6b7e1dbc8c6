"""Rules that end a run before its last generation."""

import dataclasses

import numpy as np

from mocsa_jax import checks, indicators, pareto
from mocsa_jax.run.record import Record


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stop:
    """The run ends when any rule given here fires, or at `Config.generations`.

    Attributes:
        seconds: wall time from the start of the call, compiling included.
        evaluations: ends the generation that reaches this count. It holds for each seed.
        tolerance: the run has converged when `patience` generations improve its front by less
            than this share; 0.01 is a good value.
        patience: the generations between two checks of convergence.
    """

    seconds: float | None = None
    evaluations: int | None = None
    tolerance: float | None = None
    patience: int = 30

    def __post_init__(self) -> None:
        if self.seconds is not None:
            checks.real_number("seconds", self.seconds, 0)
        if isinstance(self.evaluations, float) and self.evaluations % 1 == 0:  # Such as 1e5.
            object.__setattr__(self, "evaluations", int(self.evaluations))
        if self.evaluations is not None:
            checks.whole_number("evaluations", self.evaluations, 1)
        if self.tolerance is not None:
            checks.real_number("tolerance", self.tolerance, 0, 1, strict=True)
        checks.whole_number("patience", self.patience, 1)


def reason(record: Record, stop: Stop, generations: int) -> str | None:
    """Why this seed is finished, if it is. The first bank is always made."""
    if record.generation >= generations:
        return "generations"
    if stop.evaluations is not None and record.evaluations >= stop.evaluations:
        return "evaluations"
    if stop.tolerance is not None and record.progress < stop.tolerance:
        return "converged"
    return None


def safe_count(record: Record, stop: Stop, generations: int, dearest: int) -> int:
    """How many generations of at most `dearest` evaluations can pass with no rule unchecked."""
    count = generations - record.generation
    if stop.evaluations is not None:
        count = min(count, -((record.evaluations - stop.evaluations) // dearest))
    if stop.tolerance is not None:
        count = min(count, stop.patience - record.generation % stop.patience)
    return count


def checked(record: Record, stop: Stop) -> Record:
    """When a check is due, measure the gain in IGD+ since the last one.

    Bank and reserve together stand in for the true front.
    """
    if stop.tolerance is None or record.generation % stop.patience:
        return record
    scores = np.asarray(record.state.bank.members.scores)
    all_scores = record.earlier, scores, np.asarray(record.state.reserve.scores)
    before, now, kept = (each[each[:, -1] == 0, :-2].astype(float) for each in all_scores)
    progress = np.inf
    if len(before) and len(now):
        known = np.vstack([before, now, kept])
        known = known[pareto.non_dominated(known)]
        old, new = (indicators.igd_plus(f, known, scaled=True) for f in (before, now))
        progress = (old - new) / old if old > 0 else 0.0
    return dataclasses.replace(record, earlier=scores, progress=progress)
