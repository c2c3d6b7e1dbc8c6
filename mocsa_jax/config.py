"""The settings of a run."""

import dataclasses
from typing import Any

import jax

from mocsa_jax import checks

MAX_BANK_SIZE = 10_000
MAX_RESERVE_SIZE = 10_000
MAX_TRIALS = 1_000_000

# The least and greatest value of each whole-number setting.
_COUNTS = {
    "generations": (0, 10**9),
    "bank_size": (3, MAX_BANK_SIZE),
    "parents": (1, MAX_TRIALS),
    "crossovers": (0, MAX_TRIALS),
    "mutations": (0, MAX_TRIALS),
    "reserve_size": (1, MAX_RESERVE_SIZE),
    "minimize_every": (1, 10**9),
    "minimizer_steps": (1, 10_000),
}
REFINEMENTS = (
    "parallel_update",
    "neighbor_duels",
    "cross_gaps",
    "strict_reserve",
    "scaled_objectives",
    "bounded_tradeoffs",
    "absolute_distances",
    "cutoff_from_box",
    "wide_start",
    "nearby_mates",
    "polish_members",
    "scouts",
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """The constants of the paper, then one switch for each refinement of it.

    docs/api.md explains the constants and docs/algorithm.md the refinements.
    """

    generations: int = 300
    bank_size: int = 50
    max_bank_size: int | None = None
    parents: int = 20
    crossovers: int = 30
    mutations: int = 5
    reserve_size: int = 500
    cutoff_start: float = 0.5
    cutoff_end: float = 0.2
    cutoff_decay: float = 0.983
    minimizer: Any = "descent"
    minimize_every: int = 5
    minimizer_steps: int = 4
    equality_tolerance: float = 1e-4
    keep_fronts: bool = False

    parallel_update: bool = True
    neighbor_duels: bool = True
    cross_gaps: bool = True
    strict_reserve: bool = True
    scaled_objectives: bool = True
    bounded_tradeoffs: bool = True
    absolute_distances: bool = True
    cutoff_from_box: bool = True
    wide_start: bool = True
    nearby_mates: bool = True
    polish_members: bool = True
    scouts: bool = True

    def __new__(cls, *_: Any, **settings: Any) -> "Config":
        config = super().__new__(cls)
        # `dataclasses.replace` names every setting, which tells nothing.
        named = settings if len(settings) < len(dataclasses.fields(cls)) else ()
        object.__setattr__(config, "_named", frozenset(named))
        return config

    @classmethod
    def paper(cls, **overrides: Any) -> "Config":
        """The published algorithm: no refinements, and room for the bank to grow twice."""
        config = cls(**{**dict.fromkeys(REFINEMENTS, False), **overrides})
        room = config.max_bank_size or min(3 * config.bank_size, MAX_BANK_SIZE)
        return dataclasses.replace(config, max_bank_size=room)

    @property
    def capacity(self) -> int:
        """The number of slots in the bank."""
        return self.max_bank_size or self.bank_size

    @property
    def trials(self) -> int:
        """The number of trial solutions in a generation."""
        return self.parents * (self.crossovers + self.mutations)

    def __post_init__(self) -> None:
        def settle(name: str, check: Any, *limits: Any, **options: Any) -> None:
            object.__setattr__(self, name, check(name, getattr(self, name), *limits, **options))

        for name, limits in _COUNTS.items():
            settle(name, checks.whole_number, *limits)
        if self.max_bank_size is not None:
            settle("max_bank_size", checks.whole_number, self.bank_size, MAX_BANK_SIZE)
        checks.whole_number("parents * (crossovers + mutations)", self.trials, 1, MAX_TRIALS)
        settle("cutoff_start", checks.real_number, 0, strict=True)
        settle("cutoff_end", checks.real_number, 0, self.cutoff_start)
        settle("cutoff_decay", checks.real_number, 0, 1, strict=True)
        settle("equality_tolerance", checks.real_number, 0)
        for name in (*REFINEMENTS, "keep_fronts"):
            settle(name, checks.flag)
        if not (uses_optax(self) or self.minimizer is None or self.minimizer == "descent"):
            error = ValueError if isinstance(self.minimizer, str) else TypeError
            raise error(
                "minimizer must be 'descent', None or an optax optimizer such as "
                f"optax.adam(0.01), got {self.minimizer!r}"
            )


def is_given(config: Config, *names: str) -> bool:
    """Whether the user has set any of these, so that no plan may change them."""
    named = vars(config)["_named"]
    return any(name in named or getattr(config, name) != getattr(Config, name) for name in names)


def keeps_schedule(config: Config) -> bool:
    """Whether the minimizer runs by the count of generations alone, and not after a deadlock."""
    return config.parallel_update


def uses_optax(config: Config) -> bool:
    return hasattr(config.minimizer, "init") and hasattr(config.minimizer, "update")
