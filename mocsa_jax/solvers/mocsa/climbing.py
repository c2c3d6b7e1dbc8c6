"""The local search of discrete variables, which takes the place of gradients.

It is hill climbing by the best of a sample of moves. Adding up two measured effects,

    values(x with moves a and b) ~ values(x with a) + values(x with b) - values(x),

predicts every pair of those moves, so the best of hundreds of swaps costs one evaluation more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.local.minimizer import LocalProblem, Scalarization
from mocsa_jax.model.kinds.kind import Moves
from mocsa_jax.model.kinds.mixture import Mixture
from mocsa_jax.model.space import Space
from mocsa_jax.solvers.mocsa.scouts import Scouting, Scouts, best_rows
from mocsa_jax.state import records
from mocsa_jax.state.records import Records
from mocsa_jax.state.solutions import Solutions, scored
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import indices, join, materialized, take
from mocsa_jax.tools.randomness import RandomStreams


class Sample(NamedTuple):
    """k points of each of S scouts: x (k, S, n) and their values (k, S, r)."""

    x: Array
    values: Array


def climb(
    scouting: Scouting, problem: LocalProblem, scouts: Scouts, seen: Records, rng: RandomStreams
) -> tuple[Scouts, Records]:
    """Each takes its best neighbour again and again; also one as good, to cross a plateau."""
    model, moves = problem.model, _discrete_moves(problem.model.space)
    each_scout = indices(scouting.count)

    def evaluated(x: Array) -> Sample:
        values = model.evaluate(materialized(x.reshape(-1, x.shape[2])), problem.args)
        return Sample(x, materialized(values.reshape(*x.shape[:2], -1)))

    def score(sample: Sample) -> Solutions:
        one_row = functools.partial(scored, model, scouting.config, scales=problem.scales)
        return jax.vmap(one_row)(sample.x, sample.values)

    def step(number: Array, carry: tuple[Sample, Records]) -> tuple[Sample, Records]:
        here, seen = carry
        mutants = _mutants(moves, here.x[0], scouting.climbing_moves, rng.fold_in(number))
        neighbors = evaluated(mutants)
        pairs = evaluated(
            best_pairs(scouts.scalarization, score, here, neighbors, scouting.climbing_pairs)
        )
        found = join(pairs, join(neighbors, here))  # Of equals the first is taken.
        solutions = score(found)
        best = take(found, (best_rows(scouts.scalarization, solutions)[None], each_scout[None]))
        return best, records.updated(seen, jax.tree.map(_in_one_axis, solutions))

    start = evaluated(scouts.best.x[None]), seen
    end, seen = control_flow.fori_loop(scouting.climbing_steps, step, start)
    return scouts._replace(best=take(score(end), 0)), seen


def _in_one_axis(array: Array) -> Array:
    return array.reshape(-1, array.shape[2])


def _discrete_moves(space: Space) -> Moves:
    """The moves that leave the reals to the minimizer."""
    if space.all_discrete:
        return space.moves
    return Mixture(space.blocks, moves_reals=False)


def _mutants(moves: Moves, x: Array, count: int, rng: RandomStreams) -> Array:
    """(count, S, n) neighbours of the points x (S, n)."""
    # The spare row only keeps the random numbers, which go by the shape, as released.
    copies = jnp.tile(x, (count + 1, 1))
    mutants = moves.into_space(moves.mutation(copies, rng), rng)
    return materialized(mutants.reshape(-1, *x.shape)[:count])


def best_pairs(
    scalarization: Scalarization,
    score: Callable[[Sample], Solutions],
    here: Sample,
    neighbors: Sample,
    count: int,
) -> Array:
    """(count, S, n) the scouts' points `here` (1, S), each with two moves of its `neighbors`.

    A pair has one move from each half of the neighbours. The first half is dealt out into `count`
    groups, and each group gives the pair that is predicted best.
    """
    half, size, r = len(neighbors.x) // 2, here.x.shape[1], here.values.shape[2]
    effects = (neighbors.values[:half] - here.values).reshape(-1, count, size, r)
    predicted = effects[:, None] + neighbors.values[None, half:, None]
    predicted = predicted.reshape(-1, count * size, r)
    of_each_group = jax.tree.map(lambda array: jnp.concatenate([array] * count), scalarization)
    best = best_rows(of_each_group, score(Sample(predicted[..., :0], predicted)))
    best = best.reshape(count, size)

    each_scout = indices(size)[None]
    first = take(neighbors.x, (best // half * count + indices(count)[:, None], each_scout))
    second = take(neighbors.x, (half + best % half, each_scout))
    # Two moves of the same entries would not leave a permutation.
    clash = ((first != here.x) & (second != here.x)).any(axis=2, keepdims=True)
    return jnp.where((second != here.x) & ~clash, second, first)
