"""The places where the bank's front is worst: its wide gaps, and its *dents*.

A gap runs from a non-dominated member to the nearest one that is better in an objective. That
objective is drawn once for all, so that no gap is found from both of its sides. A dent is a stretch
that lags, as between two converged points: other members lie ahead of its tangent.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.csa.fitness import non_dominated
from mocsa_jax.solvers.mocsa.scouts import Scouts
from mocsa_jax.solvers.scaled_space import ScaledSpace, normalization_of
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization, State
from mocsa_jax.tools.arrays import (
    count,
    indices,
    least,
    row_of_least,
    select,
    sum_over_objectives,
    take,
)
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# Lengths are in spreads of the front.
MARGIN = 0.3  # The share at each side of a gap that is too near a member to aim at.
# A gap counts for between this share of its size and all of it, so that those which cannot be
# filled, as in a broken front, do not take every turn.
LEAST_LUCK = 0.6
WIDTH_PER_DEPTH = 4  # A gap falls short of the front by about a quarter of its width.
DEEPEST_DENT = 0.03  # A hollow front is one deep dent, in which the widths must still decide.
REACH = 0.2  # Of a scout: trials carry its gain about so far along the front.
LEAST_EXTENT = 0.03  # Of a gap in any objective, as a share of all. It bounds the weights' ratio.
TINY = 1e-12  # Stands in for the extent of a gap between equal members.


class Outline(NamedTuple):
    """The solutions that trace a front, in N slots.

    Gaps lie between the members `on_front` (N,), and are measured by `normalization`.
    """

    members: Solutions
    on_front: Array
    normalization: Normalization


class Gaps(NamedTuple):
    """k gaps, each between two slots of an outline, with a `place` in it from 0 to 1. All are (k,).

    Where the front is a single member, that is on both sides.
    """

    member: Array
    neighbor: Array
    place: Array

    def at_place(self, rows: Array) -> Array:
        """(k, j) interpolated in `rows` (N, j), such as the bank's x or f."""
        here, there = take(rows, self.member), take(rows, self.neighbor)
        return here + self.place[:, None] * (there - here)


def normals(extents: Array) -> Array:
    """(k, m) weights of sum 1: with two objectives, the normals of gaps of these `extents`."""
    weights = 1 / (extents + LEAST_EXTENT * sum_over_objectives(extents)[:, None] + TINY)
    return weights / sum_over_objectives(weights)[:, None]


def interpolated(
    state: State, scouts: Scouts | None, size: int, rng: RandomStreams, objectives: ScaledSpace
) -> Array:
    """(size, n) points in the widest gaps. If the front has fewer, they come again elsewhere."""
    outline = _outline_to_fill(state, scouts, objectives)
    neighbor, width = _beside_each_member(outline, rng)
    need = width * _luck(len(width), rng)
    gaps = _by_rank(outline, neighbor, need, indices(size), rng)
    return gaps.at_place(outline.members.x)


def most_promising(state: State, ranks: Array, rng: RandomStreams) -> Gaps:
    """The bank's gaps of these `ranks` (k,) for scouts.

    A dent counts too, and a gap near a worse one counts less.
    """
    outline = _of_bank(state)
    neighbor, width = _beside_each_member(outline, rng)
    offsets, on_front = _offsets(outline), outline.on_front
    y = state.normalization.compression.of(state.f)
    extents = abs(take(y, neighbor) - y) / state.normalization.spread[None]
    heights = sum_over_objectives(offsets * normals(extents)[None])
    depth = jnp.clip(-least(jnp.where(on_front[:, None], heights, jnp.inf)), 0, DEEPEST_DENT)
    need = jnp.where(width > 0, (width + WIDTH_PER_DEPTH * depth) * _luck(len(width), rng), 0)

    distances = sum_over_objectives(abs(offsets))
    to_worse = least(jnp.where(need[:, None] > need[None], distances, jnp.inf))
    return _by_rank(outline, neighbor, need * jnp.minimum(to_worse / REACH, 1), ranks, rng)


def _outline_to_fill(state: State, scouts: Scouts | None, objectives: ScaledSpace) -> Outline:
    """The bank's outline, or the scouts' while the bank is still random.

    A point beside a random member would lag as that does. Both outlines are always computed,
    since a branch would make a GPU wait for the host.
    """
    of_bank = _of_bank(state)
    if scouts is None:
        return of_bank
    of_scouts = _of_scouts(scouts.best, objectives)
    bank_is_random = state.generation == 0
    scouts_have_a_gap = count(of_scouts.on_front) > 1
    return select(bank_is_random & scouts_have_a_gap, of_scouts, of_bank)


def _of_bank(state: State) -> Outline:
    return Outline(state.bank.members, state.bank.non_dominated, state.normalization)


def _of_scouts(best: Solutions, objectives: ScaledSpace) -> Outline:
    """The scouts' `best` points, in as many slots as the bank has."""
    slots, scouts = indices(objectives.config.capacity), len(best.x)
    members = take(best, slots % scouts).only(slots < scouts)
    compression = objectives.normalization.compression
    normalization = normalization_of(members, members.present, compression, objectives.logarithmic)
    points = dataclasses.replace(objectives, normalization=normalization).locate(members)
    return Outline(members, non_dominated(points), normalization)


def _offsets(outline: Outline) -> Array:
    """(N, N, m) from the member of the column to that of the row."""
    return outline.normalization.leads(outline.members.f, outline.members.f)


def _beside_each_member(outline: Outline, rng: RandomStreams) -> tuple[Array, Array]:
    """(N,) the slot across each member's gap, and its width; or its own slot, and 0."""
    offsets, on_front = _offsets(outline), outline.on_front
    slots, m = outline.members.f.shape
    is_drawn = indices(m) == integer_below(rng.uniform("gap objective", 1), m)
    is_better = (is_drawn[None, None] & (offsets < 0)).any(axis=2)
    distances = jnp.where(on_front[:, None] & is_better, sum_over_objectives(abs(offsets)), jnp.inf)
    width = least(distances)
    has_gap = on_front & (width < jnp.inf)
    return jnp.where(has_gap, row_of_least(distances), indices(slots)), jnp.where(has_gap, width, 0)


def _luck(slots: int, rng: RandomStreams) -> Array:
    return LEAST_LUCK + (1 - LEAST_LUCK) * rng.uniform("gap luck", slots)


def _by_rank(
    outline: Outline, neighbor: Array, need: Array, ranks: Array, rng: RandomStreams
) -> Gaps:
    """The gaps of these `ranks` (k,), each below k, in `need` (N,). That is 0 for no gap."""
    size = len(ranks)
    by_need = lax.top_k(jnp.where(outline.on_front, need, -1), min(size, len(need)))[1]
    member = take(by_need, ranks % jnp.maximum(count(need > 0), 1))
    place = MARGIN + (1 - 2 * MARGIN) * take(rng.uniform("gap place", size), ranks)
    return Gaps(member, take(neighbor, member), place)
