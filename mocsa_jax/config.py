"""The settings of a run, and the rules that end it."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import optax

from mocsa_jax.local import MINIMIZERS
from mocsa_jax.tools import checks

# Far beyond what pays, so that a slip of the finger is refused and does not fill the memory.
MAX_BANK_SIZE = 10_000
MAX_RESERVE_SIZE = 10_000
MAX_TRIALS = 1_000_000
MAX_MINIMIZER_STEPS = 10_000
MAX_WIDTH = 10**9
MAX_GENERATIONS = 10**9  # They are counted in int32.

SMALLEST_BANK = 8  # That a plan shrinks it to.
PAPER_BANKS = 3  # The published bank grows without end; arrays need a size.

# The least and greatest value of each whole-number setting.
_COUNTS = {
    "generations": (0, MAX_GENERATIONS),
    "bank_size": (3, MAX_BANK_SIZE),
    "parents": (1, MAX_TRIALS),
    "crossovers": (0, MAX_TRIALS),
    "mutations": (0, MAX_TRIALS),
    "reserve_size": (1, MAX_RESERVE_SIZE),
    "minimize_every": (1, MAX_GENERATIONS),
    "minimizer_steps": (1, MAX_MINIMIZER_STEPS),
}
# A plan may change these, unless the user has given them.
_PLANNED = (
    "generations",
    "bank_size",
    "max_bank_size",
    "parents",
    "crossovers",
    "mutations",
    "reserve_size",
    "minimizer_steps",
)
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

    # Those of _PLANNED that the user has given at their defaults, which no value can tell. As the
    # first field, `dataclasses.replace` passes it right after the settings that it was asked for.
    _keywords: tuple[str, ...] = dataclasses.field(default=(), repr=False)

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
    minimizer: str | optax.GradientTransformation | None = "descent"
    minimize_every: int = 5
    minimizer_steps: int = 4
    equality_tolerance: float = 1e-4
    keep_fronts: bool = False
    width: int | None = None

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

    if not TYPE_CHECKING:  # Editors keep the signature that the fields make.

        def __init__(self, **settings: object) -> None:
            defaults = {field.name: field.default for field in dataclasses.fields(self)}
            for name in settings.keys() - defaults.keys():
                hint = checks.suggestion(name, defaults)
                raise TypeError(f"Config got an unexpected keyword argument {name!r}.{hint}")
            vars(self).update(defaults | settings, _keywords=_keywords_of(settings, defaults))
            self.__post_init__()

    def __post_init__(self) -> None:
        vars(self).update(_checked(vars(self)))

    @classmethod
    def paper(cls, **overrides: Any) -> "Config":
        """The published algorithm: no refinements, and room for the bank to grow twice."""
        config = cls(**{**dict.fromkeys(REFINEMENTS, False), **overrides})
        room = config.max_bank_size or min(PAPER_BANKS * config.bank_size, MAX_BANK_SIZE)
        return dataclasses.replace(config, max_bank_size=room)

    @property
    def capacity(self) -> int:
        """The number of slots in the bank."""
        return self.max_bank_size or self.bank_size

    @property
    def trials(self) -> int:
        """The number of trial solutions in a generation."""
        return self.parents * (self.crossovers + self.mutations)


def _keywords_of(settings: dict[str, Any], defaults: dict[str, Any]) -> list[str]:
    """The names that a call of `Config` gives on purpose."""
    names = list(settings)
    if "_keywords" in names:  # From `dataclasses.replace`, which passes its changes first.
        changed = names[: names.index("_keywords")]
        return [*changed, *settings["_keywords"]]
    # A call that lists every setting, as one from a file does, shows no choice of any.
    # One from an earlier release lacks the width.
    lists_every_setting = settings.keys() >= defaults.keys() - {"_keywords", "width"}
    return [] if lists_every_setting else names


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    """All the settings, with numbers and flags as Python's own types."""
    found = dict(settings)
    for name, (least, most) in _COUNTS.items():
        found[name] = checks.whole_number(name, found[name], least, most)
    if found["max_bank_size"] is not None:
        found["max_bank_size"] = checks.whole_number(
            "max_bank_size", found["max_bank_size"], found["bank_size"], MAX_BANK_SIZE
        )
    if found["width"] is not None:
        found["width"] = checks.whole_number("width", found["width"], 1, MAX_WIDTH)
    trials = found["parents"] * (found["crossovers"] + found["mutations"])
    checks.whole_number("parents * (crossovers + mutations)", trials, 1, MAX_TRIALS)

    def check_real(name: str, most: float = math.inf, *, above_zero: bool = False) -> None:
        found[name] = checks.real_number(name, found[name], 0, most, strict=above_zero)

    check_real("cutoff_start", above_zero=True)
    check_real("cutoff_end", most=found["cutoff_start"])
    check_real("cutoff_decay", most=1, above_zero=True)
    check_real("equality_tolerance")
    for name in (*REFINEMENTS, "keep_fronts"):
        found[name] = checks.flag(name, found[name])
    _check_minimizer(found["minimizer"])
    at_default = (name for name in _PLANNED if found[name] == getattr(Config, name))
    found["_keywords"] = tuple(name for name in at_default if name in found["_keywords"])
    return found


def _check_minimizer(minimizer: object) -> None:
    is_named = isinstance(minimizer, str) and minimizer in MINIMIZERS
    if not (is_named or minimizer is None or _is_optimizer(minimizer)):
        error = ValueError if isinstance(minimizer, str) else TypeError
        raise error(
            f"minimizer must be {', '.join(map(repr, MINIMIZERS))}, None or an optax optimizer "
            f"such as optax.adam(0.01), got {minimizer!r}"
        )


def _is_optimizer(minimizer: object) -> bool:
    return hasattr(minimizer, "init") and hasattr(minimizer, "update")


def is_given(config: Config, *names: str) -> bool:
    """Whether the user has set any of these, if only to its default, so that no plan changes it."""
    return any(
        name in config._keywords or getattr(config, name) != getattr(Config, name) for name in names
    )


def with_sizes(config: Config, **sizes: Any) -> Config:
    """The settings with those of these that the user has not given."""
    open_ones = {name: size for name, size in sizes.items() if not is_given(config, name)}
    return dataclasses.replace(config, **open_ones)


def may_resize(config: Config) -> bool:
    """Whether a plan may size the generations. Those of the published algorithm are fixed."""
    return config.scouts and not is_given(config, "parents", "crossovers", "mutations")


@functools.lru_cache(maxsize=32)  # Planning a run asks several times, and each copy is checked.
def as_compiled(config: Config) -> Config:
    """Without what no program depends on: the length of the run, and who chose each setting."""
    return dataclasses.replace(config, _keywords=(), generations=0)


def crossover_trials(config: Config) -> int:
    """The number of a generation's trials that come from crossover."""
    return config.parents * config.crossovers


def uses_optax(config: Config) -> bool:
    """Whether the minimizer is an optax optimizer."""
    return _is_optimizer(config.minimizer)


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


def is_safety_limit(config: Config, stop: Stop) -> bool:
    """Whether the budget lies beyond the usual run, and another rule is meant to end that."""
    has_another_rule = stop.seconds is not None or stop.tolerance is not None
    return has_another_rule and (stop.evaluations or 0) > config.generations * config.trials


def last_generation(config: Config, stop: Stop) -> int:
    """The limit on generations: one that lets the budget be spent, unless the user has set it."""
    if stop.evaluations is None or is_given(config, "generations") or is_safety_limit(config, stop):
        return config.generations
    return min(stop.evaluations, MAX_GENERATIONS)
