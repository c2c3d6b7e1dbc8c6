"""What `on_gpu.py` runs, each side of each case in a process of its own.

A *side* compiles what it needs, and returns the function that times it. The modules of a case are
imported only by that case, so that a missing package costs one row and no more.
"""

import functools
import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measuring import fronts_of, machine, median_igd_plus, timed, warm_up

import mocsa_jax as mocsa

SEEDS = range(100, 103)
Rows = dict[str, str]  # The cell of one side in each row of its case.
Side = Callable[[], Callable[[], Rows]]
MESSAGE = "on_gpu:"  # Begins a line for the parent, among whatever libraries print.


def cell(seconds: list[float], scores: list[float] | None = None) -> str:
    """Medians."""
    time = f"{np.median(seconds):.3g} s" if np.isfinite(np.median(seconds)) else "never"
    return time if scores is None else f"{time} ({np.median(scores):.5g})"


# --- The check of the device against the CPU.

CHECKED_WIDTH = 256  # Both get the same plan, and the CPU is soon done with it.
ROUNDING = 1e-4
WORSE_FRONT = 1.15  # Of IGD+. Rounding sends two runs apart, and seeds differ by a few percent.


def check() -> Callable[[], Rows]:
    """On OSY, which has constraints. Raises if the device is wrong."""
    problem, config = mocsa.problems.get("osy"), mocsa.Config(width=CHECKED_WIDTH, generations=60)
    solve = functools.partial(mocsa.minimize, problem, progress=False)
    first_bank = mocsa.Config(width=CHECKED_WIDTH, generations=0)
    start, end = solve(first_bank), solve(config)
    with jax.default_device(jax.devices("cpu")[0]):
        cpu_start, cpu_end = solve(first_bank), solve(config)
        f, inequalities, _ = problem.evaluate(end.x)
    np.testing.assert_allclose(start.f.min(axis=0), cpu_start.f.min(axis=0), rtol=ROUNDING)
    np.testing.assert_allclose(end.f, f, rtol=ROUNDING)
    np.testing.assert_array_less(inequalities, ROUNDING)
    own, cpus = (median_igd_plus([each.f], problem.true_front(3000)) for each in (end, cpu_end))
    np.testing.assert_array_less(own, WORSE_FRONT * cpus)

    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "run.npz")
        solve(mocsa.Config(width=CHECKED_WIDTH, generations=25), checkpoint=checkpoint)
        again, resumed = solve(config), solve(config, checkpoint=checkpoint)
    verdicts = {
        "IGD+ on OSY over the CPU's": f"{own / cpus:.3f}",
        "A second run is the same, bit for bit": str(np.array_equal(again.x, end.x)),
        "So is a resumed one": str(np.array_equal(resumed.x, end.x)),
        "Machine": machine(),
    }
    return lambda: verdicts


# --- A cheap problem, beside EvoX's NSGA-II with 210,000 trials.


def _cheap_row(seeds: int) -> str:
    return f"DTLZ2, {seeds:,} seed{'s' * (seeds > 1)}: whole run (IGD+)"


def cheap(seeds: int) -> Callable[[], Rows]:
    problem = mocsa.problems.get("dtlz2")
    run = functools.partial(mocsa.minimize_batch, problem, seeds=range(seeds), progress=False)
    warm_up(run)

    def measure() -> Rows:
        seconds, batch = timed(run)
        score = median_igd_plus(fronts_of(batch), problem.true_front(3000))
        return {_cheap_row(seeds): cell([seconds], [round(score, 4)])}

    return measure


def evox(seeds: int) -> Callable[[], Rows]:
    import other_peers

    problem = mocsa.problems.get("dtlz2")
    peer, truth = other_peers.Evox(problem, seeds), problem.true_front(3000)

    def measure() -> Rows:
        run = peer.run()
        score = median_igd_plus(run.f.reshape(seeds, -1, problem.n_objectives), truth)
        return {_cheap_row(seeds): cell([run.seconds], [round(score, 4)])}

    return measure


# --- Costly models, beside the leanest sweeps.

COSTLY_ROWS = {"topology": "A topology of 200 cells", "controller": "A controller, through Diffrax"}


def costly(name: str) -> Callable[[], Rows]:
    import against_sweeps

    model = against_sweeps.COSTLY[name]()
    with jax.default_device(jax.devices("cpu")[0]):
        reference = against_sweeps.SWEEPS[name].run(model).f
    solve = against_sweeps.solver(model)
    warm_up(solve, mocsa.Config(keep_fronts=True))

    def measure() -> Rows:
        arrivals = [against_sweeps.seconds_to_match(solve, seed, reference) for seed in SEEDS]
        whole = timed(solve, mocsa.Config(keep_fronts=True), seed=SEEDS[0])[0]
        row = COSTLY_ROWS[name]
        return {f"{row}: to match": cell(arrivals), f"{row}: whole run": cell([whole])}

    return measure


def sweep_of_costly(name: str) -> Callable[[], Rows]:
    import against_sweeps

    sweep = against_sweeps.SWEEPS[name].compiled(against_sweeps.COSTLY[name]())
    sweep()
    return lambda: {f"{COSTLY_ROWS[name]}: to match": cell([sweep().seconds for _ in SEEDS])}


# --- A rugged model, beside restarts of Adam on its first objective alone.

RUGGED_ROW = "38 atoms: whole run (least energy)"
RESTARTS, RESTART_STEPS, RESTART_RATE = 4096, 5000, 0.05


