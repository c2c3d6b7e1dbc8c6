"""Rules that end a run before its last generation."""

import dataclasses
from typing import Any

import numpy as np

from mocsa_jax import checks, indicators, pareto
from mocsa_jax.run.ledger import Ledger, with_rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stop:
    """The run ends when any rule given here fires, or at `Config.generations`.

    Attributes:
        seconds: wall time from the start of the call, compiling included.
        evaluations: a budget for each seed. The run is planned for it, and never passes it.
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


def reasons(ledger: Ledger, stop: Stop, generations: int, needed: Any = 1) -> np.ndarray:
    """(S,) why each seed is finished, or "", if going on takes `needed` (S,) evaluations."""
    fired = {
        "generations": ledger.generation >= generations,
        "evaluations": ledger.evaluations + needed > (stop.evaluations or np.inf),
        "converged": ledger.progress < (stop.tolerance or -np.inf),
    }
    return np.select(list(fired.values()), list(fired), "")


def safe_count(ledger: Ledger, stop: Stop, generations: int, dearest: int) -> int:
    """How many generations of at most `dearest` evaluations can pass with no rule unchecked."""
    generation = int(ledger.generation[ledger.running[0]])
    count = generations - generation
    if stop.evaluations is not None:
        spent = int(ledger.evaluations[ledger.running].max())
        count = min(count, max((stop.evaluations - spent) // dearest, 1))
    if stop.tolerance is not None:
        count = min(count, stop.patience - generation % stop.patience)
    return count


def check_is_due(ledger: Ledger, stop: Stop) -> bool:
    generation = ledger.generation[ledger.running[0]]
    return stop.tolerance is not None and generation % stop.patience == 0


def checked(ledger: Ledger, banks: np.ndarray, reserves: np.ndarray) -> Ledger:
    """Measure the progress of the running seeds, from the scores of their banks and reserves."""
    running = ledger.running
    progress = list(map(_progress, ledger.earlier[running], banks, reserves))
    return dataclasses.replace(
        ledger,
        earlier=with_rows(ledger.earlier, running, banks),
        progress=with_rows(ledger.progress, running, progress),
    )


def _progress(earlier: np.ndarray, bank: np.ndarray, reserve: np.ndarray) -> float:
    """The relative gain in IGD+. Bank and reserve together stand in for the true front."""
    if not ((earlier[:, -1] == 0).any() and (bank[:, -1] == 0).any()):
        return np.inf
    before, now, kept = (s[s[:, -1] == 0, :-2].astype(float) for s in (earlier, bank, reserve))
    known = np.vstack([before, now, kept])
    known = known[pareto.non_dominated(known)]
    old, new = (indicators.igd_plus(f, known, scaled=True) for f in (before, now))
    return (old - new) / old if old > 0 else 0.0
