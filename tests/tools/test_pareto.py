"""The host's and a program's choice of a front, against the definition."""

import jax
import numpy as np
import pytest

from mocsa_jax.tools import pareto

ROWS = 30


def front_rows(f, violation):
    on_front = pareto.undominated(f, pareto.least_violating(f, violation))
    return on_front, pareto.front_first(f, on_front, [False])


def by_definition(f, violation):
    finite = [row for row in range(len(f)) if np.isfinite(f[row]).all()]
    least = min(violation[finite])
    rows = [row for row in finite if violation[row] == least]

    def beats(one, other):
        return (f[one] <= f[other]).all() and ((f[one] < f[other]).any() or one < other)

    kept = [row for row in rows if not any(beats(other, row) for other in rows)]
    return sorted(kept, key=lambda row: tuple(f[row]))


@pytest.mark.parametrize("objectives", [1, 2, 3])
@pytest.mark.parametrize("chosen", [front_rows, jax.jit(front_rows)], ids=["host", "program"])
def test_a_front_has_the_distinct_undominated_rows_of_least_violation(chosen, objectives):
    draw = np.random.default_rng(0)
    for _ in range(40):
        f = draw.integers(0, 4, (ROWS, objectives)).astype(np.float32)  # With many ties.
        f[draw.integers(ROWS), 0] = np.nan
        violation = (draw.integers(0, 3, ROWS) + draw.integers(2)).astype(np.float32)
        on_front, order = chosen(f, violation)
        assert order[: on_front.sum()].tolist() == by_definition(f, violation)


@pytest.mark.parametrize("objectives", [3, 4, 6, pareto.MOOCORE_OBJECTIVES + 1])
def test_infinite_values_compare_as_any_others_do(objectives):
    draw = np.random.default_rng(0)
    for _ in range(40):
        levels = draw.integers(0, 4, (ROWS, objectives))
        f = np.array([-np.inf, 0, 1, np.inf])[levels]
        assert pareto.non_dominated(f).tolist() == by_definition(levels, np.zeros(ROWS))
