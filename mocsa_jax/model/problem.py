"""What the user wants solved."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.model import containers, data, goals
from mocsa_jax.model.black_box import pymoo_problems
from mocsa_jax.model.black_box.evaluator import BlackBox
from mocsa_jax.model.black_box.numpy_functions import NumpyFunctions
from mocsa_jax.model.data import Parcel
from mocsa_jax.model.evaluation import Model, call_on_rows, call_traced
from mocsa_jax.model.functions import inspected, trace
from mocsa_jax.model.goals import Limits, LogObjectives, PerObjective
from mocsa_jax.model.outputs import KINDS, Layout, Output, Sizes
from mocsa_jax.model.space import Space
from mocsa_jax.model.work import affords_hessian, work_of
from mocsa_jax.tools import checks, jax_modes, labels
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.jax_modes import own_work

Function = Callable[..., Output]


class Problem:
    """Objectives and constraints over a box, written as pure JAX functions of one solution.

    Args:
        objectives: `x -> (m,)`, minimized unless `maximize` says otherwise. Or `x ->` a dict of
            "objectives" and any of "inequalities", "equalities" and "extras", itself a dict. The
            objectives may come as a dict of scalars, whose keys are then their names.
        lower, upper: finite bounds: arrays, or pytrees of arrays, which give `x` its shape.
            One of them may be a single number.
        variables: in place of the bounds and `integer`: a `Real`, `Integer`, `Binary`, `Choice`
            or `Permutation`, an `Unbounded`, or a pytree of them.
        inequalities: `x -> (p,)` or a scalar, or a dict of scalars and arrays by name. They are
            satisfied at `<= 0`.
        equalities: the same, satisfied within `Config.equality_tolerance` of 0.
        integer: bools in the shape of `x`, true for variables that take whole numbers.
        maximize: (m,) bools.
        args: a pytree of arrays; every function is then called as `fn(x, args)`.
        gradients: "auto", "forward", "reverse" or "none".
        noisy: every function also gets a JAX key, as `key=`, and its expected value counts.
        objective_names, variable_names: labels for tables and plots: lists, or for variables in a
            dict also a like dict.
        limits: the worst acceptable value of each objective, as a list (None for no limit) or a
            dict by name. The whole front is sought inside them.
        log_objectives: names or indices of positive objectives that span decades. The front is
            even in their logarithms.

    A problem is a pytree whose leaves are its `args` and its limits, so it can pass through `jit`
    and `vmap`.
    """

    _model: Model
    _args: PyTree
    _limits: Limits

    @jax_modes.own_work()
    def __init__(
        self,
        objectives: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        variables: PyTree = None,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        integer: PyTree = None,
        maximize: ArrayLike | None = None,
        args: PyTree = None,
        gradients: str = "auto",
        noisy: bool = False,
        objective_names: Iterable[str] | None = None,
        variable_names: Iterable[str] | None = None,
        limits: PerObjective | None = None,
        log_objectives: LogObjectives = None,
    ) -> None:
        checks.choice("gradients", gradients, ("auto", "forward", "reverse", "none"))
        noisy = checks.flag("noisy", noisy)
        space = Space(lower, upper, integer, variable_names, variables)
        space.check_traceable()
        self._args = data.traceable(args)
        stated = _stated(objectives, inequalities, equalities)
        functions = tuple(
            inspected(name, stated, space, self._args, gradients, noisy) for name in stated
        )
        layout = _joined([function.layout for function in functions])
        model = _model(space, layout, maximize, objective_names, log_objectives)
        work = sum(function.work for function in functions)
        model = dataclasses.replace(model, functions=functions, work=work)
        model = dataclasses.replace(model, has_chosen_gradients=gradients != "auto")
        model = dataclasses.replace(model, affords_hessian=affords_hessian(model.space.size, work))
        self._model, self._limits = _with_limits(model, limits)

    @staticmethod
    def from_numpy(
        objectives: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        variables: PyTree = None,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        integer: PyTree = None,
        maximize: ArrayLike | None = None,
        args: PyTree = None,
        vectorized: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        objective_names: Iterable[str] | None = None,
        variable_names: Iterable[str] | None = None,
        limits: PerObjective | None = None,
        log_objectives: LogObjectives = None,
    ) -> "Problem":
        """A problem of ordinary Python functions, solved without gradients.

        The functions get NumPy arrays: one solution, or with `vectorized=True` a stack (k, n)
        for which they return (k, m). None or a single NaN is a failed point, and with
        `on_error="skip"` so is an exception. They are called now to count their outputs, at the
        centre of the box or further points if that fails; the first run uses those values.

        With a `timeout` they always run in another process. An evaluation that takes more seconds
        than that is ended, and is a failed point.
        """
        space = Space(lower, upper, integer, variable_names, variables)
        functions = _stated(objectives, inequalities, equalities)
        vectorized = checks.flag("vectorized", vectorized)
        skips = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        names = checks.strings("objective_names", objective_names)
        box = NumpyFunctions(
            functions,
            space,
            args,
            names=names or (),
            vectorized=vectorized,
            skips=skips,
            timeout=timeout,
        )
        return of_black_box(box, args, maximize, names, log_objectives).with_limits(limits)

    @staticmethod
    def from_pymoo(
        problem: pymoo_problems.PymooProblem,
        *,
        variables: PyTree = None,
        timeout: float | None = None,
        limits: PerObjective | None = None,
        log_objectives: LogObjectives = None,
    ) -> "Problem":
        """A pymoo problem with its variables and constraints, solved without gradients.

        `variables` states a kind that pymoo leaves to its operators, such as `Permutation(n)`.
        The other arguments are as in `from_numpy`.
        """
        box = pymoo_problems.PymooFunctions(problem, variables, timeout)
        return of_black_box(box, log_objectives=log_objectives).with_limits(limits)

    @jax_modes.own_work()
    def with_limits(self, limits: PerObjective | None) -> "Problem":
        """The same problem with these limits in place of its own, or with none for None.

        All limits share their compiled code, whichever objectives they bound.
        """
        problem = copy.copy(self)
        problem._model, problem._limits = _with_limits(self._model, limits)
        return problem

    @jax_modes.own_work()
    def with_args(self, args: PyTree) -> "Problem":
        """The same problem for other data. Data of the same shapes reuses the compiled code."""
        if self.args is None or args is None:
            raise ValueError(
                "with_args needs args that are not None, here and in Problem(args=...)"
            )
        if self._model.is_black_box:
            return _assemble(self._model, [args, self._limits])
        args, work = data.traceable(args), 0.0
        for function in self._model.functions:
            jaxpr, layout = trace(function, args)
            if layout != function.layout:
                raise ValueError(
                    f"args changes the size of {function.name} from {function.layout.width} "
                    f"to {layout.width}; build a new Problem"
                )
            work += work_of(jaxpr)
        return _assemble(dataclasses.replace(self._model, work=work), [args, self._limits])

    @property
    def args(self) -> PyTree:
        if isinstance(self._args, Parcel):
            return self._args.open()
        return self._args if self._model.is_black_box else data.as_given(self._args)

    @property
    def lower(self) -> PyTree:
        space = self._model.space
        return space.packing.unflatten(np.where(space.unbounded, -np.inf, space.lower))

    @property
    def upper(self) -> PyTree:
        space = self._model.space
        return space.packing.unflatten(np.where(space.unbounded, np.inf, space.upper))

    @property
    def n_variables(self) -> int:
        return self._model.space.size

    @property
    def n_objectives(self) -> int:
        return self._model.sizes.objectives

    @property
    def n_inequalities(self) -> int:
        return self._model.stated_sizes.inequalities

    @property
    def n_equalities(self) -> int:
        return self._model.sizes.equalities

    def evaluate(self, x: PyTree) -> tuple[PyTree, ...]:
        """Objectives (k, m), inequalities (k, p) and equalities (k, q) of k solutions.

        `x` is one solution or a stack of them, such as `result.x`, or a DataFrame. A noisy problem
        gives the means over 256 keys, which are always the same. The arrays are NumPy's, but under
        `jit`, `vmap` or `grad` the call is traced.
        """
        model = self._model
        if not model.is_black_box:
            data.check_precision(self._args)
            model.space.check_traceable()
        if jax_modes.is_under_transformation():
            return tuple(call_traced(model, self._args, model.space.traced_rows("x", x)))
        rows = model.space.rows("x", x)
        if model.is_black_box:
            return tuple(model.stated_sizes.split(model.call_black_box(rows, self.args)))
        if (abs(rows[:, model.space.integer]) > data.EXACT_INTEGERS).any():
            model.space.box()  # Refuses integers that the working dtype would round.
        with jax.transfer_guard("allow"):
            return tuple(call_on_rows(model, self._args, rows))

    def __repr__(self) -> str:
        counts = ("n_variables", "n_objectives", "n_inequalities", "n_equalities")
        return f"Problem({', '.join(f'{name}={getattr(self, name)}' for name in counts)})"

    def __init_subclass__(cls) -> None:
        _register(cls)


def model_of(problem: Problem) -> Model:
    """The problem's model: a function, so that `Problem` shows public names only."""
    return problem._model