def rugged() -> Callable[[], Rows]:
    import rugged_models

    solve = functools.partial(mocsa.minimize, rugged_models.cluster(38).problem(), progress=False)
    warm_up(solve)

    def measure() -> Rows:
        seconds, results = zip(*(timed(solve, seed=seed) for seed in SEEDS), strict=True)
        return {RUGGED_ROW: cell(seconds, [result.f[:, 0].min() for result in results])}

    return measure


def restarts() -> Callable[[], Rows]:
    import rugged_models

    model, reach = rugged_models.cluster(38), rugged_models.REACHES[38]
    # Random atoms nearly collide, and Adam would remember such a slope for thousands of steps.
    adam = optax.adam(optax.cosine_decay_schedule(RESTART_RATE, RESTART_STEPS))
    optimizer = optax.chain(optax.clip(1), adam)

    def energy(places: jax.Array) -> jax.Array:
        return model.function(places)[0][0]

    def step(_: jax.Array, now: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        change, memory = optimizer.update(jax.grad(energy)(now[0]), now[1])
        return jnp.clip(now[0] + change, -reach, reach), memory

    def descend(x: jax.Array) -> jax.Array:
        return energy(jax.lax.fori_loop(0, RESTART_STEPS, step, (x, optimizer.init(x)))[0])

    rngs = map(np.random.default_rng, SEEDS)
    starts = [np.float32(rng.uniform(-reach, reach, (RESTARTS, 38, 3))) for rng in rngs]
    program = jax.jit(jax.vmap(descend)).lower(starts[0]).compile()

    def measure() -> Rows:
        runs = (timed(lambda x: np.nanmin(np.asarray(program(x))), x) for x in starts)
        return {RUGGED_ROW: cell(*zip(*runs, strict=True))}

    return measure


# --- A network, beside the Adam sweep that `learning.py` finds best.

NETWORK_ROW, NETWORK_RATE = "A network of 4,801 weights", 0.01


def network() -> Callable[[], Rows]:
    import learning

    model, config = learning.NETWORKS["two_teachers"](), mocsa.Config(keep_fronts=True)
    solve = learning.problem_of(model, SEEDS[0])
    swept = learning.sweep(model, learning.Recipe(NETWORK_RATE), SEEDS[0]).f
    solve(config)

    def measure() -> Rows:
        whole, result = timed(solve, config)
        to_match = learning.seconds_to_match(solve, result, swept)
        return {
            f"{NETWORK_ROW}: to match": cell([to_match]),
            f"{NETWORK_ROW}: whole run": cell([whole]),
        }

    return measure


def sweep_of_network() -> Callable[[], Rows]:
    import learning

    model = learning.NETWORKS["two_teachers"]()
    sweep = functools.partial(learning.sweep, model, learning.Recipe(NETWORK_RATE), SEEDS[0])
    sweep()
    return lambda: {f"{NETWORK_ROW}: to match": cell([sweep().seconds])}


# --- A policy, beside evolution strategies with the rollouts and the rate of `policies.py`.

POLICY_ROW, ROLLOUTS, POLICY_RATE = "A pendulum's policy: whole run (hypervolume)", 642_000, 0.03


def _timing_policies(run: Callable[[int], np.ndarray]) -> Callable[[], Rows]:
    import policies

    task = policies.TASKS["pendulum"]()

    def measure() -> Rows:
        seconds, weights = zip(*(timed(run, seed) for seed in SEEDS), strict=True)
        volumes = [round(policies.hypervolume(task, np.float32(x)), 3) for x in weights]
        return {POLICY_ROW: cell(seconds, volumes)}

    run(SEEDS[0] - 1)  # Some programs are compiled only in the course of a run.
    return measure


def policy() -> Callable[[], Rows]:
    import policies

    task = policies.TASKS["pendulum"]()
    problem = mocsa.Problem(task.losses, variables=mocsa.Unbounded(task.start(0)), noisy=True)
    return _timing_policies(lambda seed: mocsa.minimize(problem, seed=seed, progress=False).flat_x)


def sweep_of_policy() -> Callable[[], Rows]:
    import policies

    task = policies.TASKS["pendulum"]()
    sweep = policies.evolution_sweep(task, ROLLOUTS, POLICY_RATE)
    return _timing_policies(functools.partial(sweep, task.start(0)))


class Case(NamedTuple):
    """`ours` runs on the GPU and on the CPU, and the rival on the GPU."""

    ours: Side
    rival: Side | None = None
    rival_name: str = ""


CASES = {
    "check": Case(check),
    "one_seed": Case(functools.partial(cheap, 1), functools.partial(evox, 1), "EvoX"),
    "many_seeds": Case(functools.partial(cheap, 1024), functools.partial(evox, 1024), "EvoX"),
    "costly": Case(
        functools.partial(costly, "topology"),
        functools.partial(sweep_of_costly, "topology"),
        "Adam",
    ),
    "solver": Case(functools.partial(costly, "controller")),
    "rugged": Case(rugged, restarts, "Adam, 4,096 starts"),
    "network": Case(network, sweep_of_network, "Adam"),
    "policy": Case(policy, sweep_of_policy, "Evolution strategies"),
}


def serve(name: str, role: str) -> None:
    """Compile, say so, wait for a line from the parent, and answer with the rows."""
    warnings.simplefilter("ignore")
    try:
        measure = getattr(CASES[name], role)()
    except ModuleNotFoundError as error:
        measure = functools.partial(dict, {"": f"{error.name} is not installed"})
    print(MESSAGE, "null", flush=True)
    input()
    print(MESSAGE, json.dumps(measure()), flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
