"""Scouts: searches that each keep one scalarization and their own best point for a long time.

The bank forgets whatever is dominated, and with it every basin that is slow to pay. A scout goes on
as long as it improves. In a *local phase*, between two generations, each makes a *run* of the
minimizer, or several.

In every generation its best point also joins the trials, and is *perturbed* in one coordinate, in
search of a lower basin. A perturbation that is long enough for that is a *leap*. At first the
scouts lie in unrelated basins, each right in some of its variables. So most of the early
perturbations are uniform crossovers between scouts.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config, crossover_trials
from mocsa_jax.local import LocalSearch
from mocsa_jax.local.minimizer import LocalProblem, Minimizer, Scalarization
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.space import Space
from mocsa_jax.state import records
from mocsa_jax.state.records import Records
from mocsa_jax.state.solutions import Solutions, empty_slots, scored
from mocsa_jax.tools.arrays import (
    AnyArray,
    PyTree,
    filled,
    greatest,
    indices,
    join,
    row_of_least,
    take,
    take_entries,
    where,
    working_dtype,
)
from mocsa_jax.tools.compression import Compression
from mocsa_jax.tools.randomness import RandomStreams, integer_below

MOST_SCOUTS = 32  # With these, a local phase makes about as many evaluations as a generation.
TRIALS_PER_SCOUT = 8  # At least, so that the scouts shrink with a small generation.
PERTURBED_SHARE = 1 / 3  # Of the trials. The rest stay the bank's own.
INTERPOLATED = 20  # Offspring in a generation, at most. More would halve gaps that are even.
OPENING = 30  # The usual `Tactics.opening`.

# In multiples of `minimizer_steps`. Few scouts can afford more steps than every trial can.
SCOUT_STEPS = 4
CLIMBING_STEPS = 2
# Where `runs_grow`, a run is longer by one part of its full length after each generation.
PARTS_OF_A_RUN = 16  # So by default a part is one step.
FIRST_PARTS = 3  # The fewest steps that bring the scouts near the front of a smooth function.
# A step of a climb evaluates two groups of MOVES_PER_GROUP moves for each of its pairs.
MOVES_PER_GROUP = 4
TRIALS_PER_SCOUT_FOR_MOST_PAIRS = 16  # With fewer, evaluations are taken to be dear: one pair.

SHORTEST_LEAP = 0.01  # Of a variable's range. A shorter move is a step within one basin.
LEAP_SCALES = 2  # A new leap is up to the range times exp(-LEAP_SCALES * u), for a uniform u.
REPEATED_LEAPS = 0.4  # Basins are often evenly spaced, so a leap that paid may pay again.
# A repeated leap differs by up to REPEAT_JITTER, in case that was not quite the spacing, but
# mostly by far less: by the power JITTER_EXPONENT of a uniform number.
REPEAT_JITTER = 0.05
JITTER_EXPONENT = 5
# Leaps are said to pay once the scouts have taken up more than this many each, on average, in their
# present missions. Early in a descent they take up a few even if the variables are coupled.
MANY_LEAPS = 8

CROSSING_GENERATIONS = 20  # By then the scouts have mixed, and more would make them all alike.
CROSSING_SHARE = 0.8  # Of the perturbations. Leaps must still find the values that no scout has.
CROSSED_VARIABLES = 0.3  # Enough to gain in several at once, and few enough to tell which.

SCOUTS_PER_PUSHER = 6  # Few, since most constraints hide nothing; but one among a frugal eight.

WEIGHT_OF_AN_END = 0.99  # A scalarization with more of its weight on one objective aims at an end.
LARGEST_COST = 1e18  # Costs are clipped to it, so that a feasible point beats an empty slot.


class Tactics(NamedTuple):
    """How a search weighs one sure front soon against the best front in the end.

    Attributes:
        opening: the first generations, in which a run is after any full front, not yet the best.
        starts_from_best: the first local phase starts from the best random points, not from all.
        starts_near_mean: it draws those towards the bank's mean, which has less of their noise.
        runs_grow: the first runs are short, so that the scouts soon aim by a true front.
        first_weights_exponent: of its even weights. The objectives' units come from random points
            and can be off tenfold, so a few scouts need wider ratios to land on both sides.
        explores_from: the generation from which scouts also start far from the front.
        keeps_ends: some scouts stay at the ends of the front, even once they have reached them.
        turns_early: a scout takes a new mission once the minimizer expects little of the old.
        backs_off: local phases are skipped after one that brought the bank nothing.
        rounds_for_dead_ends: those of hopping that a run is granted before any hop has paid.
        most_pairs: of moves, that a step of a climb evaluates.
        interpolates: some offspring are made across the widest gaps, and scouts for gaps start
            there. A whole generation has many such by crossover.
        enough_to_cross: as in `Survival`. No hole in an even stretch is as wide as its spacing, so
            at 1 the pieces of a broken front keep spacings that differ by a fifth. Below 1,
            evaluations are spent on the holes that such moves leave.
    """

    opening: int
    starts_from_best: bool
    starts_near_mean: bool
    runs_grow: bool
    first_weights_exponent: int
    explores_from: int
    keeps_ends: bool
    turns_early: bool
    backs_off: bool
    rounds_for_dead_ends: int
    most_pairs: int
    interpolates: bool
    enough_to_cross: float

    def interpolated_in(self, space: Space) -> int:
        """The offspring of a generation that are interpolated."""
        return INTERPOLATED if self.interpolates and not space.has_combinatorial else 0


THOROUGH = Tactics(
    opening=OPENING,
    starts_from_best=False,
    starts_near_mean=False,
    runs_grow=False,
    first_weights_exponent=1,
    explores_from=0,
    keeps_ends=True,
    turns_early=False,
    backs_off=True,
    rounds_for_dead_ends=1,
    most_pairs=3,
    interpolates=False,
    enough_to_cross=0.9,
)
FRUGAL = Tactics(
    opening=OPENING,
    starts_from_best=True,
    starts_near_mean=False,
    runs_grow=False,
    first_weights_exponent=2,
    explores_from=OPENING,
    keeps_ends=False,
    turns_early=True,
    backs_off=False,
    rounds_for_dead_ends=1,
    most_pairs=1,
    interpolates=True,
    enough_to_cross=1,
)
# For a run whose cost is its calls of the functions, and not their points.
WIDE = THOROUGH._replace(
    opening=10,  # With a local phase in each, they make about the steps of the usual thirty.
    starts_from_best=True,
    starts_near_mean=True,
    runs_grow=True,
    first_weights_exponent=2,
    rounds_for_dead_ends=4,  # Its first front is so good that a hop must search longer to beat it.
    interpolates=True,
)


class Action(enum.IntEnum):
    """What a scout does in its next run. Checkpoints hold these numbers."""

    NEW_MISSION = 0
    RESTART = 1  # The same scalarization from its best point, with a fresh minimizer.
    CONTINUE = 2


class Scouts(NamedTuple):
    """S searches.

    Attributes:
        best: its best point; an empty slot at the start point until that is evaluated.
        memory: the minimizer's, or None.
        to_beat: (S, 2) the penalty and the cost at the last review that found it improved.
        last_leap: (S,) the last long perturbation that paid, as a share of a range; or 0.
        paid_perturbations: (S,) how many such it has taken up on this mission.
        idle_runs: (S,) its runs since it last improved.
        is_on_hop: (S,) it is on its first descent from a basin hop.
        next_action: (S,) the value of an `Action`.
        polished: (N, m) the objectives of each slot of the bank when a scout last polished it.
        backoff_left, last_backoff: the local phases that all still skip, and how many they
            skipped the last time.
        uncounted_cost: (2,) the `Cost` of the last local phase, until a generation has reported it.
    """

    best: Solutions
    scalarization: Scalarization
    memory: PyTree
    to_beat: Array
    last_leap: Array
    paid_perturbations: Array
    idle_runs: Array
    is_on_hop: Array
    next_action: Array
    polished: Array
    backoff_left: Array
    last_backoff: Array
    uncounted_cost: Array

    @property
    def has_plain_sum(self) -> Array:
        """(S,) its cost is a weighted sum alone: it explores, or aims at an end of the front."""
        return self.scalarization.stiffness == 0

    @property
    def aims_at_end(self) -> Array:
        """(S,) its scalarization is nearly one objective alone."""
        return self.scalarization.weights.max(axis=1) > WEIGHT_OF_AN_END

    @property
    def leaps_pay(self) -> Array:
        """Whether they find lower basins one variable at a time, which costs far less than hops."""
        return self.paid_perturbations.sum() > MANY_LEAPS * len(self.paid_perturbations)


def costs(scalarization: Scalarization, found: Solutions) -> Array:
    """(k, S) each scout's costs of the solutions (k, S) or (k, 1); infinite in an empty slot."""
    scouts, m = scalarization.weights.shape

    def for_all(array: Array) -> Array:  # A `vmap` would take longer to trace.
        return jnp.broadcast_to(array, (len(found.scores), scouts, m))

    terms = jax.tree.map(lambda term: for_all(term.reshape(scouts, -1)), scalarization)
    cost = terms.cost(for_all(found.f))
    return jnp.where(found.present, cost, jnp.inf)


