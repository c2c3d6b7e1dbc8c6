"""`mocsa run`."""

import argparse
import codecs
import math
import sys
import time
import types
from pathlib import Path

import cloudpickle
import numpy as np

from mocsa_jax import indicators, plots, problems
from mocsa_jax.call import LARGEST_SEED, MOST_SEEDS
from mocsa_jax.cli import output
from mocsa_jax.cli.output import Folder
from mocsa_jax.config import Config, Stop
from mocsa_jax.model.black_box import evaluator
from mocsa_jax.model.problem import Problem, limits_of, model_of, with_log_objectives
from mocsa_jax.problems import KnownProblem
from mocsa_jax.results.front import Front, Schema
from mocsa_jax.results.result import Batch
from mocsa_jax.run.minimize import minimize_batch
from mocsa_jax.storage import tables
from mocsa_jax.tools import checks

_FILES = r"front\.(csv|png)|seeds\.csv|result(-seed\d+)?\.npz"
TRUE_POINTS = 2000  # Enough to draw a true front and to measure against it.


def execute(options: argparse.Namespace, config: Config) -> int:
    """Solve the problem, write its files, and return the exit status."""
    count = checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS)
    first = checks.whole_number("--seed", options.seed, 0, LARGEST_SEED - count + 1)
    # The paths are fixed first, since the user's code may change the working folder.
    folder = Folder(options.out, _FILES, options.force)
    checkpoint, evaluated = map(_absolute, (options.checkpoint, options.evaluated))
    if checkpoint is not None and folder.owns(checkpoint):
        raise ValueError(f"--checkpoint {options.checkpoint} is the name of a result; use another")
    problem = load_problem(options.problem, options.variables, options.objectives, options.timeout)
    problem = with_log_objectives(_with_limits(problem, options.limit), options.log_objective)

    start = time.perf_counter()
    batch = minimize_batch(
        problem,
        config,
        seeds=range(first, first + count),
        stop=Stop(evaluations=options.evaluations),
        checkpoint=checkpoint,
        workers=options.workers,
        evaluated=evaluated,
    )
    print(f"{options.problem}: done in {time.perf_counter() - start:.1f} s, compiling included")

    front = batch[0] if count == 1 else batch.merge()
    true_front = _true_front(problem)
    _write_tables(folder, batch, front)
    _print_summary(batch, front, true_front)
    _write_results(folder, batch)
    _write_plot(folder, front, true_front, title=options.problem)
    folder.finish()
    interrupted = any(result.stop_reason == "interrupted" for result in batch)
    return output.INTERRUPTED if interrupted else output.DONE


def _with_limits(problem: Problem, typed: list[str]) -> Problem:
    """Those that were `typed` join the problem's own, and replace any on the same objectives."""
    schema, new = Schema.of(model_of(problem), limits_of(problem)), {}
    for text in typed:
        name, equals, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not equals or math.isnan(value):
            example = f"{schema.objective_names[0]}=0.5"
            raise ValueError(f"--limit must be NAME=VALUE, such as {example}, got {text!r}")
        if name.strip() in new:
            raise ValueError(f"--limit is given twice for {name.strip()}; drop one")
        new[name.strip()] = value
    own = dict(zip(schema.objective_names, schema.limits, strict=False))
    return problem.with_limits(own | new)


def _true_front(problem: Problem) -> np.ndarray | None:
    """Its part within the limits, if that is known and not empty."""
    f = problem.true_front(TRUE_POINTS) if isinstance(problem, KnownProblem) else None
    if f is None or (limits := limits_of(problem)) is None:
        return f
    inside = (f <= limits).all(axis=1)
    return f[inside] if inside.any() else None


def _absolute(path: str | None) -> Path | None:
    return None if path is None else Path(path).expanduser().absolute()


def _write_tables(folder: Folder, batch: Batch, front: Front) -> None:
    front.to_csv(folder.file("front.csv"), overwrite=folder.force)
    if len(batch) > 1:
        tables.write_csv(folder.file("seeds.csv"), tables.rows(batch.summary()), folder.force)


def _print_summary(batch: Batch, front: Front, true_front: np.ndarray | None) -> None:
    if len(batch) > 1:
        print(batch)
    print(front)
    if true_front is not None:
        shortfall = indicators.igd_plus(front.f, true_front, scaled=True)
        print(f"  scaled IGD+ against the true front: {shortfall:.4g}")


def _write_results(folder: Folder, batch: Batch) -> None:
    for result in batch:
        name = "result.npz" if len(batch) == 1 else f"result-seed{result.seed}.npz"
        result.save(folder.file(name), overwrite=folder.force)


def _write_plot(folder: Folder, front: Front, true_front: np.ndarray | None, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = figure.add_subplot(projection="3d" if len(front.objective_names) == 3 else None)
    plots.fronts([front], ax, labels=["MOCSA"], true_front=true_front)
    ax.set_title(title, parse_math=False)
    folder.save_figure("front.png", figure)


# --- From what the user typed to a problem.


def load_problem(
    target: str,
    variables: int | None = None,
    objectives: int | None = None,
    timeout: float | None = None,
) -> Problem:
    """`target` is a built-in name, FILE.py:VARIABLE, or a FILE.py that holds one problem."""
    if timeout is None:
        return _load(target, variables, objectives)
    # The file calls its functions as it states the problem, and they may hang there already.
    with evaluator.overriding_timeout(evaluator.checked_timeout("--timeout", timeout)):
        problem = _load(target, variables, objectives)
    if not model_of(problem).is_black_box:
        raise ValueError(
            f"--timeout is for Problem.from_numpy and from_pymoo, and {target} has JAX functions; "
            "leave it out"
        )
    return problem


def _load(target: str, variables: int | None, objectives: int | None) -> Problem:
    file, variable = target, ""
    if not target.lower().endswith(".py"):
        file, _, variable = target.rpartition(":")
    if not file:
        return problems.get(target, n_variables=variables, n_objectives=objectives)
    if variables is not None or objectives is not None:
        raise ValueError("--variables and --objectives are for built-in problems, not for a file")

    names = _execute(Path(file).expanduser())
    found = {name: value for name, value in names.items() if isinstance(value, Problem)}
    if not variable and len(found) == 1:
        (variable,) = found
    if variable in found:
        return found[variable]
    holds = f"Its problems: {', '.join(found) or 'none'}."
    if not variable:
        raise ValueError(f"name a problem of {file} as {file}:VARIABLE. {holds}")
    if variable in names:
        raise TypeError(
            f"{target} must be a Problem, got {type(names[variable]).__name__}. {holds}"
        )
    raise ValueError(
        f"{file} has no variable {variable!r}.{checks.suggestion(variable, found)} {holds}"
    )


def _execute(path: Path) -> dict[str, object]:
    """Run the user's file, and return its globals."""
    if path.suffix.lower() != ".py" or not path.is_file():
        raise ValueError(f"problem file {path} is not an existing .py file")
    source = path.read_bytes()
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # As PowerShell saves it.
        source = source.decode("utf-16").encode()
    try:
        code = compile(source, path, "exec")
    except SyntaxError as error:
        raise ValueError(f"problem file {path} is not valid Python in UTF-8: {error}") from error
    module = types.ModuleType("mocsa_problem_file")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))  # It imports its neighbours, as a script would.
    cloudpickle.register_pickle_by_value(module)  # Workers could not import it by this name.
    exec(code, vars(module))
    return vars(module)
