"""Rules that end a run before its last generation."""

import dataclasses

import numpy as np

from mocsa_jax import checks, indicators, pareto
from mocsa_jax.arrays import with_rows
from mocsa_jax.tracking.record import RunRecord

# A trained front creeps forward whole, so all of its IGD+ is gained anew at each check, however
# little that is. Its gain is therefore a share of at least this.
BASE_OF_TRAINED_GAINS = 0.1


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


def reasons(
    record: RunRecord, stop: Stop, last_generation: int, next_cost: np.ndarray | int = 1
) -> np.ndarray:
    """(S,) why each seed is finished, or "". Going on would take `next_cost` (S,) evaluations.

    These are the rules that each seed meets on its own. The time is kept by the run's loop.
    """
    fired = {
        "generations": record.generation >= last_generation,
        "evaluations": record.evaluations + next_cost > (stop.evaluations or np.inf),
        "converged": record.checked_gain < (stop.tolerance or -np.inf),
    }
    return np.select(list(fired.values()), list(fired), "")


def generations_until_check(
    record: RunRecord, running: np.ndarray, stop: Stop, last_generation: int, dearest: int
) -> int:
    """How many generations of at most `dearest` evaluations can pass before a rule could fire."""
    generation = int(record.generation[running[0]])
    count = last_generation - generation
    if stop.evaluations is not None:
        spent = int(record.evaluations[running].max())
        count = min(count, max((stop.evaluations - spent) // dearest, 1))
    if stop.tolerance is not None:
        count = min(count, stop.patience - generation % stop.patience)
    return count


def convergence_check_is_due(stop: Stop, generation: int) -> bool:
    """Whether `check_convergence` must follow this generation."""
    return stop.tolerance is not None and generation % stop.patience == 0


def check_convergence(
    record: RunRecord, running: np.ndarray, banks: np.ndarray, reserves: np.ndarray
) -> RunRecord:
    """Note the gain of the `running` seeds, from the scores of their banks and reserves."""
    least_base = 0 if record.states.training is None else BASE_OF_TRAINED_GAINS
    scores = zip(record.checked_scores[running], banks, reserves, strict=True)
    gains = np.array([_gain(*of_seed, least_base) for of_seed in scores])
    if record.states.training is not None:  # A curve that the bank refuses is still on its way.
        accepted = np.asarray(record.history.accepted)[running, record.generation[running]]
        gains = np.where(accepted > 0, gains, np.inf)
    return dataclasses.replace(
        record,
        checked_scores=with_rows(record.checked_scores, running, banks),
        checked_gain=with_rows(record.checked_gain, running, gains),
    )


def _gain(
    earlier_bank: np.ndarray, bank: np.ndarray, reserve: np.ndarray, least_base: float
) -> float:
    """The relative gain in IGD+. All three together stand in for the true front."""
    before, now = _feasible_objectives(earlier_bank), _feasible_objectives(bank)
    if not (len(before) and len(now)):
        return np.inf
    known = np.vstack([before, now, _feasible_objectives(reserve)])
    known = known[pareto.non_dominated(known)]
    old = indicators.igd_plus(before, known, scaled=True)
    new = indicators.igd_plus(now, known, scaled=True)
    return (old - new) / max(old, least_base) if old > 0 else 0.0


def _feasible_objectives(scores: np.ndarray) -> np.ndarray:
    """(j, m) from `Solutions.scores`, whose last two columns are the violation and the penalty."""
    return scores[scores[:, -1] == 0, :-2].astype(float)