def may_have_bands(model: Model) -> bool:
    """A limit on an objective hides nothing, and under equalities all is infeasible anyway."""
    return model.stated_sizes.inequalities > 0 and not model.stated_sizes.equalities


def penalties(scalarization: Scalarization, found: Solutions) -> Array:
    """(k, S) those of k solutions for each scout. A relaxed one takes any solution for feasible."""
    if scalarization.is_relaxed is None:
        return found.penalty
    return jnp.where(scalarization.is_relaxed[None] & found.present, 0, found.penalty)


def best_rows(scalarization: Scalarization, found: Solutions) -> Array:
    """(S,) the row of each scout's best in `found` (k, S), and of equals the first.

    That is the cheapest feasible one, or else the least violating.
    """
    cost = jnp.clip(costs(scalarization, found), -LARGEST_COST, LARGEST_COST)
    feasible = penalties(scalarization, found) == 0
    order = jnp.where(feasible.any(axis=0)[None], jnp.where(feasible, cost, jnp.inf), found.penalty)
    return row_of_least(order)


def adopt(scouts: Scouts, found: Solutions) -> Scouts:
    """Each scout keeps the best of its own point and its k in `found` (k, S)."""
    scores = jnp.concatenate([scouts.best.scores[None], found.scores])
    row = best_rows(scouts.scalarization, Solutions(x=scores[..., :0], scores=scores))
    chosen = take_entries(found, jnp.maximum(row - 1, 0), indices(len(row)))
    return scouts._replace(best=where(row > 0, chosen, scouts.best))


