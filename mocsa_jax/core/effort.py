"""How a generation's work is shared out. All of it is known before the run."""

import dataclasses

from mocsa_jax.config import Config, keeps_schedule, uses_optax
from mocsa_jax.local import repair
from mocsa_jax.local.descent import Descent
from mocsa_jax.local.landscape import Minimizer
from mocsa_jax.local.penalty import Penalized
from mocsa_jax.local.projected import Projected
from mocsa_jax.model.evaluation import Model

SCOUTS = 32
DEPTH = 4  # A scout takes this many times `minimizer_steps`.
CLIMB = 2  # The same, among discrete variables.
PAIRS, MOVES_PER_PAIR = 3, 4  # In a step of a climb.
PROBING = 1 / 3  # The share of the trials that scouts make.
APPROACH_STEPS = 6  # More for a trial that must first reach the equalities.


@dataclasses.dataclass(frozen=True)
class Effort:
    """Each cost is a number of evaluations, and the number of those that have gradients."""

    model: Model
    config: Config

    @property
    def minimizer(self) -> Minimizer | None:
        config, model = self.config, self.model
        if config.minimizer is None or not model.differentiable or model.space.integer.all():
            return None
        if uses_optax(config):
            return Penalized(config.minimizer)
        return Descent() if config.scouts else Projected()

    @property
    def climbs(self) -> bool:
        """Whether scouts search the discrete variables. Integers beside reals have the probes."""
        space, config = self.model.space, self.config
        discrete = space.integer.all() or not space.ordered.all()
        wanted = config.scouts and config.minimizer is not None
        return bool(wanted and discrete and self.model.on_host is None)

    @property
    def pairs(self) -> int:
        """Of moves, that a scout tries in each step of a climb."""
        return PAIRS if self.config.trials >= 16 * self.scouts else 1

    @property
    def neighbors(self) -> int:
        """In each such step, the scout's own point included."""
        return 2 * MOVES_PER_PAIR * self.pairs + 1

    @property
    def climbing_steps(self) -> int:
        return CLIMB * self.config.minimizer_steps

    @property
    def on_every_trial(self) -> bool:
        return self.minimizer is not None and not self.config.scouts

    @property
    def scouts(self) -> int:
        count = min(SCOUTS, max(self.config.trials // 8, 1))
        useful = self.minimizer is not None or self.climbs or self._probing_lanes >= count
        # A black box has its local search on the host.
        return count if self.config.scouts and useful and self.model.on_host is None else 0

    @property
    def probes(self) -> int:
        """The trials of each scout in each generation."""
        return self._probing_lanes // self.scouts if self.scouts else 0

    @property
    def _probing_lanes(self) -> int:
        # A move of one variable breaks the equalities, and a scout has no parent to repair it by.
        lanes = min(int(PROBING * self.config.trials), self.config.parents * self.config.crossovers)
        return 0 if self.repairs or (self.climbs and self.model.space.integer.all()) else lanes

    @property
    def lanes(self) -> int:
        """Of the minimizer."""
        return (self.scouts or self.config.trials) * (self.minimizer is not None)

    @property
    def iterations(self) -> int:
        """Of the minimizer, each time it is due."""
        steps = self.config.minimizer_steps
        return 1 + (DEPTH * steps if self.scouts else steps + APPROACH_STEPS * self.repairs)

    @property
    def repairs(self) -> bool:
        """Whether trials are brought back to the equalities in each generation."""
        return self.minimizer is not None and self.model.sizes[2] > 0

    @property
    def repairs_lanes(self) -> bool:
        """A penalty comes near the equalities, but not within their tolerance."""
        return self.repairs and uses_optax(self.config)

    @property
    def cost(self) -> tuple[int, int]:
        """Of the minimizer and the climb, each time they are due."""
        gradients = self.lanes * (self.iterations + self.repairs_lanes)
        climbing = self.climbs * self.scouts * self.climbing_steps * (self.neighbors + self.pairs)
        repairing = self.lanes * self.repairs_lanes * (1 + repair.STEPS)
        return gradients + repairing + climbing, gradients

    @property
    def repair_cost(self) -> tuple[int, int]:
        parents = self.repairs * self.config.parents
        return self.repairs * repair.STEPS * self.config.trials + parents, parents

    @property
    def dearest_generation(self) -> int:
        return self.config.trials + self.cost[0] + self.repair_cost[0]

    def most_evaluations(self, generation: int) -> int:
        """In that generation."""
        if not (self.scouts or keeps_schedule(self.config)):
            return self.dearest_generation
        due = (generation - bool(self.scouts)) % self.config.minimize_every == 0
        due &= generation > 0 or not self.scouts
        return self.dearest_generation - self.cost[0] * (not due)
