"""The bank of local minima, and whether basin hopping from it pays.

The front holds the best minima that a run knows. This bank holds the runners-up: points at which a
scout has ended behind the front. They are kept apart by the paper's D_cut, from each other and from
the members. They are ranked by their *lag*: how far all objectives must fall for no member to
dominate them. A *basin hop* starts a scout from a recombination of minima and members.

A run *hops* for a round at a time, with a local phase in every generation. The scouts must earn the
runs that they make in such rounds, in one of two ways:

- Enough *dead ends*, which are searches that end far behind the front, earn one round.
- A hop that finds a better basin earns PATIENCE times the runs that they had made until then.

No round hops while `Scouts.leaps_pay`. The runs that are earned are then kept for later.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space
from mocsa_jax.solvers.mocsa.allocation import ROUND
from mocsa_jax.state.solutions import Solutions, empty_slots
from mocsa_jax.tools.arrays import (
    any_of,
    count,
    filled,
    greatest,
    indices,
    least_of_few,
    materialized,
    row_of_least,
    take,
    where,
)

SLOTS = 16  # More would spread the hops over minima that have no chance.
# Lags are in spreads of the front.
LEAST_LAG = 2e-3  # A search that ends nearer has found the front itself.
DEAD_END = 0.01  # One that ends further behind is in another basin.
# One dead end for so many scouts earns a first round. Fewer may be searches that have stalled.
SCOUTS_PER_DEAD_END = 3
GROWTH = 5  # After a round that gained nothing, the next takes so many times the dead ends.
MOST_GROWTHS = 4  # Beyond so many, only a gain earns further hops.
PATIENCE = 6  # Gains come ever more seldom, so the wait for one grows with the effort so far.


class Minima(NamedTuple):
    """The bank, and the account of the hops.

    Attributes:
        dead_ends: those so far, outside the rounds of hopping.
        runs: those of the scouts, in all rounds of hopping so far.
        last_gain: what that count was when a hop last found a better basin.
        is_hopping: in this round of generations.
    """

    bank: Solutions
    dead_ends: Array
    runs: Array
    last_gain: Array
    is_hopping: Array

    @classmethod
    def blank(cls, model: Model) -> "Minima":
        """Making it compiles nothing."""
        bank, zero = empty_slots(SLOTS, model)._replace(constraints=None), filled((), 0, jnp.int32)
        return cls(bank, zero, zero, zero, filled((), False, bool))

    def runs_earned(self, scouts: int, rounds_for_dead_ends: int = 1) -> Array:
        """By the rule above for so many scouts, and not yet made."""
        rounds = count(self.dead_ends >= _dead_ends_for_each_round(scouts, rounds_for_dead_ends))
        return ROUND * rounds + PATIENCE * self.last_gain - self.runs

    def after_run(self, has_ended: Array, lag: Array, hop_has_gained: Array) -> "Minima":
        """With a run of the scouts entered. `has_ended` and `lag` are (S,)."""
        runs = self.runs + self.is_hopping.astype(jnp.int32)
        return self._replace(
            dead_ends=self.dead_ends + count(has_ended & (lag > DEAD_END) & ~self.is_hopping),
            runs=runs,
            last_gain=jnp.where(hop_has_gained, runs, self.last_gain),
        )

    def offered(
        self,
        space: Space,
        members: Solutions,
        found: Solutions,
        lag_of_bank: Array,
        lag: Array,
        cutoff: Array,
    ) -> "Minima":
        """With the best of the S minima `found` that has no better one, nor a member, within D_cut.

        It replaces the nearest within D_cut, or else the worst if that lags more.
        The lags are (SLOTS,) and (S,).
        """
        bank = self.bank
        squares = space.moves.squared_distances(jnp.vstack([bank.x, members.x]), found.x)
        theirs = jnp.append(lag_of_bank, jnp.where(members.present, 0, jnp.inf))
        is_beaten = any_of((squares < cutoff**2) & (theirs[:, None] <= lag[None]))
        lag = jnp.where(found.present & ~is_beaten & (lag > LEAST_LAG), lag, jnp.inf)
        row = row_of_least(lag)

        to_bank = materialized(take(squares[:SLOTS], (slice(None), row)))
        is_near = bank.present & (to_bank < cutoff**2)
        # The near ones are negative in this order, and so come before the worst.
        order = jnp.where(is_near, -1 / to_bank, 1 / (1 + jnp.maximum(lag_of_bank, 0)))
        is_replaced = (indices(SLOTS) == row_of_least(order)) & (take(lag, row) < lag_of_bank)
        newcomer = take(found._replace(constraints=None), row)
        return self._replace(bank=where(is_replaced, newcomer, bank))


def _dead_ends_for_each_round(scouts: int, rounds_per_growth: int) -> np.ndarray:
    """(MOST_GROWTHS * rounds_per_growth,) the counts that earn a first round, a second, and so on.

    They rise by a constant factor. For 1,024 scouts they are 342, 1,707, ... with one round per
    growth, and 103, 153, 229, 342, ... with four.
    """
    rounds = 1 + np.arange(MOST_GROWTHS * rounds_per_growth)
    for_each_scout = GROWTH ** (rounds / rounds_per_growth - 1) / SCOUTS_PER_DEAD_END
    return np.ceil(scouts * for_each_scout).astype(np.int32)


def lags(members: Solutions, others: Solutions, leads: Array) -> Array:
    """(k,) of `others` with these `leads` (N, k, m): negative ahead, and infinite if infeasible."""
    behind = least_of_few(jnp.unstack(-leads, axis=2))
    lag = greatest(jnp.where((members.penalty == 0)[:, None], behind, -jnp.inf))
    return jnp.where(others.penalty == 0, lag, jnp.inf)
