"""What is lost without each mechanism, against the defaults.

Those that have no switch are turned off through a constant of the library. *Noise* is the factor by
which the defaults differ on other seeds: a loss that is no larger tells nothing.
"""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np
from against_sweeps import SWEEPS
from costly_models import COSTLY
from measuring import fronts_of, geometric_mean, machine, reference_front
from rugged import MODELS as RUGGED
from sweeps import shortfalls

import mocsa_jax as mocsa
from mocsa_jax import problems
from mocsa_jax.config import REFINEMENTS
from mocsa_jax.drivers.compiled import engine, stored_programs
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

EARLY = 20  # Generations.
WORST_SCORE = 1.0  # Also that of a run with nothing feasible.
VISIBLE_LOSS = 1.03  # Over the noise, which is itself known only from one other set of seeds.
REFERENCE_SEEDS = range(10**6, 10**6 + 4)
MIXED = "zdt3 zdt4 dtlz7 osy wfg1 wfg9 uf1 uf5"


class Case(NamedTuple):
    name: str
    problem: mocsa.Problem
    reference: np.ndarray
    signs: np.ndarray | int = 1  # They make all objectives ones to minimize, as in the reference.


def known(suite: Iterable[KnownProblem]) -> list[Case]:
    return [Case(problem.name, problem, reference_front(problem)) for problem in suite]


def costly(name: str) -> Case:
    """Its runs are adaptive, and its reference is the front of its sweep."""
    model = COSTLY[name]()
    problem = mocsa.Problem(model.objectives, model.lower, model.upper)
    return Case(name, problem, SWEEPS[name].run(model).f)


def rugged(name: str) -> Case:
    """Its reference is the best of some default runs on other seeds."""
    model = RUGGED[name]()
    problem = model.problem()
    batch = mocsa.minimize_batch(problem, seeds=REFERENCE_SEEDS, progress=False)
    f = model.signs * np.vstack([result.archive.f for result in batch])
    return Case(name, problem, f[pareto.non_dominated(f)], model.signs)


SUITES = {
    "rugged": lambda: [rugged(name) for name in ("coating", "cluster38", "protein", "packing")],
    "mixed": lambda: known(map(problems.get, MIXED.split())),
    "structures": lambda: [costly("lattice"), costly("topology")],
    "paper": lambda: known(problems.paper_suite()),
    "second": lambda: known(problems.second_suite()),
    "wide": lambda: known([problems.get("zdt1", n_variables=1000)]),
}


@dataclasses.dataclass(frozen=True)
class Variant:
    """`constants` go by their paths in `mocsa_jax.solvers.mocsa`."""

    settings: dict[str, bool | None] = dataclasses.field(default_factory=dict)
    constants: dict[str, float] = dataclasses.field(default_factory=dict)
    tolerance: float | None = None
    first_seed: int = 0

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for path, value in self.constants.items():
                stack.enter_context(mock.patch(f"mocsa_jax.solvers.mocsa.{path}", value))
            if self.constants:  # Programs are kept by their settings, which do not tell of these.
                apart = functools.cache(lambda placement: engine.Compiled())
                stack.enter_context(mock.patch.object(engine, "_kept_for", apart))
                stack.enter_context(mock.patch.object(stored_programs, "folder", lambda: None))
            yield


UNSWITCHED = {
    "perturbations": {"scouts.PERTURBED_SHARE": 0},
    "repeated_leaps": {"scouts.REPEATED_LEAPS": 0},
    "uniform_crossover": {"scouts.CROSSING_SHARE": 0},
    "backoff": {"review.LONGEST_BACKOFF": 0},
    "hurrying": {"survival.OWN_PLACE": np.inf},
    "crowding": {"survival.CROWDED": 0},
    "dents": {"gaps.WIDTH_PER_DEPTH": 0},
    "interpolation": {"scouts.INTERPOLATED": 0},
    "early_turns": {"review.GOOD_ENOUGH": 0},
    "hopping": {"minima.DEAD_END": np.inf, "minima.PATIENCE": 0},
    "runners_up": {"minima.LEAST_LAG": np.inf},
}
VARIANTS = {
    **{name: Variant(settings={name: False}) for name in REFINEMENTS},
    "minimizer": Variant(settings={"minimizer": None}),
    **{name: Variant(constants=constants) for name, constants in UNSWITCHED.items()},
    "convergence": Variant(tolerance=0.01),
}
OTHER_SEEDS = Variant(first_seed=1000)


class Figures(NamedTuple):
    """Scaled IGD+ as a geometric mean over the seeds, so that a collapse counts."""

    early: float
    final: float
    gradients: float


def measure(case: Case, variant: Variant, options: argparse.Namespace) -> Figures:
    length = {} if options.evaluations else {"generations": options.generations}
    config = mocsa.Config(keep_fronts=True, **length, **variant.settings)
    stop = mocsa.Stop(evaluations=options.evaluations, tolerance=variant.tolerance)
    seeds = variant.first_seed + np.arange(options.seeds)
    with variant.applied():
        batch = mocsa.minimize_batch(case.problem, config, seeds=seeds, stop=stop, progress=False)

    def score(fronts: list[np.ndarray]) -> float:
        igd = (shortfalls(case.signs * f, case.reference)[0] for f in fronts)
        return geometric_mean(min(each, WORST_SCORE) for each in igd)

    early = [result.history["front"][:EARLY][-1] for result in batch]
    gradients = sum(result.gradient_evaluations for result in batch)
    return Figures(score(early), score(fronts_of(batch)), gradients)


def clearest_loss(suite: list[Case], ratios: np.ndarray, noise: np.ndarray) -> str:
    """That of the case whose ratio is furthest above its own noise. Both arrays are (cases,)."""
    clearest = (ratios / noise).argmax()
    if ratios[clearest] < VISIBLE_LOSS * noise[clearest]:
        return "none"
    return f"{ratios[clearest]:.2f} on {suite[clearest].name} ({noise[clearest]:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--evaluations", type=int, help="a budget, which makes the runs adaptive")
    options = parser.parse_args()
    print(machine())

    suite = SUITES[options.suite]()

    def on_suite(variant: Variant) -> np.ndarray:
        return np.array([measure(case, variant, options) for case in suite])

    defaults = on_suite(Variant())
    again = on_suite(OTHER_SEEDS) / defaults
    early_noise, final_noise, _ = np.maximum(again, 1 / again).T
    loss = "clearest loss (noise)"
    rows = [["without", "IGD+", loss, f"IGD+ at {EARLY}", loss, "gradients"]]
    for name in options.only:
        early, final, gradients = (on_suite(VARIANTS[name]) / defaults).T
        row = [name]
        for ratios, noise in ((final, final_noise), (early, early_noise)):
            row += [geometric_mean(ratios), clearest_loss(suite, ratios, noise)]
        rows.append([*row, geometric_mean(gradients)])
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
