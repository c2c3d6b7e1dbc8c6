"""The rules that share out a paced run's evaluations."""

import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax import Config, Stop
from mocsa_jax.core.dominance import Normalization
from mocsa_jax.core.pacing import blocks, gains, pace
from mocsa_jax.core.pacing.sizes import ROUND, Pacing, Source
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.trials import Trials
from mocsa_jax.model.definition import model_of
from mocsa_jax.randomness import RandomStreams
from mocsa_jax.tracking import plans
from mocsa_jax.tracking.chunks import LONGEST_CHUNK


@pytest.fixture(scope="module")
def pacing(costly):
    model = model_of(costly)
    return Pacing(model, plans.with_plan(Config(), plans.plan(model, Config(), Stop())))


def spending(pacing, yields, left=pace.NO_BUDGET):
    """(rounds, 4) the evaluations of sources that gain `yields` (rounds, 4) for each."""
    now, spent = pace.blank(pacing)._replace(left=jnp.int32(left)), []
    for number, row in enumerate(np.float32(yields)):
        now = pace.next_round(pacing, now, jnp.int32(ROUND * number), jnp.array(True))
        spent.append(np.asarray(now.units) * pacing.unit_costs)
        now = pace.after_generation(now, np.float32(row * spent[-1]), jnp.int32(spent[-1].sum()))
    return np.array(spent)


@pytest.mark.parametrize("source", Source)
def test_the_source_that_gains_gets_its_most_and_the_others_little(pacing, source):
    late = spending(pacing, np.tile(1e-3 * np.eye(4)[source], (25, 1)))[-10:].mean(axis=0)
    assert late[source] == (pacing.most_units * pacing.unit_costs)[source]
    others = set(Source) - {source} - ({Source.FILLERS} if source == Source.SCOUTS else set())
    assert all(late[each] < 25 for each in others)


def test_rounds_become_nearly_free_and_grow_again(pacing):
    spent = spending(pacing, [[0] * 4] * 15 + [[1e-3] * 4] * 30).sum(axis=1)
    assert spent[0] > 200 and spent[5:15].mean() < 25 and spent[-1] > 6000


def test_no_round_passes_what_is_left_of_a_budget(pacing):
    rng = np.random.default_rng(0)
    for left in rng.integers(0, 3000, 8):
        spent = spending(pacing, 1e-3 * rng.random((12, 4)), left).sum()
        assert left - pacing.block_cost < spent <= left


def test_a_round_makes_its_units_and_ends_with_a_chunk(pacing):
    assert ROUND == LONGEST_CHUNK
    rng, generations = np.random.default_rng(0), np.arange(1, ROUND + 1) + 3 * ROUND
    for units in rng.integers(0, pacing.most_units + 1, (20, 4)):
        each = np.array([pace.blocks_in(pacing, units, number) for number in generations])
        assert (each.sum(axis=0) == units[:3]).all() and (np.ptp(each, axis=0) <= 1).all()
        assert each.sum(axis=1).max() <= pacing.most_blocks
        assert sum(pace.has_outing(pacing, units, number) for number in generations) == units[3]


def test_the_queue_holds_the_start_points_and_then_each_sources_share(pacing):
    effort, lanes = pacing.effort, np.arange(700)

    def queued_lanes(generation, given):
        trials = Trials(None, None, lanes < given, None, None, None)
        rng = RandomStreams.of(jnp.zeros(2, jnp.uint32), jnp.int32(generation))
        queue = blocks.queued(
            pacing, jnp.array([30, 20, 10, 0]), jnp.int32(generation), trials, rng
        ).queue
        return set(queue.lanes[: queue.blocks * pacing.config.block].tolist())

    probes, fillers = set(lanes[effort.probing_lanes]), lanes[effort.filling_lanes]
    chosen = [queued_lanes(generation, 0) for generation in range(1, 9)]
    for each in chosen:
        assert (len(each), len(each & probes)) == (60, 20) and set(fillers[:10]) <= each
    assert len(set.union(*chosen)) > 200
    assert set(range(95)) <= queued_lanes(1, 95) and len(queued_lanes(1, 95)) == 100


def bank(f):
    f = jnp.array(f, jnp.float32)
    return Solutions(f, jnp.pad(f, ((0, 0), (0, 2))))


def gained(before, after, **offered):
    offered = {Source[name]: bank(f) for name, f in offered.items()}
    unit = Normalization(np.zeros(2, "f"), np.ones(2, "f"))
    return np.asarray(gains.by_source(bank(before), bank(after), unit, offered))


def test_a_gain_goes_to_its_source_and_a_move_along_the_front_is_none():
    before = [[0, 1], [0.4, 0.6], [0.6, 0.4], [1, 0]]
    after = [[0, 1], [0.3, 0.5], [0.6, 0.4], [1, 0]]
    assert (gained(before, before) == 0).all()
    assert gained(before, after, PROBES=[[0.3, 0.5]]).nonzero()[0].tolist() == [Source.PROBES]
    assert gained(before, after, PROBES=[[9, 9]]).nonzero()[0].tolist() == [Source.TRIALS]
    moved = [[0, 1], [0.35, 0.65], [0.6, 0.4], [1, 0]]
    assert gained(before, after).sum() > 0.05 and abs(gained(before, moved).sum()) < 1e-6
