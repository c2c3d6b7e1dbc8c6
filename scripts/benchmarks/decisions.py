"""`refine` against SLSQP: its accuracy at a limit, its speed, and what `optimality` tells."""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from decision_models import SUITE
from measuring import geometric_mean, machine, timed
from scipy import optimize
from sweeps import Remembering

import mocsa_jax as mocsa
from mocsa_jax.drivers.refining.programs import Programs
from mocsa_jax.model.problem import model_of, traced_args
from mocsa_jax.results.picking import CONVERGED
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

Make = Callable[[], mocsa.Problem]

SHARES = (0.05, 0.2, 0.5, 0.8)  # Of the first objective's range: where the limits lie.
GENERATIONS = (1, 3, 10, 30, 100)  # At which fronts are cut short.
REPEATS = 5
EXACT = 1e-15  # SLSQP's tolerance where it gives the answers.
LIKE_OURS = {False: 1e-7, True: 1e-12}  # The same where it is timed, by whether ours has float64.
FEASIBLE = 1e-9  # SLSQP's solutions may break a scaled constraint by so much.
SMALLEST_SHARE = 0.01  # A price counts as at least so much of the largest, since some are 0.
LARGE_GAIN, NO_GAIN = 0.01, 1e-4  # In ranges.


class Solved(NamedTuple):
    """The values (r,), and their weights (r,) in SLSQP's Lagrangian, in the user's units."""

    values: np.ndarray
    prices: np.ndarray
    is_feasible: bool


class Slsqp:
    """Solves in float64, with compiled Jacobians, in the unit box and with scaled values."""

    def __init__(self, make: Make) -> None:
        with jax.enable_x64():
            problem = make()
            model, args = model_of(problem), traced_args(problem)
            self.sizes, (self.lower, upper) = model.sizes, model.space.box()
        self.widths = upper - self.lower

        def values_and_slopes(unit_x: jax.Array) -> jax.Array:
            values, jacobian = model.linearize(self.lower + unit_x * self.widths, args)
            return jax.numpy.column_stack([values, jax.numpy.nan_to_num(jacobian * self.widths)])

        self.at = Remembering(values_and_slopes)

    def values(self, x: np.ndarray) -> np.ndarray:
        with jax.enable_x64():
            return self.at((x - self.lower) / self.widths)[:, 0]

    def solve(
        self, x: np.ndarray, objective: int, targets: np.ndarray, ranges: np.ndarray, ftol: float
    ) -> Solved:
        """Lower one objective from x, with each other value up to or at its `targets` (r,)."""
        (m, p, _), start = self.sizes, np.clip((x - self.lower) / self.widths, 0, 1)
        rows = np.arange(self.sizes.total)
        capped = rows[(rows < m + p) & (rows != objective) & np.isfinite(targets)]
        kinds = {"eq": rows[m + p :], "ineq": capped}
        with jax.enable_x64():
            units = np.append(ranges, np.linalg.norm(self.at(start)[m:, 1:], axis=1).clip(1e-12))
            found = optimize.minimize(
                lambda u: self.at(u)[objective, 0] / units[objective],
                start,
                jac=lambda u: self.at(u)[objective, 1:] / units[objective],
                bounds=[(0, 1)] * len(start),
                constraints=[
                    {
                        "type": kind,
                        "fun": lambda u, i=i: (targets[i] - self.at(u)[i, 0]) / units[i],
                        "jac": lambda u, i=i: -self.at(u)[i, 1:] / units[i, None],
                    }
                    for kind, i in kinds.items()
                    if len(i)
                ],
                method="SLSQP",
                options={"ftol": ftol},
            )
            values = self.at(found.x)[:, 0]
        prices = (rows == objective).astype(float)
        prices[np.append(kinds["eq"], capped)] = found.multipliers
        excess = (values - targets) / units
        worst = max(excess[capped].max(initial=0), abs(excess[m + p :]).max(initial=0))
        return Solved(values, prices / units / (prices / units)[:m].sum(), worst < FEASIBLE)

    def own_targets(self, x: np.ndarray) -> np.ndarray:
        """(r,) no objective worse than at x, and the equalities as they are there."""
        targets, (m, p, _) = self.values(x).copy(), self.sizes
        targets[m : m + p] = 0
        return targets

    def gain(self, x: np.ndarray, ranges: np.ndarray) -> float:
        """In ranges, the most by which it lowers any one objective, with no other worse."""
        targets, gains = self.own_targets(x), [0.0]
        for objective, unit in enumerate(ranges):
            solved = self.solve(x, objective, targets, ranges, EXACT)
            gains += [(targets - solved.values)[objective] / unit] * int(solved.is_feasible)
        return max(gains)


