"""Which lanes a paced generation evaluates, and the work on one block of them.

Every lane gets a trial, so that shapes are fixed. Those that are not evaluated keep values of NaN,
and count as empty slots.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import PyTree, take
from mocsa_jax.core.improvement import local_problem, repaired_alone
from mocsa_jax.core.pacing import pace
from mocsa_jax.core.pacing.sizes import Pacing, Source
from mocsa_jax.core.reductions import count
from mocsa_jax.core.state import State
from mocsa_jax.core.trials import Queue, Trials
from mocsa_jax.randomness import RandomStreams, integer_below

GOLDEN = (5**0.5 - 1) / 2  # The fractions of its multiples spread evenly, however few are taken.


def needed(pacing: Pacing, units: Array, generation: Array, is_given: Array) -> Array:
    """The blocks of a generation whose lanes `is_given` (T,) hold start points."""
    planned = pace.blocks_in(pacing, units, generation).sum(dtype=jnp.int32)
    block = pacing.config.block
    return jnp.maximum(planned, (count(is_given) + block - 1) // block)


def queued(
    pacing: Pacing, units: Array, generation: Array, trials: Trials, rng: RandomStreams
) -> Trials:
    """The trials with their queue: the start points first, and then each source's share."""
    sources, turns, sizes = _turns(pacing)
    # In time each scout must probe, and each lane be tried. Fillers come in their order of merit.
    shifts = jnp.where(sources == Source.FILLERS, 0, integer_below(rng.uniform("queue", 1), sizes))
    shares = pacing.config.block * pace.blocks_in(pacing, units, generation)
    is_wanted = (turns + shifts) % sizes < take(shares, sources)
    urgency = jnp.where(trials.given, 2, jnp.where(is_wanted, 1, 0)).astype(jnp.float32)

    blocks = needed(pacing, units, generation, trials.given)
    cost = blocks * pacing.config.block * pacing.effort.lane_cost.as_array()
    return trials._replace(queue=Queue(lax.top_k(urgency, len(urgency))[1], blocks), cost=cost)


def _turns(pacing: Pacing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(T,) each lane's source, its turn among that source's lanes, and the number of those."""
    sources = np.full(pacing.config.trials, Source.TRIALS, np.int32)
    sources[pacing.effort.probing_lanes] = Source.PROBES
    sources[pacing.effort.filling_lanes] = Source.FILLERS
    turns = np.zeros_like(sources)
    for source in np.unique(sources):
        order = np.arange(np.count_nonzero(sources == source))
        if source == Source.TRIALS:  # Crossovers, mutations and fresh points lie in stretches.
            order = np.argsort(np.argsort(order * GOLDEN % 1))
        turns[sources == source] = order
    return sources, turns, np.bincount(sources).astype(np.int32)[sources]


def evaluate(pacing: Pacing, args: PyTree, block: Array, trials: Trials) -> Trials:
    """The trials with the values of one more block."""
    lanes = _lanes(pacing, trials, block)
    values = pacing.effort.model.evaluate(take(trials.x, lanes), args)
    return trials._replace(values=_with_rows(trials.values, lanes, values))


def repair(pacing: Pacing, args: PyTree, state: State, block: Array, trials: Trials) -> Trials:
    """The trials with one block brought back to the equalities, each by its own Jacobian."""
    model, lanes = pacing.effort.model, _lanes(pacing, trials, block)
    one = functools.partial(repaired_alone, local_problem(model, args, pacing.config, state))
    x, values = model.over_lanes(one, take(trials.x, lanes), take(trials.values, lanes))
    return trials._replace(
        x=_with_rows(trials.x, lanes, x), values=_with_rows(trials.values, lanes, values)
    )


def _lanes(pacing: Pacing, trials: Trials, block: Array) -> Array:
    assert trials.queue is not None
    size = pacing.config.block
    return lax.dynamic_slice_in_dim(trials.queue.lanes, block * size, size)


def _with_rows(array: Array, lanes: Array, rows: Array) -> Array:
    return array.at[lanes].set(rows, unique_indices=True, mode="promise_in_bounds")
