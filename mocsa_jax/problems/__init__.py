"""Published test problems and the two benchmark suites."""

import inspect
import re
from collections.abc import Callable

from mocsa_jax.problems import constrained, dtlz, uf, wfg, zdt
from mocsa_jax.problems.fronts import KnownProblem
from mocsa_jax.tools import checks

__all__ = ["KnownProblem", "get", "names", "paper_suite", "second_suite"]

LARGEST_SIZE = 10**7  # Of variables or objectives. No larger run would fit in memory.

_BUILDERS: dict[str, Callable[..., KnownProblem]] = {
    builder.__name__: builder
    for builder in (
        *(zdt.zdt1, zdt.zdt2, zdt.zdt3, zdt.zdt4, zdt.zdt6),
        *(dtlz.dtlz1, dtlz.dtlz2, dtlz.dtlz3, dtlz.dtlz4, dtlz.dtlz5, dtlz.dtlz6, dtlz.dtlz7),
        *(dtlz.dtlz8, dtlz.dtlz9),
        *(dtlz.c2dtlz2, dtlz.c3dtlz4),
        *(wfg.wfg1, wfg.wfg4, wfg.wfg9, constrained.mw3),
        *(uf.uf1, uf.uf2, uf.uf3, uf.uf4, uf.uf5, uf.uf6, uf.uf7, uf.uf8, uf.uf9, uf.uf10),
        *(constrained.osy, constrained.tnk),
        *(constrained.welded_beam, constrained.truss2d, constrained.carside),
    )
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_BUILDERS)


def describe(name: str) -> str:
    """One line on a problem."""
    return inspect.getdoc(_BUILDERS[name]) or ""


def get(
    name: str, *, n_variables: int | None = None, n_objectives: int | None = None
) -> KnownProblem:
    """The problem `name`, in any letter case, at its standard size unless another is given.

    A suffix sets the number of objectives: "dtlz2_m5" has five.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'zdt1', got {name!r}")
    if sized := re.fullmatch(r"(\w+)_m(\d+)", name.lower()):
        if n_objectives not in (None, int(sized[2])):
            raise ValueError(f"n_objectives of {name} is fixed at {sized[2]}, got {n_objectives}")
        problem = get(sized[1], n_variables=n_variables, n_objectives=int(sized[2]))
        problem.name = name.lower()
        return problem
    if name.lower() not in _BUILDERS:
        raise ValueError(
            f"no problem has the name {name!r}.{checks.suggestion(name, _BUILDERS)} "
            "`mocsa list` and problems.names() show them all."
        )
    builder = _BUILDERS[name.lower()]
    sizes = {
        key: checks.whole_number(key, value, 2, LARGEST_SIZE)
        for key, value in (("n_variables", n_variables), ("n_objectives", n_objectives))
        if value is not None
    }
    free = inspect.signature(builder).parameters
    problem = builder(**{key: value for key, value in sizes.items() if key in free})
    for key, value in sizes.items():
        if getattr(problem, key) != value:
            raise ValueError(f"{key} of {name} is fixed at {getattr(problem, key)}, got {value}")
    return problem


def paper_suite() -> list[KnownProblem]:
    """The paper's twelve problems, at its sizes and with its exponent of 0.5 in DTLZ4."""
    return [get(f"zdt{number}") for number in (1, 2, 3, 4, 6)] + [
        dtlz.dtlz4(10, exponent=0.5) if number == 4 else get(f"dtlz{number}", n_variables=10)
        for number in range(1, 8)
    ]


def second_suite() -> list[KnownProblem]:
    """Nineteen problems unlike the paper's: constrained, coupled, biased or of many objectives."""
    standard = "osy tnk welded_beam truss2d carside c2dtlz2 c3dtlz4 dtlz8 dtlz9 mw3"
    others = "wfg1 wfg4 wfg9 uf1 uf2 dtlz4 dtlz1_m5 dtlz2_m5 dtlz2_m8"
    return [get(name) for name in f"{standard} {others}".split()]