def traced_args(problem: Problem) -> PyTree:
    """The `args` of a JAX problem as compiled code takes them: arrays, and with any limits."""
    return goals.joined(problem._args, problem._limits)


def limits_of(problem: Problem) -> Limits:
    """Its `Limited.limits`, or None."""
    return problem._limits


def with_log_objectives(problem: Problem, log_objectives: LogObjectives) -> Problem:
    """The same problem, with these beside its own."""
    problem, model = copy.copy(problem), problem._model
    more = goals.checked_logarithmic(log_objectives, model.objective_names)
    logarithmic = tuple(map(any, zip(model.logarithmic, more, strict=True)))
    problem._model = dataclasses.replace(model, logarithmic=logarithmic)
    return problem


def of_black_box(
    box: BlackBox,
    args: PyTree = None,
    maximize: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    log_objectives: LogObjectives = None,
) -> Problem:
    """The problem of a black box, whose objectives have these signs and names."""
    model = _model(box.space, box.layout, maximize, names, log_objectives)
    return _assemble(dataclasses.replace(model, black_box=box), [args, None])


def _stated(
    objectives: Function, inequalities: Function | None, equalities: Function | None
) -> dict[str, Function]:
    """The functions that were given, by name."""
    constraints = zip(KINDS[1:], (inequalities, equalities), strict=True)
    given = {name: function for name, function in constraints if function is not None}
    return {"objectives": objectives} | given


