"""Choosing a run's solver, from the kind of problem, its budget and the work of one evaluation.

Only this module knows which solvers there are. What the user has set is kept, if it fits.
"""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from mocsa_jax.config import SMALLEST_BANK, Config, Stop, as_compiled, is_given
from mocsa_jax.model.evaluation import Model, SampleAverage
from mocsa_jax.model.noise import FEWEST_REPORT_DRAWS, REPORT_SHARE
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.solvers.curve.solver import TrainedCurve
from mocsa_jax.solvers.mocsa.adaptive import AdaptiveMocsa
from mocsa_jax.solvers.mocsa.solver import Mocsa, Own
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.state.state import State
from mocsa_jax.storage.checkpoints import StoredPlan
from mocsa_jax.tools.arrays import working_dtype

# The first that suits a call runs it. The last suits any.
SOLVERS: list[type[Solver]] = [TrainedCurve, AdaptiveMocsa, Mocsa]

# A solver that `averages_noise` takes the same draws at every point.
MOST_DRAWS = 64  # What the front falls short by goes as 1 / draws, and the time as the draws.
SAMPLED_POINTS = 1500  # A search needs about so many, before more draws are worth their cost.


def plan(model: Model, config: Config, stop: Stop) -> Solver:
    """The solver of a new run."""
    if model.noisy:
        config = _with_report_in_budget(config, stop.evaluations)
        stop = dataclasses.replace(stop, evaluations=_left_for_search(config, stop.evaluations))
    candidates = (_planned(kind, model, config, stop) for kind in SOLVERS)
    return next(solver for solver in candidates if solver is not None)


def _planned(kind: type[Solver], model: Model, config: Config, stop: Stop) -> Solver | None:
    if not (model.noisy and kind.averages_noise):
        return kind.planned(model, config, stop)
    budget = stop.evaluations
    draws = MOST_DRAWS if budget is None else min(max(budget // SAMPLED_POINTS, 1), MOST_DRAWS)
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
    cheap = plan(dataclasses.replace(model, work=0, trainable=False), config, Stop())
    yield _with_work(cheap, model)
    costly = dataclasses.replace(model, work=max(model.work, CHEAP_WORK + 1), trainable=False)
    solver = _with_work(plan(costly, config, Stop()), model)
    if isinstance(solver, AdaptiveMocsa) and isinstance(like.own, Own):
        scouts = like.own.scouts
        yield (
            solver
            if scouts is None
            else dataclasses.replace(solver, scout_count=len(scouts.idle_runs))
        )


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
    planned, asked = vars(solver.config), vars(as_compiled(config))
    settings = {name: value for name, value in planned.items() if value != asked[name]}
    settings |= {name: getattr(solver, name) for name in _own_fields(type(solver))}
    if isinstance(solver.model, SampleAverage):
        settings["draws"] = solver.model.draws
    return StoredPlan(solver.name, settings)


def from_stored(model: Model, config: Config, stored: StoredPlan) -> Solver:
    """The inverse of `to_stored`. A run goes on by the plan that it began with."""
    (kind,) = (each for each in SOLVERS if each.name == stored.solver)
    settings = dict(stored.settings)
    own = {name: settings.pop(name) for name in _own_fields(kind)}
    if "draws" in settings:
        model = model.averaged(settings.pop("draws"))
    return kind(model, dataclasses.replace(config, **settings), **own)


def _own_fields(kind: type[Solver]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)[len(dataclasses.fields(Solver)) :]]
