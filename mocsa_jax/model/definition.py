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
from mocsa_jax.model.outputs import KINDS, Layout
from mocsa_jax.model.space import Space
from mocsa_jax.model.tracing import on_mesh, tracing

Function = Callable[..., Any]


class Problem:
    """Objectives and constraints over a box, written as pure JAX functions of one solution.

    Args:
        objectives: `x -> (m,)`, minimized unless `maximize` says otherwise. Or `x ->` a dict of
            "objectives" and any of "inequalities", "equalities" and "extras", itself a dict.
        lower, upper: finite bounds: arrays, or pytrees of arrays, which give `x` its shape.
            One of them may be a single number.
        variables: in place of the bounds and `integer`: a `Real`, `Integer`, `Binary`, `Choice`
            or `Permutation`, or a pytree of them.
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
        lower: Any = None,
        upper: Any = None,
        *,
        variables: Any = None,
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
        space = Space(lower, upper, integer, variable_names, variables)
        space.check_traceable()
        self._args = data.traceable(args)
        given = zip(KINDS, (objectives, inequalities, equalities), strict=True)
        stated = {name: each for name, each in given if each is not None or name == "objectives"}
        functions = tuple(traced.inspect(k, stated, space, self._args, gradients) for k in stated)
        sizes = tuple(map(sum, zip(*(each.layout.sizes for each in functions), strict=True)))
        layout = Layout(sizes, functions[0].layout.extras)
        model = _model(space, layout, maximize, objective_names)
        self._model = dataclasses.replace(model, functions=functions)

    @staticmethod
    def from_numpy(
        objectives: Function,
        lower: Any = None,
        upper: Any = None,
        *,
        variables: Any = None,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        integer: Any = None,
        maximize: Any = None,
        args: Any = None,
        vectorized: bool = False,
        on_error: str = "raise",
        objective_names: Any = None,
        variable_names: Any = None,
    ) -> "Problem":
        """A problem of ordinary Python functions, solved without gradients.

        The functions get NumPy arrays: one solution, or with `vectorized=True` a stack (k, n)
        for which they return (k, m). None or a single NaN is a failed point, and with
        `on_error="skip"` so is an exception. They are called now to count their outputs, at the
        centre of the box or further points if that fails; the first run uses those values.
        """
        space = Space(lower, upper, integer, variable_names, variables)
        functions = dict(zip(KINDS, (objectives, inequalities, equalities), strict=True))
        vectorized = checks.flag("vectorized", vectorized)
        skips = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        box = black_box.NumpyFunctions(functions, space, args, vectorized, skips)
        return around(box, args, maximize, objective_names)

    @staticmethod
    def from_pymoo(problem: Any, *, variables: Any = None) -> "Problem":
        """A pymoo problem with its variables and constraints, solved without gradients.

        `variables` states a kind that pymoo leaves to its operators, such as `Permutation(n)`.
        """
        return around(pymoo_problems.PymooFunctions(problem, variables))

    def with_args(self, args: Any) -> "Problem":
        """The same problem for other data. Data of the same shapes reuses the compiled code."""
        if self.args is None or args is None:
            raise ValueError(
                "with_args needs args that are not None, here and in Problem(args=...)"
            )
        if self._model.on_host is None:
            args = data.traceable(args)
            for function in self._model.functions:
                layout = traced.trace(function, args)[1]
                if layout != function.layout:
                    raise ValueError(
                        f"args changes the size of {function.name} from {function.layout.width} "
                        f"to {layout.width}; build a new Problem"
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
            model.space.check_traceable()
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


def around(
    box: black_box.BlackBox, args: Any = None, maximize: Any = None, names: Any = None
) -> Problem:
    model = _model(box.space, box.layout, maximize, names)
    return _assemble(dataclasses.replace(model, on_host=box), [args])


def extras_at(problem: Problem, x: np.ndarray) -> dict[str, np.ndarray]:
    """The extras of a JAX problem at x (k, n)."""
    model = problem._model
    rows = np.resize(
        x, (2 ** max(len(x) - 1, 63).bit_length(), x.shape[1])
    )  # Few shapes to compile.
    with tracing(mesh := model.mesh(problem._args)):
        found = _extras(model, on_mesh(rows, mesh), problem._args)
    return {name: np.array(array)[: len(x)] for name, array in found.items()}


@functools.partial(jax.jit, static_argnums=0)
def _extras(model: Model, x: jax.Array, args: Any) -> dict[str, jax.Array]:
    return jax.vmap(lambda row: model.functions[0].parts(row, args)[1])(x)


def _model(space: Space, layout: Layout, maximize: Any, names: Any) -> Model:
    sizes = layout.sizes
    if sizes[0] == 0:
        raise ValueError("objectives must return at least one value, got none")
    names = checks.names("objective_names", names, [f"f{i + 1}" for i in range(sizes[0])])
    flipped = checks.mask("maximize", labels.aligned(maximize, names), (sizes[0],))
    return Model(space, tuple(sizes), tuple(flipped.tolist()), names, extras=layout.extras)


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