def _joined(layouts: Sequence[Layout]) -> Layout:
    """Of all functions together, of which that of the objectives is the first."""
    counts = np.sum([layout.sizes for layout in layouts], axis=0)
    return layouts[0]._replace(
        sizes=Sizes(*counts.tolist()),
        inequalities=sum((layout.inequalities for layout in layouts), ()),
        equalities=sum((layout.equalities for layout in layouts), ()),
    )


def _with_limits(model: Model, limits: PerObjective | None) -> tuple[Model, Limits]:
    checked = goals.checked_limits(limits, model.objective_names, model.maximize)
    return dataclasses.replace(model, has_limits=checked is not None), checked


def _model(
    space: Space,
    layout: Layout,
    maximize: ArrayLike | None,
    names: Iterable[str] | None,
    log_objectives: LogObjectives,
) -> Model:
    m = layout.sizes.objectives
    if m == 0:
        raise ValueError("objectives must return at least one value, got none")
    defaults = layout.names or labels.default_objective_names(m)
    names = checks.names("objective_names", names, defaults)
    renamed = {name for name, default in zip(names, defaults, strict=True) if name != default}
    if renamed.intersection(layout.names):
        raise ValueError(
            f"objective_names is {list(names)}, but objectives returns a dict in the order "
            f"{list(defaults)}; leave objective_names out, or follow that order"
        )
    space.share_tables_with(names)
    flipped = checks.mask("maximize", labels.aligned(maximize, names), (m,))
    return Model(
        space,
        layout.sizes,
        tuple(flipped.tolist()),
        names,
        logarithmic=goals.checked_logarithmic(log_objectives, names),
        constraints=layout.constraints,
        extras=layout.extras,
    )


def _assemble(model: Model, leaves: Sequence[PyTree], kind: type[Problem] = Problem) -> Problem:
    problem = object.__new__(kind)
    problem._model = model
    problem._args, problem._limits = leaves
    return problem


def take_apart(problem: Problem) -> tuple[tuple[PyTree, Limits], Model]:
    """The leaves of the pytree, checked or packed since JAX is about to convert them."""
    if problem._model.is_black_box:
        return (Parcel.of(problem._args), problem._limits), problem._model
    data.check_precision(problem._args)
    return (problem._args, problem._limits), problem._model


