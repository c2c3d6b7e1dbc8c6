"""Choosing a run's solver, from the kind of problem, its budget and the work of one evaluation.

Only this module knows which solvers there are. What the user has set is kept, if it fits.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from mocsa_jax.config import SMALLEST_BANK, Config, Stop, as_compiled, is_given, may_resize
from mocsa_jax.model.containers import Json
from mocsa_jax.model.evaluation import Model, SampleAverage
from mocsa_jax.model.noise import FEWEST_REPORT_DRAWS, REPORT_SHARE
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.solvers import widths
from mocsa_jax.solvers.curve.solver import TrainedCurve
from mocsa_jax.solvers.mocsa.adaptive import AdaptiveMocsa
from mocsa_jax.solvers.mocsa.solver import Mocsa, Own
from mocsa_jax.solvers.mocsa.wide import WideMocsa
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.solvers.relay import SAMPLED_POINTS, Legs, Relay, most_blocks
from mocsa_jax.state.state import State
from mocsa_jax.storage.checkpoints import StoredPlan
from mocsa_jax.tools.arrays import working_dtype

# The first that suits a call runs it. The last suits any.
SOLVERS: list[type[Solver]] = [TrainedCurve, WideMocsa, AdaptiveMocsa, Mocsa]

# A solver that `averages_noise` takes the same draws at every point.
FIRST_DRAWS = 64  # What the front falls short by goes as 1 / draws, and the time as the draws.


def plan(
    model: Model, config: Config, stop: Stop, trains: bool = True, usual_width: int = 1
) -> Solver:
    """The solver of a new run. Unless it `trains`, that begins with the usual search.

    `usual_width` stands in for a `Config.width` that the user has left open.
    """
    width = widths.usable(model, config.width or usual_width, stop.evaluations)
    model = dataclasses.replace(model, width=width, widest_call=config.width)
    if model.noisy:
        config = _with_report_in_budget(config, stop.evaluations)
        stop = dataclasses.replace(stop, evaluations=_left_for_search(config, stop.evaluations))
    kinds = (kind for kind in SOLVERS if trains or kind is not TrainedCurve)
    candidates = filter(None, (_planned(kind, model, config, stop) for kind in kinds))
    first, budget = next(candidates), stop.evaluations
    if isinstance(first, TrainedCurve):
        curve = first.challenged(budget)
        if not curve.challengers:
            return first
        search = next(candidates)
        return Relay.joining(model, curve, search, most_blocks(model, search, budget))
    blocks = most_blocks(model, first, budget)
    if isinstance(first, Mocsa) and may_resize(config) and blocks > 1:
        return Relay.joining(model, None, first, blocks)
    return first


def _planned(kind: type[Solver], model: Model, config: Config, stop: Stop) -> Solver | None:
    if not (model.noisy and kind.averages_noise):
        return kind.planned(model, config, stop)
    budget = stop.evaluations
    draws = FIRST_DRAWS if budget is None else min(max(budget // SAMPLED_POINTS, 1), FIRST_DRAWS)
    in_points = dataclasses.replace(stop, evaluations=budget and budget // draws)
    return kind.planned(model.averaged(draws), config, in_points)


def for_ask_and_tell(model: Model, config: Config) -> Mocsa:
    """The solver that keeps a black box's bank. Its driver sizes each generation for the budget."""
    return Mocsa(model, config)


def for_state(model: Model, config: Config, state: State) -> Solver | None:
    """The solver that made a state of `init`; None if no plan for these settings has its shapes.

    The user may go on with another problem than the state began with. So a search keeps its kind
    and its scouts, even if this problem is cheaper, dearer or smoother than that one.
    """
    leaves, tree = jax.tree.flatten(state)
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), working_dtype()) for leaf in leaves)
    return _for_shapes(model, config, tree, types)


@functools.lru_cache(maxsize=32)  # `step` asks at every call.
def _for_shapes(
    model: Model, config: Config, tree: PyTreeDef, types: tuple[jax.ShapeDtypeStruct, ...]
) -> Solver | None:
    like: State = jax.tree.unflatten(tree, types)
    shapes = jax.tree.map(jnp.shape, like)
    fitting = (
        solver
        for solver in _possible_solvers(model, config, like)
        if jax.tree.map(jnp.shape, solver.start()) == shapes
    )
    return next(fitting, None)


def _possible_solvers(model: Model, config: Config, like: State) -> Iterator[Solver]:
    """For this problem, and then for one whose minimizer keeps the other kind of Hessian."""
    yield from _for_any_work(model, config, like)
    other = dataclasses.replace(model, affords_hessian=not model.affords_hessian)
    yield from _for_any_work(other, config, like)


def _for_any_work(model: Model, config: Config, like: State) -> Iterator[Solver]:
    """That of `init` for this problem, and then those for a cheap and for a costly one."""
    yield plan(model, config, Stop())
    own = like.own.search if isinstance(like.own, Legs) else like.own
    for trains, work in itertools.product((True, False), (0, max(model.work, CHEAP_WORK + 1))):
        solver = _with_work(
            plan(dataclasses.replace(model, work=work), config, Stop(), trains), model
        )
        yield _with_scouts_of(own, solver)


