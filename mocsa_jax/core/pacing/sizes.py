"""The sources of a paced run, and the sizes and costs of their work."""

import enum
import math

import numpy as np

from mocsa_jax.config import Config, PacedConfig
from mocsa_jax.core.effort import Effort
from mocsa_jax.model.evaluation import Model

ROUND = 10  # Generations. It is the longest chunk, so the host has the pace before it needs it.


class Source(enum.IntEnum):
    """Where new points come from. Checkpoints hold arrays in this order."""

    TRIALS = 0  # By crossover and mutation of members.
    PROBES = 1
    FILLERS = 2
    SCOUTS = 3


IS_SCOUTS = np.arange(len(Source)) == Source.SCOUTS

# The units that a run begins with. It trusts the gradients first, and fills in between their ends.
FIRST_UNITS = {Source.TRIALS: 1, Source.PROBES: 0.5, Source.FILLERS: 8, Source.SCOUTS: math.inf}


class Pacing:
    """A source works in *units*: a block of lanes, or for the scouts an outing.

    Attributes:
        most_blocks: in one generation.
        unit_costs: (4,) the evaluations of each source's unit.
        most_units, first_units: (4,) in a round: those of a full search, and of a run's first.
    """

    def __init__(self, model: Model, config: Config) -> None:
        assert isinstance(config, PacedConfig)
        effort, block = Effort(model, config), config.block
        self.effort = effort
        self.config = config
        self.most_blocks = config.trials // block

        outing = max(effort.local_search_cost.evaluations, 1)
        self.unit_costs = np.where(IS_SCOUTS, outing, self.block_cost).astype(np.int32)

        lanes = config.trials - effort.probes - effort.fillers, effort.probes, effort.fillers
        outings = math.ceil(ROUND / config.minimize_every) if effort.scouts else 0
        self.most_units = np.array([*(ROUND * (k // block) for k in lanes), outings], np.int32)
        self.first_units = np.minimum([FIRST_UNITS[each] for each in Source], self.most_units)
        if not self.most_units[Source.FILLERS]:  # Trials must then do the filling.
            self.first_units[Source.TRIALS] += FIRST_UNITS[Source.FILLERS]

    @property
    def block_cost(self) -> int:
        """The evaluations of one block."""
        return self.config.block * self.effort.lane_cost.evaluations
