"""A trained run: take steps, check the averaged curve, and offer it to the bank.

As in any run the first bank is generation 0, of random points and start points.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mocsa_jax.config import Config, Stop, may_resize, uses_optax
from mocsa_jax.csa.fitness import non_dominated
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.local.repair import repaired_alone
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.start_points import holds_start_point
from mocsa_jax.solvers.curve import anchor, audit, contest, evolution, steps
from mocsa_jax.solvers.curve.curve import (
    Checked,
    Setup,
    Training,
    blank_training,
    standard_errors,
)
from mocsa_jax.solvers.curve.steps import LEAST_WEIGHT, on_curve, train
from mocsa_jax.solvers.protocol import Forecast, Progress, Solver, relative_gain
from mocsa_jax.solvers.scaled_space import ScaledSpace, next_normalization, normalization_of
from mocsa_jax.state import records
from mocsa_jax.state.solutions import Solutions, scored, typical_sizes
from mocsa_jax.state.state import Info, State, blank_state, report
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import (
    AnyArray,
    PyTree,
    array_module,
    count,
    materialized,
    select,
    take,
    where,
    working_dtype,
)
from mocsa_jax.tools.compression import Compression, Survey, with_logarithms
from mocsa_jax.tools.randomness import RandomStreams

DOUBT = 2.0  # Standard errors by which a member's mean may pass a limit, as chance makes it do.

# Of a generation, in `minimizer_steps`. Checking the curve then adds about a tenth to its time, or
# under noise, where budgets are usual, a sixth to its evaluations.
TRAINING_STEPS = 5
NOISY_STEPS = 10
BUDGET_PER_STEP = 200  # A small budget gets about twenty generations, in which the units settle.
FEWEST_STEPS = 12  # Two visits to each member.

# A trained front creeps forward whole, so all of its IGD+ is gained anew at each check, however
# little that is. Its gain is therefore a share of at least this.
LEAST_BASE_OF_GAINS = 0.1
TOLERANCE = 0.01  # So a thousandth of the front's range, in the 30 generations of a check.


class Schedule(NamedTuple):
    """Of one seed, or with a first axis of all.

    Attributes:
        is_estimated, faults: (r,) as in `Training`.
        anchor_weights: (m,) as in `Anchor`; all 0 while there is none.
    """

    is_estimated: PyTree
    faults: PyTree
    anchor_weights: PyTree

    @property
    def is_guided(self) -> PyTree:
        """Some estimated value has a misleading gradient, which is still taken."""
        return audit.misleads(self.is_estimated, self.faults).any(axis=-1)

    @property
    def has_anchor(self) -> PyTree:
        return self.anchor_weights.any(axis=-1)


@dataclasses.dataclass(frozen=True)
class TrainedCurve(Solver):
    """The search that trains one curve, by so many gradient `steps` in each generation.

    Attributes:
        challengers: new ones in each generation, if another search stands by.
        may_evolve, may_anchor: its programs hold the evolution strategies, and the steps of the
            anchor. Most runs need neither, and so need not wait for those to compile.
    """

    steps: int = 1
    _: dataclasses.KW_ONLY
    challengers: int = 0
    may_evolve: bool = True
    may_anchor: bool = True

    name: ClassVar[str] = "training"
    averages_noise: ClassVar[bool] = False
    usual_tolerance: ClassVar[float | None] = TOLERANCE

    @classmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> Self | None:
        """None if the user's settings ask for another search, or the budget is too small."""
        if not (model.trainable and may_resize(config) and _takes_plain_steps(config)):
            return None
        if config.capacity < model.sizes.objectives:  # Each end needs a member.
            return None
        budget = stop.evaluations
        step_count = (NOISY_STEPS if model.noisy else TRAINING_STEPS) * config.minimizer_steps
        if budget is not None:
            step_count = min(step_count, max(budget // BUDGET_PER_STEP, FEWEST_STEPS))
        # Its only trials are the members of its curve, and it keeps no reserve.
        config = dataclasses.replace(
            config, parents=config.capacity, crossovers=0, mutations=1, reserve_size=1
        )
        solver = cls(model, config, step_count)
        at_first, challenged = solver.schedule(solver.start()), solver.challenged(budget)
        least = sum(challenged._planned_cost(generation, at_first) for generation in (0, 1))
        return solver if budget is None or least <= budget else None

    def challenged(self, budget: int | None) -> Self:
        """With the challengers that suit it, if any."""
        return dataclasses.replace(self, challengers=contest.challengers_for(self.setup, budget))

    @property
    def setup(self) -> Setup:
        return Setup(self.model, self.config, self.steps, self.challengers)

    def start(self) -> State:
        return blank_state(self.model, self.config, blank_training(self.setup, working_dtype()))

    def for_new_data(self, args: PyTree, state: State) -> tuple[State, Array | int]:
        """The curve trains on. Under noise it replaces the whole bank in each generation anyway."""
        return (state, 0) if self.model.noisy else super().for_new_data(args, state)

    def most_evaluations(self, generation: int) -> int:
        r = self.model.sizes.total
        choices = np.arange(r) < np.array([[0], [1], [r]])  # None, one or all are estimated.
        fault = audit.Fault.MISLEADING if self.setup.has_audits else audit.Fault.NONE
        anchor_weights = np.full((len(choices), 1), self.setup.may_have_anchor)
        dearest = Schedule(choices, np.full(choices.shape, fault), anchor_weights)
        return int(self._planned_cost(generation, dearest).max())

    def _planned_cost(self, generation: int, schedule: Schedule) -> np.ndarray:
        """(...,) the evaluations of a generation, once generation 0 has made a bank."""
        return self._cost(np.array(generation), np.array(generation > 0), schedule)[..., 0]

    def _cost(self, generation: AnyArray, has_steps: AnyArray, schedule: Schedule) -> AnyArray:
        """(..., 2) the `Cost` of a generation that begins with this `schedule`."""
        setup, is_estimated = self.setup, schedule.is_estimated
        xp = array_module(is_estimated)

        def times(condition: AnyArray, cost: Cost) -> AnyArray:
            return xp.where(condition[..., None], cost.as_array(), 0)

        evolves = is_estimated.any(axis=-1)
        is_mixed = evolves & ~is_estimated.all(axis=-1)
        return (
            times(xp.ones_like(evolves), setup.cost_of_check)
            + times(has_steps & ~evolves, steps.cost(setup))
            + times(has_steps & evolves, evolution.cost(setup))
            + times(has_steps & is_mixed, evolution.cost_of_true_gradients(setup))
            + times(has_steps & schedule.is_guided, evolution.cost_of_true_gradients(setup))
            + times(xp.asarray(schedule.has_anchor) & ~evolves, anchor.cost(setup))
            + times(xp.asarray(audit.is_due(generation) & setup.has_audits), audit.COST)
        )

    def schedule(self, state: State) -> Schedule:
        own = state.own
        unset = np.zeros((*own.steps.shape, self.model.sizes.objectives), own.knots.dtype)
        anchor_weights = unset if own.anchor is None else own.anchor.weights
        return Schedule(own.is_estimated, own.faults, anchor_weights)

    def steady_generations(self, schedules: Schedule, generation: int) -> int:
        is_early = self.setup.has_audits and generation + 1 < audit.FIRST_AUDITS
        return 1 if is_early else super().steady_generations(schedules, generation)

    def sufficient(self, schedules: Schedule) -> Self:
        may_evolve = bool(schedules.is_estimated.any())
        may_anchor = bool(schedules.has_anchor.any())
        return dataclasses.replace(self, may_evolve=may_evolve, may_anchor=may_anchor)

    def forecast(self, schedules: Schedule, generation: int, start_points: int) -> Forecast:
        has_local_phase = generation > 0 or self.setup.has_audits
        return Forecast(self._planned_cost(generation, schedules), has_local_phase)

    @property
    def has_local_phase(self) -> bool:
        return True

    @property
    def _compiles_evolution(self) -> bool:
        return self.may_evolve and self.model.space.is_network

    def local_phase(self, args: PyTree, state: State) -> State:
        """Each if it is due: an audit, the curve's steps of either kind, and the anchor's."""
        setup, rng = self.setup, RandomStreams.of(state.key, state.generation + 1)
        if setup.has_audits:
            state = _audited_if_due(setup, args, rng, state)
        has_curve, evolves = ~state.starting, state.own.is_estimated.any()
        if self.model.differentiable:
            descend, before = functools.partial(train, setup, args, rng), (state.own, state.records)
            training, best_seen = control_flow.run_if(has_curve & ~evolves, descend, before)
            state = state._replace(own=training, records=best_seen)
        if self._compiles_evolution:
            evolve = functools.partial(evolution.evolve, setup, args, rng)
            state = control_flow.run_if(has_curve & evolves, evolve, state)
        if self.may_anchor and setup.may_have_anchor:
            is_due = state.own.anchor.is_set & ~evolves
            train_anchor = functools.partial(anchor.trained, setup, args, rng)
            trained = control_flow.run_if(is_due, train_anchor, state.own.anchor)
            state = state._replace(own=state.own._replace(anchor=trained))
        return state

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """Start points take the places of members."""
        model, config, setup, starting = self.model, self.config, self.setup, state.starting
        state = state._replace(generation=state.generation + 1)
        rng = RandomStreams.of(state.key, state.generation)
        training, schedule = state.own, self.schedule(state)
        evolves = ~starting & schedule.is_estimated.any()

        x = _candidates(setup, args, state, training, rng)
        is_given = holds_start_point(given, config.trials)
        if given is not None:
            x = where(is_given, given, x)
        rivals = contest.entrants(setup, training, x, rng)
        checked = check(setup, args, x, _live_points(setup, starting, training, x), rivals, rng)

        scales = select(starting, typical_sizes(model, checked.members), state.scales)
        is_on_curve = ~starting & ~is_given
        values = where(is_on_curve, _best_known(setup, training, checked.members), checked.members)
        offered = scored(model, config, x, values, scales)
        training = select(
            starting,
            first_training(setup, training, offered, is_given, checked, rng),
            reviewed(setup, training, checked, state.bank.members),
        )
        training = training._replace(errors=standard_errors(setup, training))
        if model.space.is_network:
            training = _with_choice_of_steps(setup, training)
        if training.contest is not None:
            found = contest.findings(setup, training, offered, values, checked, rivals)
            # What a curve has lost by a gradient that has just failed is no case against it.
            is_judged = ~starting & ~evolves & ~training.is_estimated.any()
            training = training._replace(
                contest=contest.recorded(training.contest, found, is_judged)
            )
        if training.anchor is not None:
            if self.may_anchor:
                offered = anchor.offered_with(setup, training.anchor, offered)
            training = training._replace(
                anchor=anchor.set_if_due(setup, training, state.generation, offered)
            )

        survey = select(starting, Survey.of(offered.f), state.survey)
        members, accepted = self._next_members(state, offered, evolves)
        state = _with_members(setup, state._replace(scales=scales, survey=survey), members)
        state = state._replace(
            own=training._replace(compression=state.normalization.compression),
            records=records.updated(state.records, offered, state.normalization),
        )
        cost = self._cost(state.generation, ~starting, schedule)
        return state, report(model, config, state, jnp.zeros((), x.dtype), accepted, cost)

    def _next_members(
        self, state: State, offered: Solutions, evolves: Array
    ) -> tuple[Solutions, Array]:
        """As `_taken_by_bank`, but while a run without noise `evolves`, the best of all survive."""
        taken = _taken_by_bank(self.setup, state, offered)
        if self.model.noisy or not self._compiles_evolution:
            return taken
        compression, old = state.normalization.compression, state.bank.members
        return control_flow.run_if(
            evolves, lambda _: evolution.survivors(compression, old, offered), taken
        )

    def gain(self, progress: Progress[AnyArray], schedule: Schedule) -> AnyArray:
        """A curve that the bank refuses is still on its way, however little it has gained."""
        xp = array_module(progress.bank)
        gain = relative_gain(progress, self.model.logarithmic, LEAST_BASE_OF_GAINS)
        gain = xp.where(schedule.has_anchor, xp.maximum(gain, anchor.gain(progress)), gain)
        return xp.where(progress.accepted > 0, gain, np.inf)

    def standard_errors(self, state: State) -> np.ndarray:
        return np.asarray(state.own.errors[: self.model.sizes.objectives])

    def warning(self, args: PyTree, states: State) -> str | None:
        """One for all seeds, which names the gradients that any could not use."""
        faults, knots = np.asarray(states.own.faults), np.asarray(states.own.knots)
        seed = (faults == audit.Fault.NOT_FINITE).any(axis=1).argmax()
        return audit.warning(self.model, args, faults.max(axis=0), knots[seed].mean(axis=0))


def _takes_plain_steps(config: Config) -> bool:
    """Whether the minimizer is ours, or an optimizer that needs no line search and no loss."""
    if not uses_optax(config):
        return config.minimizer == Config.minimizer
    optimizer, x = cast(optax.GradientTransformation, config.minimizer), np.zeros(2, np.float32)
    try:
        jax.eval_shape(lambda: optimizer.update(x, optimizer.init(x), x))
    except (TypeError, ValueError):
        return False
    return True


def _audited_if_due(setup: Setup, args: PyTree, rng: RandomStreams, state: State) -> State:
    """Before there is a curve, the audit is at the variables' own start."""
    at_start = _jittered(setup, _knots_at_start(setup), rng)
    knots = select(state.starting, at_start, state.own.knots)
    evidence = control_flow.run_if(
        audit.is_due(state.generation + 1),
        functools.partial(audit.audited, setup, args, rng, knots),
        state.own.evidence,
    )
    return state._replace(own=state.own._replace(evidence=evidence))


def _candidates(
    setup: Setup, args: PyTree, state: State, training: Training, rng: RandomStreams
) -> Array:
    """(N, n) random points for the first bank, and later the averaged curve."""
    fresh = setup.model.space.moves.random_points(setup.config.capacity, rng)
    return select(state.starting, fresh, _averaged_curve(setup, args, state, training, rng))


def _live_points(setup: Setup, starting: Array, training: Training, x: Array) -> Array:
    """(K, n) the member at each knot, not averaged. With no curve yet, its row of x (N, n)."""
    curve = setup.curve
    live = on_curve(setup, curve.basis[curve.nearest], training.knots)
    return select(starting, x[curve.nearest], live)


def _averaged_curve(
    setup: Setup, args: PyTree, state: State, training: Training, rng: RandomStreams
) -> Array:
    """(N, n). Its knots are first brought onto the equalities, which are linear."""
    model, knots = setup.model, training.average
    if model.sizes.equalities:
        keyed = model.keyed(args, rng.bits("repair", 2))
        problem = LocalProblem(model, keyed, setup.config.equality_tolerance, state.scales)
        values = model.evaluate(knots, keyed)
        knots, _ = model.map_points(functools.partial(repaired_alone, problem), knots, values)
    return on_curve(setup, setup.curve.basis, knots)


def _best_known(setup: Setup, training: Training, drawn: Array) -> Array:
    """(N, r) the members' values just `drawn`, but the running means of the noisy ones."""
    doubt = jnp.where(setup.model.is_objective, 0, DOUBT * training.errors)
    is_noisy = (training.noise > 0)[None] & jnp.isfinite(drawn)
    return jnp.where(is_noisy, training.values - doubt[None], drawn)


def _taken_by_bank(setup: Setup, state: State, offered: Solutions) -> tuple[Solutions, Array]:
    """The bank's next members, and how many of them are `offered` points.

    A point yields to the nearest member that dominates it, unless that may only have been lucky.
    """
    model, old = setup.model, state.bank.members
    members = where(offered.present, offered, old)
    if model.noisy:  # On a plateau only the values change.
        return members, count((members.x != old.x).any(axis=1))
    objectives = ScaledSpace(state.normalization, setup.config, model.logarithmic)
    slots, yields = objectives.nearest_dominating(*map(objectives.locate, (old, members)))
    return where(yields, take(old, slots), members), count(offered.present & ~yields)


def _with_members(setup: Setup, state: State, members: Solutions) -> State:
    model, config = setup.model, setup.config
    normalization = next_normalization(model, config, state, members, members.present)
    on_front = non_dominated(ScaledSpace(normalization, config, model.logarithmic).locate(members))
    bank = state.bank._replace(members=members, non_dominated=on_front)
    return state._replace(bank=bank, normalization=normalization)


def _with_choice_of_steps(setup: Setup, before: Training) -> Training:
    """After the audits so far. With another choice the steps begin anew, at their full length.

    Adam must forget the earlier gradients, which may have been huge. And knots do not cool under
    evolution strategies: on a rugged landscape they always seem too hot.
    """
    after = audit.with_verdicts(setup, before)
    has_changed = (after.is_estimated != before.is_estimated).any()
    has_changed = materialized(has_changed | (after.is_rough != before.is_rough))
    return after._replace(
        optimizer=select(has_changed, _new_optimizer(setup, after.knots), after.optimizer),
        steps=jnp.where(has_changed, 0, after.steps),
        heat=jnp.where(after.is_estimated.any(), 1, after.heat),
    )


def _new_optimizer(setup: Setup, knots: Array) -> optax.OptState:
    return jax.vmap(setup.optimizer().init)(knots * setup.inverse_scales[None])


# --- Evaluating the averaged curve once a generation, and what the training learns from that.

TOO_HOT = 0.03  # In ranges. A knot that is so much worse than its average takes too long steps.
COOLING = 0.7  # Of its steps in one generation: a tenth is left after seven.
WARMING = 1.1  # Slower, so that a knot is seldom too hot.
LEAST_HEAT = 1e-6  # Shorter steps would be lost in float32.
NOISE_RATE = 0.2  # The share of each generation's few draws in the variance of one.


def check(
    setup: Setup, args: PyTree, x: Array, live: Array, rivals: Array, rng: RandomStreams
) -> Checked:
    """Evaluate x (N, n), `live` (K, n) and `rivals` together, so the functions compile once."""
    x, live = materialized((x, live))
    model, retried = setup.model, rivals[len(rivals) - setup.retried :]
    if not model.noisy:
        values = model.evaluate(jnp.vstack([x, live, rivals]), args)
        of_x, of_live, of_rivals = jnp.split(values, [len(x), len(x) + len(live)])
        return Checked(of_x, of_live, of_rivals, of_live, of_rivals[:0])

    parts = [x, live, rivals, live, retried]
    ends = np.cumsum([len(part) for part in parts])
    common = jnp.broadcast_to(rng.bits("check", 1, 2), (ends[2], 2))
    second = jnp.broadcast_to(rng.bits("second check", 1, 2), (len(retried), 2))
    keys = jnp.vstack([common, rng.bits("check again", len(live), 2), second])
    return Checked(*jnp.split(model.draw_at(jnp.vstack(parts), args, keys), ends[:-1]))


def reviewed(setup: Setup, training: Training, checked: Checked, bank: Solutions) -> Training:
    """With new heats, units and noise. A knot whose values are not finite returns to the bank."""
    nearest = jnp.asarray(setup.curve.nearest)
    weigh = functools.partial(steps.weights, setup, training)
    weights = jax.vmap(weigh)(nearest, training.values[nearest])
    excess = (weights * (checked.live - checked.members[nearest])).sum(axis=1)
    has_failed = ~jnp.isfinite(checked.live).all(axis=1)
    heat = training.heat * jnp.where((excess > TOO_HOT) | has_failed, COOLING, WARMING)

    last_good = take(bank, nearest)
    returns = has_failed & last_good.present
    duals, units_of_constraints = steps.duals_after_generation(setup, training)
    variance = training.noise**2
    variance += NOISE_RATE * (checked.variance(training.first_units) - variance)
    return training._replace(
        knots=where(returns, last_good.x, training.knots),
        average=where(returns, last_good.x, training.average),
        heat=jnp.clip(heat, LEAST_HEAT, 1),
        duals=duals,
        units=jnp.concatenate([steps.next_ranges(setup, training), units_of_constraints]),
        noise=jnp.sqrt(variance),
    )


# --- Where a curve begins: at the best points of the first bank.

# In scales. A start is often a special point: zeros are a saddle of a product, and a norm has no
# gradient there. Adam leaves such a point from any distance.
JITTER = 1e-4


def first_training(
    setup: Setup,
    blank: Training,
    first: Solutions,
    is_given: Array,
    checked: Checked,
    rng: RandomStreams,
) -> Training:
    """From the `first` bank, of which the rows `is_given` (N,) are start points."""
    rows = _best_for_each_knot(setup, first, is_given)
    knots, values = take((first.x, checked.members), rows)
    # The first audit was at the variables' own start, and says nothing of other start points.
    is_at_start = materialized(knots == _knots_at_start(setup)).all()
    evidence = jax.tree.map(lambda array: jnp.where(is_at_start, array, 0), blank.evidence)
    knots = _jittered(setup, knots, rng)
    units = _deviations(checked.members)
    return blank._replace(
        knots=knots,
        average=knots,
        optimizer=_new_optimizer(setup, knots),
        values=setup.curve.basis @ values,
        duals=blank.duals._replace(levels=values[:, setup.model.sizes.objectives :]),
        units=units,
        first_units=units,
        noise=jnp.sqrt(checked.variance(units)),
        evidence=evidence,
    )


def _knots_at_start(setup: Setup) -> Array:
    """(K, n) all at the variables' own start."""
    centre = setup.model.space.centre.astype(working_dtype())
    return jnp.broadcast_to(centre, (len(setup.curve.nearest), len(centre)))


def _jittered(setup: Setup, x: Array, rng: RandomStreams) -> Array:
    return steps.shifted(setup, x, JITTER * rng.standardized("jitter", *x.shape))


def _best_for_each_knot(setup: Setup, first: Solutions, is_given: Array) -> Array:
    """(K,) rows. A random point is taken only if no start point has finite values."""
    has_start_point = (is_given & first.present).any()
    first = first.only(is_given | ~has_start_point)
    logarithmic = setup.model.logarithmic
    scales = with_logarithms(
        Compression.none(len(logarithmic)), first.f, first.present, logarithmic
    )
    scaled = normalization_of(first, first.present, scales, logarithmic).scaled(first.f)
    shares = setup.curve.positions[setup.curve.nearest] + LEAST_WEIGHT
    shortfalls = (shares[:, None] * scaled[None]).max(axis=2)
    violates_least = first.penalty == first.penalty.min()
    return jnp.where(violates_least[None], shortfalls, jnp.inf).argmin(axis=1)


def _deviations(values: Array) -> Array:
    """(r,) the mean deviations of the finite values (k, r); 1 where there is none."""
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    deviations = jnp.nanmean(abs(finite - jnp.nanmean(finite, axis=0, keepdims=True)), axis=0)
    return jnp.where(deviations > 0, deviations, 1)