def _register(kind: type[Problem]) -> None:
    rebuild = functools.partial(_assemble, kind=kind)
    jax.tree_util.register_pytree_node(kind, take_apart, rebuild)


_register(Problem)


# --- The list of data sets of a batch, one for each run.


@own_work()
def checked_data_sets(problem: Problem, args: Iterable[PyTree]) -> list[PyTree]:
    """The data sets; for a JAX problem as compiled code takes them, and all of one type."""
    is_record = isinstance(args, Mapping) or hasattr(args, "_fields") or hasattr(args, "columns")
    if is_record or isinstance(args, str | set) or not np.iterable(args):
        raise TypeError(
            f"args must be a list of data sets, one for each run, got {type(args).__name__}. To "
            "give all runs the same data, use problem.with_args"
        )
    if problem.args is None:
        raise ValueError("args needs a problem that takes data: build it with Problem(args=...)")
    listed = list(args)
    if not listed:
        raise ValueError("args must hold at least one data set, got none")
    for index, each in enumerate(listed):
        if each is None:
            raise ValueError(f"args[{index}] is None; each run needs its data")
    if model_of(problem).is_black_box:
        return listed

    converted = [data.traceable(each, f"args[{index}]") for index, each in enumerate(listed)]
    _check_shapes(converted, problem._args)
    converted = _of_one_type(converted)
    for index, each in enumerate(converted):
        data.check_precision(each, f"args[{index}]")
    return converted


@own_work()
def first_equals(data_sets: list[PyTree]) -> list[int]:
    """For each data set, the index of the first that is the same."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(_content(each), index) for index, each in enumerate(data_sets)]


def _content(data_set: PyTree) -> Hashable:
    """Arrays and text count by their values, and any other object by its identity."""
    leaves, tree = jax.tree.flatten(containers.with_ordered_keys(data_set))
    parts: list[Hashable] = []
    for leaf in leaves:
        is_array = isinstance(leaf, np.ndarray) and not leaf.dtype.hasobject
        is_plain = is_array or np.isscalar(leaf) or isinstance(leaf, jax.Array)
        parts.append(data.digest(leaf) if is_plain else id(leaf))
    return tree, tuple(parts)


def _check_shapes(data_sets: list[PyTree], stated: PyTree) -> None:
    """All must be like the problem's own `stated` data or, if none is, like the first."""
    name, like = "args[0]", data_sets[0]
    if any(_difference(each, stated) is None for each in data_sets):
        name, like = "the problem's own args", stated
    for index, each in enumerate(data_sets):
        if difference := _difference(each, like):
            raise ValueError(
                f"args[{index}]{difference} as in {name}. One program solves all data sets, so "
                "pad them to one shape, or make a call for each shape"
            )


def _difference(ours: PyTree, like: PyTree) -> str | None:
    """The first way in which they differ in structure or shape, in words."""
    came, wanted = jax.tree.structure(ours), jax.tree.structure(like)
    if came != wanted:  # type: ignore[operator]
        return f" has the structure {came}, not {wanted}"
    pairs = zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(like), strict=True)
    for (path, leaf), other in pairs:
        if leaf.shape != other.shape:
            return f"{jax.tree_util.keystr(path)} has the shape {leaf.shape}, not {other.shape}"
    return None


def _of_one_type(data_sets: list[PyTree]) -> list[PyTree]:
    """So that a list such as [1, 1.5, 2] holds floats alone."""
    tree = jax.tree.structure(data_sets[0])
    by_leaf = zip(*map(jax.tree.leaves, data_sets), strict=True)
    promoted = [_promoted(leaves) for leaves in by_leaf]
    return [jax.tree.unflatten(tree, [each[i] for each in promoted]) for i in range(len(data_sets))]


def _promoted(leaves: Sequence[jax.Array | np.ndarray]) -> Sequence[jax.Array | np.ndarray]:
    """The same leaf of each data set, in a type that holds them all."""
    if len({jax.typeof(leaf).dtype for leaf in leaves}) == 1:
        return leaves
    common = np.result_type(*{leaf.dtype for leaf in leaves})
    return [np.asarray(leaf, common) for leaf in leaves]