def _with_scouts_of(own: object, solver: Solver) -> Solver:
    """With as many as there are in that `State.own`, if the solver lets their number vary."""
    if isinstance(solver, Relay):
        return dataclasses.replace(solver, search=_with_scouts_of(own, solver.search))
    if isinstance(solver, AdaptiveMocsa) and isinstance(own, Own) and own.scouts is not None:
        return dataclasses.replace(solver, scout_count=len(own.scouts.idle_runs))
    return solver


def _with_work(solver: Solver, model: Model) -> Solver:
    """With the true work of the problem, which decides how many points are evaluated at once."""
    true = dataclasses.replace(solver.model, work=model.work * solver.model.draws)
    return dataclasses.replace(solver, model=true)


def rules_of_search(solver: Solver, config: Config, stop: Stop) -> Stop:
    """The user's rules as the solver applies them. `config` is the user's too."""
    model = solver.model
    if model.noisy:  # An average of draws is one evaluation, and the report needs its share.
        budget = _left_for_search(solver.config, stop.evaluations)
        return dataclasses.replace(stop, evaluations=budget and max(budget // model.draws, 1))
    has_length = stop.evaluations or stop.tolerance or is_given(config, "generations")
    return stop if has_length else dataclasses.replace(stop, tolerance=solver.usual_tolerance)


def _with_report_in_budget(config: Config, budget: int | None) -> Config:
    """A small budget cannot pay for the report of a whole noisy bank."""
    if budget is None or is_given(config, "bank_size", "max_bank_size"):
        return config
    affordable = int(REPORT_SHARE * budget / FEWEST_REPORT_DRAWS)
    if affordable >= config.bank_size:
        return config
    return dataclasses.replace(config, bank_size=max(affordable, SMALLEST_BANK))


def _left_for_search(config: Config, budget: int | None) -> int | None:
    """Of a noisy problem's budget, after what its report takes."""
    if budget is None:
        return None
    kept_back = max(int(REPORT_SHARE * budget), FEWEST_REPORT_DRAWS * config.capacity)
    if budget <= kept_back:
        raise ValueError(
            f"evaluations must be above {kept_back} for a noisy problem with a bank of "
            f"{config.capacity}, got {budget}; each solution is evaluated again to report it"
        )
    return budget - kept_back


def to_stored(solver: Solver, config: Config) -> StoredPlan:
    """What a checkpoint keeps of a solver that was planned for the user's `config`."""
    name, settings = _described(solver, config)
    width = solver.model.width
    return StoredPlan(name, settings | {"width": width} if width > 1 else settings)


def _described(solver: Solver, config: Config) -> StoredPlan:
    if isinstance(solver, Relay):
        curve = solver.curve and _described(solver.curve, config)
        parts = {"curve": curve, "search": _described(solver.search, config)}
        challengers = solver.curve.challengers if solver.curve else 0
        sizes = {"challengers": challengers, "most_blocks": solver.most_blocks}
        return StoredPlan(solver.name, parts | sizes)
    planned, asked = vars(solver.config), vars(as_compiled(config))
    settings = {name: value for name, value in planned.items() if value != asked[name]}
    settings |= {name: getattr(solver, name) for name in _own_fields(type(solver))}
    if isinstance(solver.model, SampleAverage):
        settings["draws"] = solver.model.draws
    return StoredPlan(solver.name, settings)


def from_stored(model: Model, config: Config, stored: StoredPlan) -> Solver:
    """The inverse of `to_stored`. A run goes on by the plan that it began with."""
    settings = dict(stored.settings)
    model = dataclasses.replace(model, width=settings.pop("width", 1), widest_call=config.width)
    return _as_described(model, config, StoredPlan(stored.solver, settings))


def _as_described(model: Model, config: Config, stored: StoredPlan) -> Solver:
    if stored.solver == Relay.name:
        return _relay_from_stored(model, config, **stored.settings)
    (kind,) = (each for each in SOLVERS if each.name == stored.solver)
    settings = dict(stored.settings)
    own = {name: settings.pop(name) for name in _own_fields(kind)}
    if "draws" in settings:
        model = model.averaged(settings.pop("draws"))
    return kind(model, dataclasses.replace(config, **settings), **own)


def _relay_from_stored(
    model: Model, config: Config, curve: Json, search: Json, challengers: int, most_blocks: int
) -> Relay:
    trained = None
    if curve is not None:
        alone = cast(TrainedCurve, _as_described(model, config, StoredPlan(*curve)))
        trained = dataclasses.replace(alone, challengers=challengers)
    return Relay.joining(
        model, trained, _as_described(model, config, StoredPlan(*search)), most_blocks
    )


def _own_fields(kind: type[Solver]) -> list[str]:
    own = dataclasses.fields(kind)[len(dataclasses.fields(Solver)) :]
    return [field.name for field in own if not field.kw_only]
