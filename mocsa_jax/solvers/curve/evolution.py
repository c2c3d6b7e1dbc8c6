"""The steps of a trained run while some gradient cannot be used: evolution strategies.

Each visited member is perturbed in pairs of opposite directions. The differences within the pairs
estimate the gradient of its smoothed cost (Salimans et al., 2017), and the same optimizer moves
the same knots by that. Good gradients are kept, and misleading ones still lend their direction.

Such a landscape is rugged, so a lucky point can be far better than any that the curve reaches.
Without noise the bank therefore keeps the best of all points, its members have offspring, and a
knot that has fallen behind returns to it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.evaluation import Cost
from mocsa_jax.solvers.curve import audit, steps
from mocsa_jax.solvers.curve.curve import Setup, Training
from mocsa_jax.solvers.scaled_space import FARTHEST
from mocsa_jax.state import records
from mocsa_jax.state.solutions import Solutions, scored
from mocsa_jax.state.state import State
from mocsa_jax.tools import control_flow, pareto
from mocsa_jax.tools.arrays import PyTree, count, indices, join, take, where
from mocsa_jax.tools.compression import Compression
from mocsa_jax.tools.randomness import RandomStreams, integer_below

FEWEST_PAIRS = 8  # For each member. With half as many, a noisy policy gets less far on one budget.
DEVIATION = 0.2  # Of a perturbation, in scales: wide enough to see across a jump.
STEPS_REPLACED = 4  # The gradient steps that one of these stands in for.

# Mutations have deviations between these, in scales, evenly on a log scale. The long ones leave a
# plateau or a poor gait.
MUTATIONS = (0.1, 2.0)
CROSSOVER_SHARE = 0.5  # Of the offspring.
BEHIND = 0.03  # In ranges. A knot whose cost is worse than the bank's by more returns to that.


def step_count(setup: Setup) -> int:
    """In one generation."""
    return max(setup.steps // STEPS_REPLACED, 1)


def pair_count(setup: Setup) -> int:
    """For each visited member: as many as the run's width has room for."""
    room = (setup.model.width - _offspring_count(setup)) // setup.curve.groups.shape[1]
    return max((room - 1) // 2, FEWEST_PAIRS)


def _offspring_count(setup: Setup) -> int:
    return 0 if setup.model.noisy else setup.config.capacity


def cost(setup: Setup) -> Cost:
    """Of one generation's steps, if all values are estimated."""
    perturbed = setup.curve.groups.shape[1] * (1 + 2 * pair_count(setup))
    return Cost(step_count(setup) * (perturbed + _offspring_count(setup)), 0)


def cost_of_true_gradients(setup: Setup) -> Cost:
    """What is added to that for the good ones, and once more for the misleading ones."""
    visits = step_count(setup) * setup.curve.groups.shape[1]
    return Cost(visits, visits)


def evolve(setup: Setup, args: PyTree, rng: RandomStreams, state: State) -> State:
    """After one generation's steps."""

    def step(number: Array, state: State) -> State:
        return _step(setup, args, rng.fold_in(number), state)

    state = control_flow.fori_loop(step_count(setup), step, state)
    if setup.model.noisy:
        return state
    return state._replace(own=_with_laggards_returned(setup, state.own, state.bank.members))


def _step(setup: Setup, args: PyTree, rng: RandomStreams, state: State) -> State:
    training = state.own
    members, x = steps.next_visit(setup, training)
    directions = rng.standardized("directions", len(x), pair_count(setup), x.shape[1])
    points = _perturbed(setup, x, directions)
    if setup.model.noisy:
        values = _drawn_in_pairs(setup, args, rng, points)
    else:
        values, state = _evaluated_with_offspring(setup, args, rng, points, state)

    drawn = values[:, 0]
    weights = jax.vmap(functools.partial(steps.weights, setup, training))(members, drawn)
    of_estimated = jnp.where(training.is_estimated[None], weights, 0)
    estimate = functools.partial(_estimated_gradient, setup)
    gradients = jax.vmap(estimate)(of_estimated, directions, values)
    if setup.model.differentiable:
        gradients = _with_true_gradients(setup, args, rng, training, gradients)
    balance = functools.partial(steps.balanced, setup, training)
    gradients = jax.vmap(balance)(weights, gradients)
    return state._replace(own=steps.after_visit(setup, training, members, drawn, gradients))


def _perturbed(setup: Setup, x: Array, directions: Array) -> Array:
    """(L, 1 + 2P, n) each of x (L, n), then ahead of it and behind it in `directions` (L, P, n)."""
    offsets = jnp.concatenate([jnp.zeros_like(x)[:, None], directions, -directions], axis=1)
    return steps.shifted(setup, x[:, None], DEVIATION * offsets)


def _drawn_in_pairs(setup: Setup, args: PyTree, rng: RandomStreams, points: Array) -> Array:
    """(L, 1 + 2P, r) at those points. A pair shares its key, and so do the members themselves."""
    of_pairs = rng.bits("pairs", len(points), pair_count(setup), 2)
    common = jnp.broadcast_to(rng.bits("training", 2), (len(points), 1, 2))
    keys = jnp.concatenate([common, of_pairs, of_pairs], axis=1).reshape(-1, 2)
    values = setup.model.draw_at(points.reshape(len(keys), -1), args, keys)
    return values.reshape(*points.shape[:2], -1)


def _estimated_gradient(setup: Setup, weights: Array, directions: Array, values: Array) -> Array:
    """(n,) of a member's values under these `weights` (r,), from those (1 + 2P, r) around it."""
    ahead, behind = jnp.split(values[1:], 2)
    differences = jnp.where(jnp.isfinite(ahead - behind), ahead - behind, 0) @ weights
    return differences @ directions / (2 * DEVIATION * len(directions)) * setup.inverse_scales


def _with_true_gradients(
    setup: Setup, args: PyTree, rng: RandomStreams, training: Training, estimates: Array
) -> Array:
    """(L, n) the `estimates` for the visited members, with what autodiff can add to them.

    An estimate from few pairs is mostly chance, and a misleading gradient often still points along
    a useful line. So that is added as a guide, with the estimate's length and its sign there.
    """
    keyed = setup.model.keyed(args, rng.bits("training", 2))
    misleads = audit.misleads(training.is_estimated, training.faults)
    # One loop serves both kinds of gradient, so that the user's functions compile once.
    kinds = jnp.stack([misleads, ~training.is_estimated])

    def added(kind: Array, member: Array, x: Array, estimate: Array) -> Array:
        def weigh(drawn: Array) -> Array:
            return jnp.where(kinds[kind], steps.weights(setup, training, member, drawn), 0)

        gradient = steps.weighted_gradient(setup.model, keyed, x, weigh)[2]
        guide = steps.with_length(setup, gradient, jnp.linalg.norm(estimate * setup.scales))
        guide *= jnp.sign((guide * estimate * setup.scales**2).sum())
        is_guide = kind == 0  # The misleading ones come first.
        finite = jnp.where(jnp.isfinite(gradient), gradient, 0)
        return estimate + jnp.where(is_guide, guide, finite)

    def with_kind(kind: Array, estimates: Array) -> Array:
        visit = steps.next_visit(setup, training)
        to_all = functools.partial(setup.model.map_points, functools.partial(added, kind), *visit)
        return control_flow.run_if(kinds[kind].any(), to_all, estimates)

    return control_flow.fori_loop(len(kinds), with_kind, estimates)


# --- The bank of such a run, if it has no noise.


def _evaluated_with_offspring(
    setup: Setup, args: PyTree, rng: RandomStreams, points: Array, state: State
) -> tuple[Array, State]:
    """The values (..., r) of `points` (..., n), and the state whose bank has been offered them."""
    rows = points.reshape(-1, points.shape[-1])
    trials = jnp.vstack([rows, _offspring(setup, rng, state.bank.members)])
    values = setup.model.evaluate(trials, args)
    seen = scored(setup.model, setup.config, trials, values, state.scales)
    members, _ = survivors(state.normalization.compression, state.bank.members, seen)
    state = state._replace(
        bank=state.bank._replace(members=members), records=records.updated(state.records, seen)
    )
    return values[: len(rows)].reshape(*points.shape[:-1], -1), state


def _offspring(setup: Setup, rng: RandomStreams, bank: Solutions) -> Array:
    """(N, n) a mutant of each member, some after a uniform crossover with another."""
    slots, n = bank.x.shape
    mates = take(bank.x, integer_below(rng.uniform("mates", slots), slots))
    is_crossed = rng.uniform("crossed", slots, 1) < CROSSOVER_SHARE
    children = jnp.where(is_crossed & (rng.uniform("from mate", slots, n) < 0.5), mates, bank.x)
    return mutants(setup, rng, children)


def mutants(setup: Setup, rng: RandomStreams, x: Array) -> Array:
    """(k, n) the points x, each with all of its variables shifted at random."""
    shortest, longest = MUTATIONS
    deviations = shortest * (longest / shortest) ** rng.uniform("deviations", len(x), 1)
    return steps.shifted(setup, x, deviations * rng.standardized("mutations", *x.shape))


def survivors(compression: Compression, bank: Solutions, new: Solutions) -> tuple[Solutions, Array]:
    """The N of both that cover their front best, and how many on that front have new values.

    The best in each objective come first. Then each is the point that those before it miss by most,
    as IGD+ measures that. Slots that are left go to the other points, which keep the bank diverse.
    A `new` point wins a tie, so that members drift across a plateau.
    """
    pool, (slots, m) = join(new, bank), bank.f.shape
    on_front = pareto.undominated(pool.f, pareto.least_violating(pool.f, pool.penalty))
    scaled = _in_ranges(compression, pool.f, pool.f, on_front)
    ends = jnp.where(on_front[:, None], scaled, jnp.inf).argmin(axis=0)

    def choose(slot: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, claims = now
        end = ends[jnp.minimum(slot, m - 1)]
        row = jnp.where((slot < m) & (claims[end] > -np.inf), end, claims.argmax())
        differences = scaled[row][None] - scaled
        missed_by = jnp.linalg.norm(jnp.maximum(differences, 0), axis=1)
        # Off the front a claim is negative, and the nearer to 0 the farther the point is.
        claim = jnp.where(on_front, missed_by, -1 / (1 + abs(differences).sum(axis=1)))
        claims = jnp.minimum(claims, claim).at[row].set(-np.inf)
        return rows.at[slot].set(row.astype(rows.dtype)), claims

    claims = jnp.where(on_front, np.inf, jnp.where(pool.present, 0, -2)).astype(scaled.dtype)
    rows = control_flow.fori_loop(slots, choose, (indices(slots), claims))[0]
    chosen = take(pool, rows)
    return chosen, count(on_front[rows] & ~chosen.is_among(bank))


def _in_ranges(compression: Compression, f: Array, front: Array, on_front: Array) -> Array:
    """(k, m) f (k, m) on scales that go from 0 to 1 along the rows `on_front` (j,) of `front`."""
    y = compression.of(front)
    ideal = y.min(axis=0, where=on_front[:, None], initial=np.inf)
    scaled = (compression.of(f) - ideal[None]) / pareto.ranges(y, on_front)[None]
    return jnp.clip(jnp.nan_to_num(scaled, nan=FARTHEST), -FARTHEST, FARTHEST)


def _with_laggards_returned(setup: Setup, training: Training, bank: Solutions) -> Training:
    """Each knot that is BEHIND goes to the feasible member that is best for its position."""
    nearest, on_front = setup.curve.nearest, pareto.undominated(bank.f, bank.penalty == 0)

    def costs(f: Array) -> Array:
        """(K, k) for the position of each knot, from f (k, m)."""
        scaled = _in_ranges(training.compression, f, bank.f, on_front)
        return steps.chebyshev(setup.curve.positions[nearest, None], scaled[None])

    of_knots = jnp.diag(costs(training.values[nearest, : setup.model.sizes.objectives]))
    of_bank = jnp.where(on_front[None], costs(bank.f), jnp.inf)
    lags, best = of_knots > of_bank.min(axis=1) + BEHIND, take(bank.x, of_bank.argmin(axis=1))
    return training._replace(
        knots=where(lags, best, training.knots), average=where(lags, best, training.average)
    )
