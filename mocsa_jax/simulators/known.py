"""What the host knows of a black box's bank and log, in the units that its models work in."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from mocsa_jax.core.state import State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.simulators.log import Log
from mocsa_jax.simulators.unit_box import UnitBox

MOST_POINTS = 100  # In one fit, whose time goes by their cube.
RECENT = 600  # The evaluations that models are fitted to. Older ones lie far from the front.
LARGEST_VALUE = 1e30  # Scaled. A larger one would overflow in a fit, and is taken for a failure.
INFEASIBLE = 10  # What a point loses by any violation, so that it ranks behind the feasible ones.


class Known(NamedTuple):
    """k points with values, the first `members` of them non-dominated in the bank.

    Attributes:
        u: (k, n) in the unit box.
        values: (k, r) with objectives in spreads of the front and constraints scaled. Any but a
            member may have NaN for its objectives.
    """

    model: Model
    u: np.ndarray
    values: np.ndarray
    members: int

    @property
    def front(self) -> np.ndarray:
        """(members, m) their objectives."""
        return self.values[: self.members, : self.model.sizes.objectives]

    def gains(self, values: np.ndarray) -> np.ndarray:
        """(j,) how far values (j, r) lie ahead of the front, or of its violation if it has any.

        The lead is the additive epsilon indicator: by how much all objectives could worsen before
        a member dominates the point.
        """
        columns = zip(self.front.T, values.T, strict=False)
        leads = (theirs[:, None] - ours for theirs, ours in columns)
        lead = functools.reduce(np.maximum, leads).min(axis=0)
        if not self.model.sizes.constraints:
            return np.minimum(lead, 1)
        excess = self._penalty(values) - self._penalty(self.values[: self.members]).min()
        by_violation = np.where(excess > 0, -excess - INFEASIBLE, -excess)
        return np.where(excess == 0, np.minimum(lead, 1), by_violation)

    def _penalty(self, values: np.ndarray) -> np.ndarray:
        above = np.where(self.model.is_equality, abs(values), np.maximum(values, 0))
        return above[:, self.model.sizes.objectives :].sum(axis=1)


class BankOnHost:
    """The bank of one state. Choosing a generation and judging it both read it, so it is kept.

    Attributes:
        is_empty: no slot holds a point.
    """

    def __init__(self, model: Model, state: State, log: Log) -> None:
        self._model = model
        self._log = log
        self._unit_box = UnitBox(model.space)
        bank, m = state.bank, model.sizes.objectives
        members = jax.tree.map(np.asarray, bank.members)
        self.is_empty = not members.present.any()
        self._has_objectives = members.has_values.any()
        self._front_x = members.x[np.asarray(bank.non_dominated)][:MOST_POINTS]
        self._ideal, spread = map(np.asarray, state.normalization)
        self._scales = np.concatenate([spread, np.asarray(state.scales)[m:]])

    @functools.cached_property
    def front(self) -> Known | None:
        """The non-dominated members. None if the log holds none of them."""
        u, values = self.scaled(self._front_x, self._log.readings(self._front_x))
        usable = (abs(values) < LARGEST_VALUE).all(axis=1)
        count = int(np.count_nonzero(usable))
        return Known(self._model, u[usable], values[usable], count) if count else None

    def with_recent(self) -> Known | None:
        """The `front`, and then the last evaluations."""
        front, rows = self.front, self._log.rows[-RECENT:]
        if front is None:
            return None
        n, m = self._log.n, self._model.sizes.objectives
        u, values = self.scaled(rows[:, :n], rows[:, n:])
        is_sane = abs(values) < LARGEST_VALUE
        if not is_sane.all():
            usable = is_sane.all(axis=1)
            if self._model.sizes.constraints:  # A point without objectives shows where they end.
                guides = is_sane[:, m:].all(axis=1) & ~np.isfinite(values[:, :m]).all(axis=1)
                values[guides, :m] = np.nan
                usable |= guides
            u, values = u[usable], values[usable]
        return front._replace(
            u=np.concatenate([front.u, u]), values=np.concatenate([front.values, values])
        )

    def scaled(self, x: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points x (k, n) and their readings (k, width), as `Known` holds them."""
        m = self._model.sizes.objectives
        with np.errstate(all="ignore"):
            values = self._model.as_values(readings)
            if not self._has_objectives:  # Then constraints alone guide.
                values[:, :m] = 0
            values[:, :m] -= self._ideal
            return self._unit_box.coordinates(x), values / self._scales
