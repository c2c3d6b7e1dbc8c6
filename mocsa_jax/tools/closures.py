"""Finding what a Python function closes over."""

import contextlib
import functools
import types
from collections.abc import Iterator

MOST_PARTS = 100  # Of one container. A longer one holds plain data.


def values_of(function: object, steps: int) -> Iterator[tuple[str, object]]:
    """Each value within so many steps, with the name of the variable that leads to it."""
    seen = {id(function)}
    level = [("", function)]
    for _ in range(steps):
        parts = [(name or outer, part) for outer, value in level for name, part in _parts(value)]
        level = [(name, part) for name, part in parts if id(part) not in seen]
        seen.update(id(part) for _, part in level)
        yield from level


def _parts(value: object) -> list[tuple[str, object]]:
    """What it refers to, by name; the entries of a container have none."""
    if isinstance(value, types.FunctionType):
        return _variables_of(value)
    if isinstance(value, functools.partial):
        given = [("an argument", each) for each in value.args]
        return [("", value.func), *given, *value.keywords.items()]
    if isinstance(value, types.MethodType):
        return [("", value.__func__), ("self", value.__self__)]
    if isinstance(value, dict | list | tuple):
        entries = list(value.values() if isinstance(value, dict) else value)
        return [("", entry) for entry in entries[:MOST_PARTS]]
    if isinstance(value, types.ModuleType | type):
        return []
    return list(getattr(value, "__dict__", {}).items())  # That of `jit` holds its function.


def _variables_of(function: types.FunctionType) -> list[tuple[str, object]]:
    code, known = function.__code__, function.__globals__
    found = [(name, known[name]) for name in _global_names(code) if name in known]
    found += [("a default argument", each) for each in function.__defaults__ or ()]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found.append((name, cell.cell_contents))
    return found


def _global_names(code: types.CodeType) -> list[str]:
    """With those of the functions defined inside it."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _global_names(each))]
