"""Checks of single arguments, shared by everything that takes input from users."""

import contextlib
import difflib
import functools
import inspect
import math
import numbers
import os
import sys
import types
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

PathLike = str | os.PathLike[str]

LIKENESS = 0.5  # For a suggestion. It is low enough for two swapped letters in a short name.


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """An int from `least` to `most`. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {allowed}, got {int(value):,}")
    return int(value)


def real_number(
    name: str, value: object, least: float, most: float = math.inf, *, strict: bool = False
) -> float:
    """A finite float from `least` to `most`; `strict` leaves out `least` itself."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (math.isfinite(number) and least <= number <= most) or (strict and number == least):
        low = f"above {least:g}" if strict else f"at least {least:g}"
        high = "finite" if most == math.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be {low} and {high}, got {value!r}")
    return number


def flag(name: str, value: object) -> bool:
    """A bool. Nothing else is taken for true or false."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """One of the strings `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def as_path(name: str, value: object) -> Path:
    """The path of a file, from the argument `name`."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, got {value!r}")
    path = Path(value).expanduser()
    if path.is_dir():
        raise ValueError(f"{name} must name a file, but {str(path)!r} is a folder")
    return path


def instance(name: str, value: object, kind: type) -> None:
    """Refuse what is not of one of the package's own classes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a mocsa_jax.{kind.__name__}, got {type(value).__name__}")


def function(name: str, value: object) -> None:
    """Refuse what cannot be called."""
    if not callable(value):
        raise TypeError(f"{name} must be one function, got {type(value).__name__}")


def arity(name: str, value: Callable[..., object], with_args: bool, with_key: bool = False) -> None:
    """Refuse a function that cannot be called as f(x), with `args` and a key if it gets those."""
    arguments = (None, None) if with_args else (None,)
    try:
        signature = inspect.signature(value, follow_wrapped=False)
    except ValueError:  # Some built-in functions have no signature.
        return
    try:
        signature.bind(*arguments, **({"key": None} if with_key else {}))
    except TypeError as error:
        lacks_noisy = not with_key and "key" in signature.parameters
        hint = ". Only Problem(..., noisy=True) passes a key" if lacks_noisy else ""
        form = call_form(with_args, with_key)
        raise TypeError(f"{name} must be callable as {form}: {error}{hint}") from None


def call_form(with_args: bool, with_key: bool) -> str:
    """How a user's function is called, and why."""
    if with_key:
        return f"f(x, {'args, ' if with_args else ''}key=key), since noisy is True"
    return "f(x, args), since args is given" if with_args else "f(x), since args is None"


def mask(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    """A boolean array of `shape`, from None, one bool or an array of bools."""
    array = np.asarray(False if value is None else value)
    if array.dtype != bool:
        # [0, 1] could be a mask or a list of indices, so neither is guessed.
        raise TypeError(f"{name} must hold True or False for each entry, got {value!r}")
    if array.shape not in ((), shape):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return np.broadcast_to(array, shape)


def strings(name: str, value: object) -> tuple[str, ...] | None:
    """Distinct strings, or None."""
    if value is None:
        return None
    given = None
    if isinstance(value, Iterable) and not isinstance(value, str | set):
        given = tuple(value)
    if given is None or not all(isinstance(item, str) for item in given):
        raise TypeError(f"{name} must be a list of strings, got {value!r}")
    if len(set(given)) != len(given):
        raise ValueError(f"{name} must not repeat a name, got {given!r}")
    return tuple(map(str, given))


def names(name: str, value: object, defaults: Sequence[str]) -> tuple[str, ...]:
    """As many distinct strings as there are `defaults`, which stand in for None."""
    given = strings(name, value)
    if given is not None and len(given) != len(defaults):
        raise ValueError(f"{name} must have {len(defaults)} entries, got {len(given)}")
    return tuple(defaults) if given is None else given


def suggestion(typed: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest of `known` in any letter case, or ''."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(typed.lower(), by_lower, n=1, cutoff=LIKENESS)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def warn(message: str) -> None:
    """Warn from the user's own line, however deep in the package the call is."""
    # Some entry points are decorated by a context manager.
    ours = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


# --- Finding what a Python function closes over.

MOST_PARTS = 100  # Of one container. A longer one holds plain data.


def closed_over(function: object, steps: int) -> Iterator[tuple[str, object]]:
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