def new_to_the_bank(scouts: Scouts, bank: Solutions) -> Solutions:
    """The scouts' best points, but for those that the bank holds already."""
    return scouts.best.only(~scouts.best.is_among(bank))


class Perturbations(NamedTuple):
    """Points x (k, n) to mutate, by `leaps` (k,) of a range, or as usual where that is 0.

    Those that are crossed (k,) with another scout are trials as they stand.
    """

    x: Array
    leaps: Array
    is_crossed: Array


@dataclasses.dataclass(frozen=True)
class Scouting:
    """What `count` scouts do on a problem, and what that costs. It is known before the run."""

    model: Model
    config: Config
    minimizer: Minimizer | None
    count: int
    tactics: Tactics

    @property
    def can_search(self) -> bool:
        """Whether they have any way to improve."""
        return self.minimizer is not None or self.climbs or self.perturbations > 0

    @property
    def search(self) -> LocalSearch | None:
        """Their run of the minimizer, at its full length."""
        if self.minimizer is None:
            return None
        steps = SCOUT_STEPS * self.config.minimizer_steps
        return LocalSearch(self.model, self.minimizer, self.count, steps)

    def search_after(self, generation: AnyArray) -> LocalSearch | None:
        """Their run in the local phase after this generation."""
        if self.search is None or not self.tactics.runs_grow:
            return self.search
        parts = (FIRST_PARTS + generation).clip(FIRST_PARTS, PARTS_OF_A_RUN)
        steps = (self.search.steps * parts + PARTS_OF_A_RUN - 1) // PARTS_OF_A_RUN
        return dataclasses.replace(self.search, steps=steps)

    @property
    def backs_off(self) -> bool:
        """Only a quick minimizer gains so much in one local phase that a fruitless one tells."""
        is_quick = self.minimizer is not None and self.minimizer.converges_quickly
        return self.tactics.backs_off and is_quick and not self.climbs

    @property
    def pushers(self) -> np.ndarray:
        """(S,) the scouts that first ignore the constraints when they explore."""
        may_push = may_have_bands(self.model) and self.minimizer is not None
        return may_push & (np.arange(self.count) % SCOUTS_PER_PUSHER == SCOUTS_PER_PUSHER - 1)

    @property
    def climbs(self) -> bool:
        """Whether they search the discrete variables. Integers beside reals are only perturbed."""
        space = self.model.space
        return self.config.minimizer is not None and (space.all_discrete or space.has_combinatorial)

    @property
    def climbing_steps(self) -> int:
        """The steps of each scout in one climb."""
        return CLIMBING_STEPS * self.config.minimizer_steps

    @property
    def climbing_pairs(self) -> int:
        """The pairs of moves that a scout evaluates in one step of a climb."""
        affordable = self.config.trials >= TRIALS_PER_SCOUT_FOR_MOST_PAIRS * self.count
        return self.tactics.most_pairs if affordable else 1

    @property
    def climbing_moves(self) -> int:
        """The single moves that a scout evaluates in one step of a climb."""
        return 2 * MOVES_PER_GROUP * self.climbing_pairs

    @property
    def cost(self) -> Cost:
        """That of one run of the full length."""
        return self._cost_with(self.search)

    def cost_after(self, generation: AnyArray) -> Cost:
        """That of one run in the local phase after this generation."""
        return self._cost_with(self.search_after(generation))

    def _cost_with(self, search: LocalSearch | None) -> Cost:
        evaluations, gradients = Cost(0, 0) if search is None else search.cost
        if self.climbs:
            each_step = self.climbing_moves + self.climbing_pairs
            evaluations += self.count * (1 + self.climbing_steps * each_step)
        return Cost(evaluations, gradients)

    @property
    def perturbations(self) -> int:
        """The trials that each scout makes in a generation."""
        # A move of one variable breaks the equalities, and a scout has no parent to repair it by.
        needs_repair = self.minimizer is not None and self.model.sizes.equalities
        if needs_repair or (self.climbs and self.model.space.all_discrete):
            return 0
        most = min(int(PERTURBED_SHARE * self.config.trials), crossover_trials(self.config))
        return most // self.count

    @property
    def perturbed_trials(self) -> slice:
        """They take the places of the last crossovers."""
        end = crossover_trials(self.config)
        return slice(end - self.perturbations * self.count, end)

    def start(self) -> Scouts:
        """Scouts that wait for a mission."""
        size, m = self.count, self.model.sizes.objectives
        ones, memory = filled((size, m), 1), _shapes_of_memory(self, working_dtype())
        is_relaxed = filled(size, False, bool) if self.pushers.any() else None
        return Scouts(
            best=empty_slots(size, self.model),
            scalarization=Scalarization(
                ones, ones, ones, filled(size, 1), Compression.none((size, m)), is_relaxed
            ),
            memory=jax.tree.map(lambda leaf: filled((size, *leaf.shape), 0, leaf.dtype), memory),
            to_beat=filled((size, 2), 0),
            last_leap=filled(size, 0),
            paid_perturbations=filled(size, 0, jnp.int32),
            idle_runs=filled(size, 0, jnp.int32),
            is_on_hop=filled(size, False, bool),
            next_action=filled(size, Action.NEW_MISSION.value, jnp.int32),
            polished=filled((self.config.capacity, m), np.inf),
            backoff_left=filled((), 0, jnp.int32),
            last_backoff=filled((), 0, jnp.int32),
            uncounted_cost=filled(2, 0, jnp.int32),
        )

    def minimize(
        self, problem: LocalProblem, scouts: Scouts, seen: Records, generation: Array
    ) -> tuple[Scouts, Records]:
        """Each goes on with the minimizer, and keeps the better of its old and its new point."""
        search, x = self.search_after(generation), scouts.best.x
        assert search is not None
        unknown = jnp.full((len(x), self.model.sizes.total), jnp.nan, x.dtype)
        memory, best = search.run(
            problem, scouts.scalarization, scouts.memory, x, unknown, seen is not None
        )
        reached, values = best.x, best.values
        if best.extremes is not None:  # Scored in one go, they take fewer kernels.
            passed = [each.reshape(-1, each.shape[2]) for each in best.extremes]
            reached, values = join([reached, values], passed)
        found = scored(self.model, self.config, reached, values, problem.scales)
        seen = records.updated(seen, take(found, slice(len(x), None)))
        return adopt(scouts._replace(memory=memory), take(found, (None, slice(len(x))))), seen

    def perturb(self, scouts: Scouts, generation: Array, rng: RandomStreams) -> Perturbations:
        """Those after `generation`, with the scouts taking turns."""
        total = self.perturbations * self.count
        kind, length, scale = rng.uniform("probes", 3, total)
        leaps = self._leaps(scouts, kind < REPEATED_LEAPS, 2 * length - 1, scale)
        x = jnp.tile(scouts.best.x, (self.perturbations, 1))
        if self.minimizer is None or self.model.space.has_combinatorial:
            return Perturbations(x, leaps, is_crossed=jnp.zeros(total, bool))
        crosses = (kind > 1 - CROSSING_SHARE) & (generation <= CROSSING_GENERATIONS)
        crossed = _uniform_crossover(x, scouts.best.x, rng)
        return Perturbations(where(crosses, crossed, x), leaps, crosses)

    def _leaps(self, scouts: Scouts, repeats: Array, length: Array, scale: Array) -> Array:
        """(k,) from draws of a `length` (k,) between -1 and 1, and a `scale` (k,) up to 1."""
        new: Array | int = 0
        if self.minimizer is not None:  # Short steps are then left to it.
            new = length * jnp.exp(-LEAP_SCALES * scale)
        paid = take(scouts.last_leap, integer_below(scale, self.count))
        jitter = REPEAT_JITTER * (2 * abs(length) - 1) ** JITTER_EXPONENT
        return jnp.where(repeats & (paid > 0), paid * jnp.sign(length) * (1 + jitter), new)

    def after_generation(self, scouts: Scouts, trials: Solutions) -> Scouts:
        """Each takes up its best perturbation among the T trials, and notes how far that leapt."""

        def by_scout(array: Array) -> Array:
            return array[self.perturbed_trials].reshape(self.perturbations, self.count, -1)

        if self.perturbations:
            after = adopt(scouts, jax.tree.map(by_scout, trials))
            moved = abs(after.best.x - scouts.best.x) * self.model.space.inverse_widths()[None]
            leap = greatest(moved.T)
            has_leapt = leap > SHORTEST_LEAP
            scouts = after._replace(
                last_leap=jnp.where(has_leapt, leap, scouts.last_leap),
                paid_perturbations=scouts.paid_perturbations + has_leapt.astype(jnp.int32),
            )
        counted = jnp.zeros_like(scouts.uncounted_cost)
        return scouts._replace(uncounted_cost=counted)


@functools.lru_cache(maxsize=32)  # It traces the minimizer, and every run asks.
def _shapes_of_memory(scouting: Scouting, dtype: np.dtype) -> PyTree:
    if scouting.minimizer is None:
        return None
    model = scouting.model
    problem = LocalProblem(model, None, 0, filled(model.sizes.total, 1))
    start = functools.partial(scouting.minimizer.start, problem)
    return jax.eval_shape(start, np.zeros(model.space.size, dtype), np.zeros((), dtype))


def _uniform_crossover(x: Array, mates: Array, rng: RandomStreams) -> Array:
    """Each row of x (k, n) with some variables, and surely one, from any of `mates` (S, n)."""
    k, n = x.shape
    mate, surely = rng.uniform("lenders", 2, k)
    is_crossed = rng.uniform("borrowed", k, n) < CROSSED_VARIABLES
    is_crossed |= indices(n)[None] == integer_below(surely, n)[:, None]
    return jnp.where(is_crossed, take(mates, integer_below(mate, len(mates))), x)