def errors_at_limit(
    problem: mocsa.Problem, slsqp: Slsqp, result: mocsa.Result, share: float
) -> tuple[float, float, float]:
    """Of the best design in the last objective, under limits on the others.

    They are those of its objectives in ranges, and the relative ones of its trade-offs and of its
    multipliers. The last is NaN if `refine` has warned that those are not unique.
    """
    m, ranges = problem.n_objectives, pareto.ranges(result.f).astype(float)
    limits = np.append(result.f[:, 0].min() + share * ranges[0], np.full(m - 1, np.inf))
    nearest = abs(result.f[:, 0] - limits[0]).argsort()[: 1 + 4 * (m - 2)]
    limits[1:-1] = np.median(result.f[nearest, 1:-1], axis=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        refined = mocsa.refine(problem, result, limits=[*limits[:-1], None])
    row = refined.pick(weights=np.eye(m)[-1]).row

    # SLSQP starts from the run's solutions, and so knows nothing of ours.
    targets = np.pad(limits, (0, slsqp.sizes.constraints))
    starts = result.flat_x[np.linalg.norm(((result.f - limits) / ranges)[:, :-1], axis=1).argsort()]
    solves = [slsqp.solve(x, m - 1, targets, ranges, EXACT) for x in starts[:4]]
    exact = min((each for each in solves if each.is_feasible), key=lambda each: each.values[m - 1])

    def relative(ours: np.ndarray, theirs: np.ndarray, sizes: np.ndarray) -> float:
        floor = SMALLEST_SHARE * abs(theirs * sizes).max(initial=1e-30)
        return (abs(ours - theirs) * sizes / np.maximum(abs(theirs) * sizes, floor)).max(initial=0)

    is_unique = not any("not unique" in str(each.message) for each in caught)
    sizes = np.array(result.schema.typical_sizes[m:])
    of_multipliers = relative(refined.flat_multipliers[row], exact.prices[m:], sizes)
    return (
        (abs(refined.f[row] - exact.values[:m]) / ranges).max(),
        relative(refined.tradeoffs[row], exact.prices[:m], ranges),
        of_multipliers if is_unique else np.nan,
    )


def accuracy(make: Make, seeds: int) -> list[float]:
    problem, slsqp = make(), Slsqp(make)
    results = mocsa.minimize_batch(problem, seeds=range(seeds))
    errors = [errors_at_limit(problem, slsqp, each, share) for each in results for share in SHARES]
    return [*np.nanmax(errors, axis=0), int(np.isnan(errors).sum())]


def speed(make: Make, seeds: int) -> list[float]:
    """SLSQP is told which objective each solution weighs most. The two take turns."""
    problem, slsqp, ftol = make(), Slsqp(make), LIKE_OURS[jax.config.jax_enable_x64]
    seconds, harmed = [], 0
    for result in mocsa.minimize_batch(problem, seeds=range(seeds)):
        refined, ranges = mocsa.refine(problem, result), pareto.ranges(result.f)
        covers = (refined.f[None] <= result.f[:, None]).all(axis=2)
        _, inequalities, equalities = problem.evaluate(refined.x)
        is_broken = (inequalities > 0).any(axis=1) | (abs(equalities) > 1e-4).any(axis=1)
        harmed += int((~covers.any(axis=1)).sum() + is_broken.sum())

        objectives = (refined.tradeoffs * ranges).argmax(axis=1)[covers.argmax(axis=1)]
        solves = [
            (x, objective, slsqp.own_targets(x), ranges, ftol)
            for x, objective in zip(result.flat_x.astype(float), objectives, strict=True)
        ]
        turns = [
            (
                timed(mocsa.refine, problem, result)[0],
                timed(lambda solves=solves: [slsqp.solve(*each) for each in solves])[0],
            )
            for _ in range(REPEATS)
        ]
        seconds.append(np.median(turns, axis=0))
    ours, theirs = np.transpose(seconds)
    ratios = ours / theirs
    return [1e3 * np.median(ours), 1e3 * np.median(theirs), np.median(ratios), ratios.max(), harmed]


def telling(make: Make, seeds: int) -> list[int]:
    """For fronts as they were cut short, and for the same after `refine`, four counts each.

    They are the points with a large gain, those of them below the threshold, the points with no
    gain, and those of them above it.
    """
    problem, slsqp = make(), Slsqp(make)
    programs = Programs(model_of(problem), traced_args(problem), 50)
    counts = np.zeros((2, 4), int)
    for generations in GENERATIONS:
        config = mocsa.Config(generations=generations)
        for result in mocsa.minimize_batch(problem, config, seeds=range(seeds)):
            refined, ranges = mocsa.refine(problem, result), pareto.ranges(result.f)
            before = programs.assess(result.flat_x, result.schema.units_of(result.f)(result.f))
            stages = (result, before.residual), (refined, refined.optimality)
            for stage, (front, optimality) in enumerate(stages):
                gains = np.array([slsqp.gain(x, ranges) for x in front.flat_x.astype(float)])
                large, none, below = gains > LARGE_GAIN, gains < NO_GAIN, optimality <= CONVERGED
                counts[stage] += np.sum([large, large & below, none, none & ~below], axis=1)
    return counts.ravel().tolist()


COUNTS = ["gain 1%", "of those, below", "gain nothing", "of those, above"]
PARTS = {
    "accuracy": (accuracy, ["objectives", "trade-offs", "multipliers", "not unique"]),
    "speed": (speed, ["ours, ms", "SLSQP, ms", "ratio", "worst seed", "worse or infeasible"]),
    "optimality": (telling, [f"unrefined: {COUNTS[0]}", *COUNTS[1:], "refined", *COUNTS[1:]]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(PARTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--only", nargs="+", choices=list(SUITE))
    options = parser.parse_args()
    print(machine())
    measure, header = PARTS[options.part]
    rows = []
    with jax.enable_x64(options.x64), warnings.catch_warnings(action="ignore"):
        for name in options.only or SUITE:
            rows.append([name, *measure(SUITE[name], options.seeds)])
            jax.clear_caches()  # So many programs would use up the process's memory maps.
    print(tables.markdown([["problem", *header], *rows]))
    if options.part == "speed":
        print(f"geometric mean: {geometric_mean(row[3] for row in rows):.2f}")


if __name__ == "__main__":
    main()
