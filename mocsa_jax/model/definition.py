"""What the user wants solved."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.model import black_box, data, labels, pymoo_problems, traced
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.outputs import KINDS
from mocsa_jax.model.space import Space
from mocsa_jax.model.tracing import on_mesh, tracing

Function = Callable[..., Any]


class Problem:
    """Objectives and constraints over a box, written as pure JAX functions of one solution.

    Args:
        objectives: `x -> (m,)`, minimized unless `maximize` says otherwise.
        lower, upper: finite bounds: arrays, or pytrees of arrays, which give `x` its shape.
            One of them may be a single number.
        inequalities: `x -> (p,)` or a scalar, satisfied at `<= 0`.
        equalities: `x -> (q,)` or a scalar, satisfied within `Config.equality_tolerance` of 0.
        integer: bools in the shape of `x`, true for variables that take whole numbers.
        maximize: (m,) bools.
        args: a pytree of arrays; every function is then called as `fn(x, args)`.
        gradients: "auto", "forward", "reverse" or "none".
        objective_names, variable_names: labels for tables and plots.

    A problem is a pytree whose leaves are its `args`, so it can pass through `jit` and `vmap`.
    """

    _model: Model
    _args: Any

    def __init__(
        self,
        objectives: Function,
        lower: Any,
        upper: Any,
        *,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        integer: Any = None,
        maximize: Any = None,
        args: Any = None,
        gradients: str = "auto",
        objective_names: Any = None,
        variable_names: Any = None,
    ) -> None:
        checks.choice("gradients", gradients, ("auto", "forward", "reverse", "none"))
        space = Space(lower, upper, integer, variable_names)
        self._args = data.traceable(args)
        functions = {
            name: traced.inspect(name, function, space, self._args, gradients)
            for name, function in zip(KINDS, (objectives, inequalities, equalities), strict=True)
            if function is not None or name == "objectives"
        }
        sizes = [functions[name].size if name in functions else 0 for name in KINDS]
        model = _model(space, sizes, maximize, objective_names)
        self._model = dataclasses.replace(model, functions=tuple(functions.values()))

    @staticmethod
    def from_numpy(
        objectives: Function,
        lower: Any,
        upper: Any,
        *,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        integer: Any = None,
        maximize: Any = None,
        args: Any = None,
        vectorized: bool = False,
        objective_names: Any = None,
        variable_names: Any = None,
    ) -> "Problem":
        """A problem of ordinary Python functions, solved without gradients.

        The functions get float64 arrays: one solution, or with `vectorized=True` a stack (k, n)
        for which they return (k, m). They are called once now, at the centre of the box, to
        count their outputs.
        """
        space = Space(lower, upper, integer, variable_names)
        functions = dict(zip(KINDS, (objectives, inequalities, equalities), strict=True))
        vectorized = checks.flag("vectorized", vectorized)
        evaluator = black_box.NumpyFunctions(functions, space, vectorized, args is not None)
        centre = space.lower / 2 + space.upper / 2
        centre = np.where(space.integer, np.floor(centre), centre)
        sizes = [part.shape[1] for part in evaluator(centre[None], args)]
        model = _model(space, sizes, maximize, objective_names)
        return _assemble(dataclasses.replace(model, on_host=evaluator), [args])

    @staticmethod
    def from_pymoo(problem: Any) -> "Problem":
        """A pymoo problem with its bounds and constraints, solved without gradients."""
        model = _model(pymoo_problems.space_of(problem), pymoo_problems.sizes_of(problem))
        on_host = pymoo_problems.PymooFunctions(problem)
        return _assemble(dataclasses.replace(model, on_host=on_host), [None])

    def with_args(self, args: Any) -> "Problem":
        """The same problem for other data. Data of the same shapes reuses the compiled code."""
        if self.args is None or args is None:
            raise ValueError(
                "with_args needs args that are not None, here and in Problem(args=...)"
            )
        if self._model.on_host is None:
            args = data.traceable(args)
            for function in self._model.functions:
                size = traced.trace(function, args).out_avals[0].size
                if size != function.size:
                    raise ValueError(
                        f"args changes the size of {function.name} from {function.size} to "
                        f"{size}; build a new Problem"
                    )
        return _assemble(self._model, [args])

    @property
    def args(self) -> Any:
        return self._args.open() if isinstance(self._args, data.Parcel) else self._args

    @property
    def lower(self) -> Any:
        return self._model.space.packing.unflatten(self._model.space.lower.copy())

    @property
    def upper(self) -> Any:
        return self._model.space.packing.unflatten(self._model.space.upper.copy())

    @property
    def n_variables(self) -> int:
        return self._model.space.size

    @property
    def n_objectives(self) -> int:
        return self._model.sizes[0]

    @property
    def n_inequalities(self) -> int:
        return self._model.sizes[1]

    @property
    def n_equalities(self) -> int:
        return self._model.sizes[2]

    def evaluate(self, x: Any) -> tuple[np.ndarray, ...]:
        """Objectives (k, m), inequalities (k, p) and equalities (k, q) of k solutions.

        `x` is one solution or a stack of them, such as `result.x`, or a DataFrame.
        """
        model = self._model
        rows = model.space.rows("x", x)
        if model.on_host is not None:
            values = model.as_returned(rows, self.args)
        else:
            data.check_precision(self._args)
            if (abs(rows[:, model.space.integer]) > 2**24).any():
                model.space.box()  # Refuses integers that the working dtype would round.
            with tracing(mesh := model.mesh(self._args)):
                values = np.array(_evaluate(model, on_mesh(rows, mesh), self._args))
        return tuple(np.split(values, np.cumsum(model.sizes[:2]), axis=1))

    def __repr__(self) -> str:
        counts = ("n_variables", "n_objectives", "n_inequalities", "n_equalities")
        return f"Problem({', '.join(f'{name}={getattr(self, name)}' for name in counts)})"

    def __init_subclass__(cls) -> None:
        _register(cls)


def model_of(problem: Problem) -> Model:
    """For the package's own use; a function, so that `Problem` shows public names only."""
    return problem._model


_evaluate = jax.jit(Model.as_returned, static_argnums=0)


def _model(space: Space, sizes: list[int], maximize: Any = None, names: Any = None) -> Model:
    if sizes[0] == 0:
        raise ValueError("objectives must return at least one value, got none")
    names = checks.names("objective_names", names, [f"f{i + 1}" for i in range(sizes[0])])
    flipped = checks.mask("maximize", labels.aligned(maximize, names), (sizes[0],))
    return Model(space, tuple(sizes), tuple(flipped.tolist()), names)


def _assemble(model: Model, leaves: Any, kind: type[Problem] = Problem) -> Problem:
    problem = object.__new__(kind)
    problem._model, (problem._args,) = model, leaves
    return problem


def take_apart(problem: Problem) -> tuple[tuple[Any], Model]:
    """The leaves of the pytree, checked or packed since JAX is about to convert them."""
    if problem._model.on_host is not None:
        return (data.Parcel.of(problem._args),), problem._model
    data.check_precision(problem._args)
    return (problem._args,), problem._model


def _register(kind: type[Problem]) -> None:
    rebuild = functools.partial(_assemble, kind=kind)
    jax.tree_util.register_pytree_node(kind, take_apart, rebuild)


_register(Problem)
