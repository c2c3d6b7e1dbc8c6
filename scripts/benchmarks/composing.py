"""`solve` against `minimize`, a batch of data sets against a loop, and the front's derivative."""

import argparse
import itertools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import moving_fronts
import numpy as np
from measuring import fronts_of, geometric_mean, machine, median_igd_plus, reference_front, timed

import mocsa_jax as mocsa
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables

CONFIG = mocsa.Config()
DATA_SETS = 32
REPEATS = 3
BANK_SIZES = (50, 300)  # The second only for three objectives.
PARTS = 10  # The weights are all multiples of a tenth.
SMALLEST_SHARE = 0.1  # A derivative counts as at least so much of the largest along its front.


def solved(solver: Callable[[jax.Array], mocsa.Result], seed: int) -> np.ndarray:
    front = solver(jax.random.key(seed))
    return np.asarray(front.f)[np.asarray(front.mask & (front.violation == 0))]


def solve_against_minimize(problem: KnownProblem, seeds: int) -> list:
    """The three take turns, so that a change in the machine's speed meets all alike."""
    in_jit = jax.jit(lambda key: mocsa.solve(problem, CONFIG, key))
    ways = [
        lambda seed: fronts_of([mocsa.minimize(problem, CONFIG, seed=seed)])[0],
        lambda seed: solved(lambda key: mocsa.solve(problem, CONFIG, key), seed),
        lambda seed: solved(in_jit, seed),
    ]
    first = np.array([timed(way, seeds)[0] for way in ways])
    runs = [[timed(way, seed) for way in ways] for seed in range(seeds)]
    seconds = np.median([[time for time, _ in row] for row in runs], axis=0)
    compiling = first - seconds

    reference = reference_front(problem)
    scores = [[median_igd_plus([f], reference) for _, f in row] for row in runs]
    median, worst = np.median(scores, axis=0), np.max(scores, axis=0)
    quality = median[2] / median[0], worst[2] / worst[0]
    return [problem.name, *quality, *seconds[1:] / seconds[0], *compiling[1:] / compiling[0]]


def compare_solve(seeds: int, only: list[str] | None) -> None:
    suite = mocsa.problems.paper_suite() + mocsa.problems.second_suite()
    suite = [problem for problem in suite if not only or problem.name in only]
    # What a process does only once must not count against the first problem.
    mocsa.minimize(mocsa.Problem(lambda x: x, 0, [1, 1]), mocsa.Config(generations=1))
    rows = []
    for problem in suite:
        rows.append(solve_against_minimize(problem, seeds))
        jax.clear_caches()  # So many programs would use up the process's memory maps.
    columns = np.array([row[1:] for row in rows]).T
    rows += [["geometric mean", *map(geometric_mean, columns)], ["worst", *columns.max(axis=1)]]
    header = ["over minimize", "IGD+", "worst IGD+", "time", "in jit", "compiling", "in jit"]
    print(tables.markdown([header, *rows]))


def batch_against_loop(make: Callable[[], moving_fronts.MovingFront]) -> list:
    problem = make().problem
    data_sets = [problem.args * factor for factor in np.linspace(0.8, 1.2, DATA_SETS)]

    def loop() -> list[mocsa.Result]:
        return [mocsa.minimize(problem.with_args(a), seed=i) for i, a in enumerate(data_sets)]

    mocsa.minimize(problem)
    seconds = []
    for _ in range(REPEATS):
        of_loop, alone = timed(loop)
        of_batch, batch = timed(mocsa.minimize_batch, problem, args=data_sets)
        seconds.append((of_loop, of_batch, of_loop / of_batch))
    same = sum(np.array_equal(a.f, b.f) for a, b in zip(alone, batch, strict=True))
    return [make.__name__, *np.median(seconds, axis=0), same]


def compare_batch(only: list[str] | None) -> None:
    chosen = only or ["two_bowls", "zdt1", "ellipse"]
    rows = [batch_against_loop(getattr(moving_fronts, name)) for name in chosen]
    print(tables.markdown([["problem", "loop, s", "batch, s", "ratio", "identical"], *rows]))


def weights_for(m: int) -> np.ndarray:
    """(k, m) each objective alone, and then all with no weight of 0."""
    grid = [row for row in itertools.product(range(1, PARTS), repeat=m) if sum(row) == PARTS]
    return np.vstack([np.eye(m), np.array(grid) / PARTS])


def derivative_errors(
    case: moving_fronts.MovingFront, config: mocsa.Config, seeds: int
) -> np.ndarray:
    """(seeds, k) the relative errors of the gradients, for each of the `weights_for` it."""
    problem, weights = case.problem, weights_for(case.problem.n_objectives)

    def least_sums(args: jax.Array, key: jax.Array) -> jax.Array:
        return (mocsa.solve(problem.with_args(args), config, key).f @ weights.T).min(axis=0)

    args = jnp.asarray(problem.args)
    true = jax.vmap(jax.grad(case.least, 1), (0, None))(weights, args).reshape(len(weights), -1)
    sizes = np.linalg.norm(true, axis=1)
    found = [jax.jacrev(least_sums)(args, jax.random.key(seed)) for seed in range(seeds)]
    errors = np.linalg.norm(np.reshape(found, (seeds, *true.shape)) - true, axis=2)
    return errors / np.maximum(sizes, SMALLEST_SHARE * sizes.max())


def backward_share(problem: mocsa.Problem, config: mocsa.Config) -> float:
    """All that a gradient adds, over a solve. It is timed alone, as noise would drown it."""
    args, key = jnp.asarray(problem.args), jax.random.key(0)
    state = mocsa.init(problem, config, key)
    for _ in range(config.generations):
        state, _ = mocsa.step(problem, config, state)
    gradient = jax.jit(jax.grad(lambda a, s: mocsa.front_of(problem.with_args(a), s).f.sum()))

    def seconds(function: Callable[[], jax.Array]) -> float:
        return min(timed(lambda: function().block_until_ready())[0] for _ in range(1 + REPEATS))

    return seconds(lambda: gradient(args, state)) / seconds(
        lambda: mocsa.solve(problem, config, key).f
    )


def compare_derivatives(seeds: int, only: list[str] | None) -> None:
    rows = []
    for make in moving_fronts.ALL:
        if only and make.__name__ not in only:
            continue
        case = make()
        m = case.problem.n_objectives
        for size in BANK_SIZES if m > 2 else BANK_SIZES[:1]:
            config = mocsa.Config(bank_size=size)
            of_ends, of_sums = np.hsplit(derivative_errors(case, config, seeds), [m])
            backward = backward_share(case.problem, config)
            shares = np.array([of_ends.max(), np.median(of_sums), of_sums.max(), backward])
            rows.append([make.__name__, size, *100 * shares])
    header = ["in %", "bank", "ends, worst", "sums, median", "sums, worst", "backward pass"]
    print(tables.markdown([header, *rows]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["solve", "batch", "derivatives"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", help="the names of some problems")
    options = parser.parse_args()
    print(machine())
    if options.part == "solve":
        compare_solve(options.seeds, options.only)
    elif options.part == "batch":
        compare_batch(options.only)
    else:
        warnings.filterwarnings("ignore", "50 solutions trace a front")  # That is what is measured.
        compare_derivatives(options.seeds, options.only)


if __name__ == "__main__":
    main()
