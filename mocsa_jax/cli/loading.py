"""From what the user typed to a problem."""

import codecs
import sys
import types
from pathlib import Path

import cloudpickle

from mocsa_jax import checks, problems
from mocsa_jax.model import black_box
from mocsa_jax.model.definition import Problem, model_of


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
    with black_box.overriding_timeout(black_box.checked_timeout("--timeout", timeout)):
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
