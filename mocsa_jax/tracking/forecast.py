"""What the host knows of a JAX run's coming generations, without asking the device."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from mocsa_jax.core.effort import Effort
from mocsa_jax.core.pacing import pace
from mocsa_jax.core.pacing.sizes import ROUND, Pacing, Source


class Demand(NamedTuple):
    """The most that any seed needs in a generation. Only a paced run has `blocks`."""

    generation: int
    has_outing: bool
    blocks: int


@dataclasses.dataclass(frozen=True)
class Forecast:
    """For a paced run, it holds until the end of each seed's round.

    Attributes:
        units: (S, 4) each seed's `Pace.units`, or None if the run is not paced.
        start_points: how many the user has given.
    """

    effort: Effort
    units: np.ndarray | None
    start_points: int

    @property
    def start_points_at_once(self) -> int:
        """In one generation. Under a budget they leave the search some turns between them."""
        if self.units is None or not self._pacing.config.has_budget:
            return self.effort.config.trials
        config = self._pacing.config
        usual_blocks = config.allowance // ROUND // self._pacing.block_cost
        return config.block * min(max(usual_blocks, config.first_blocks), self._pacing.most_blocks)

    def demand(self, generation: int, seeds: np.ndarray) -> Demand:
        """That of the seeds with these indices."""
        if self.units is None:
            every = self.effort.config.minimize_every
            return Demand(generation, generation > 0 and (generation - 1) % every == 0, 0)
        outings, blocks = self._work(generation)
        return Demand(generation, bool(outings[seeds].any()), int(blocks[seeds].max()))

    def evaluations(self, generation: int) -> np.ndarray | int:
        """(S,) the most that a generation takes.

        An idle one counts as a block, so that a run ends once its budget cannot pay for any.
        """
        if self.units is None:
            return self.effort.most_evaluations(generation)
        outings, blocks = self._work(generation)
        of_outings = np.where(outings, int(self._pacing.unit_costs[Source.SCOUTS]), 0)
        return np.maximum(of_outings + blocks * self._pacing.block_cost, self._pacing.block_cost)

    @functools.cached_property
    def _pacing(self) -> Pacing:
        return Pacing(self.effort.model, self.effort.config)

    def _work(self, generation: int) -> tuple[np.ndarray, np.ndarray]:
        """(S,) whether each seed has an outing before the generation, and its blocks in it."""
        assert self.units is not None
        pacing, at_once, number = self._pacing, self.start_points_at_once, np.array(generation)
        given = min(self.start_points - generation * at_once, at_once)
        planned = pace.blocks_in(pacing, self.units, number).sum(axis=1, dtype=np.int64)
        blocks = np.maximum(planned, math.ceil(given / pacing.config.block))
        return pace.has_outing(pacing, self.units, number), blocks
