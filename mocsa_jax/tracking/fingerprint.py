"""Recognizing the call that made a checkpoint.

The names, the digests and the probed points here belong to the file format, and never change.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import DTypeLike

from mocsa_jax.config import Config, uses_optax
from mocsa_jax.model.calling import call_on_rows
from mocsa_jax.model.containers import Json
from mocsa_jax.model.data import digest
from mocsa_jax.model.definition import Problem, model_of, traced_args
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space
from mocsa_jax.tracking.call import Call

PRECISION = "dtype (set by jax_enable_x64)"
ROUNDING = 2e-5  # What another machine, compiler or order of summation may change.
STEADY = ROUNDING / 4  # A value that repeats this closely is not noisy.
LOOSE = 100 * ROUNDING  # For a second point, once the first has agreed.
PROBED_POINTS = 8
SCRAMBLE = 97  # Fractions of this times square roots look random, with no generator to rely on.
MOST_LISTED_SEEDS = 20  # More would not fit in an error, and are stored as a digest.

# For files that do not state the defaults they were written under. All switches were on.
FIRST_DEFAULTS = {
    "bank_size": 50,
    "parents": 20,
    "crossovers": 30,
    "mutations": 5,
    "reserve_size": 500,
    "cutoff_start": 0.5,
    "cutoff_end": 0.2,
    "cutoff_decay": 0.983,
    "minimize_every": 5,
    "minimizer_steps": 4,
    "equality_tolerance": 1e-4,
}


def settings(config: Config) -> dict[str, Json]:
    """The settings that a resumed run must share, which is all but `generations`."""
    fields = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    del fields["generations"]
    minimizer = "optax" if uses_optax(config) else config.minimizer
    return fields | {"max_bank_size": config.capacity, "minimizer": minimizer}


def with_former_defaults(config: Config, header: Mapping[str, Json]) -> Config:
    """A setting that was left at its default then and now keeps the value it had then."""
    old_defaults, old_call = header.get("defaults", FIRST_DEFAULTS), header["call"]
    defaults, call = settings(Config()), settings(config)
    changes = {}
    for name in (old_defaults.keys() & defaults.keys()) - {"max_bank_size"}:
        left_alone = old_call.get(name) == old_defaults[name] and call[name] == defaults[name]
        if left_alone and old_defaults[name] != defaults[name]:
            changes[name] = old_defaults[name]
    return dataclasses.replace(config, **changes) if changes else config


def describe(call: Call, initial: np.ndarray, dtype: DTypeLike) -> dict[str, Json]:
    """All of a call but its settings and its code."""
    model, seeds = call.model, call.seeds
    return {
        "seed": seeds if len(seeds) <= MOST_LISTED_SEEDS else digest(np.array(seeds, np.int64)),
        PRECISION: np.dtype(dtype).name,
        "n_variables": model.space.size,
        "count of objectives, inequalities and equalities": list(model.sizes),
        "maximize": list(model.maximize),
        "use of gradients": model.differentiable,
        "kind of function": _kind_of_function(model),
        "extras": str(dict(model.extras if model.is_black_box else ())),
        "variables": digest(json.dumps([kind.identity() for kind in model.space.packing.kinds])),
        "bounds": digest([model.space.lower, model.space.upper]),
        "integer": digest(model.space.integer),
        "args": digest(call.problem.args if call.data_sets is None else call.data_sets),
        "initial": digest(initial),
    }


def _kind_of_function(model: Model) -> str:
    if model.is_black_box:
        return "black box"
    return "noisy JAX" if model.noisy else "JAX"


def probed_points(space: Space) -> np.ndarray:
    """(PROBED_POINTS, n) fixed points across the box."""
    roots = np.sqrt(np.arange(2, 2 + PROBED_POINTS * space.size) + 0.1)
    shares = roots.reshape(PROBED_POINTS, -1) * SCRAMBLE % 1
    return space.moves.nearest(space.lower + shares * (space.upper - space.lower))


def black_box_has_changed(
    evaluate: Callable[[np.ndarray], np.ndarray], x: np.ndarray, known: np.ndarray
) -> bool:
    """Whether a black box no longer has the `known` (k, r) values at x (k, n), by two evaluations.

    A value that differs is evaluated once more, since one that is noisy says nothing.
    """
    usable = ~np.isnan(known).all(axis=1)
    x, known = x[usable], known[usable]
    if not len(x):
        return False

    def close(row: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
        size = np.median(np.where(np.isfinite(known), abs(known), 0), axis=0)
        failed = np.isnan(row) | np.isnan(other)
        return failed | np.isclose(row, other, rtol=share, atol=share * size)

    for row, share in ((0, ROUNDING), (-1, LOOSE)):
        now = evaluate(x[row][None])
        differs = ~close(now, known[row], share)
        if differs.any():
            return bool((differs & close(now, evaluate(x[row][None]), STEADY)).any())
    return False


def probe(problem: Problem, config: Config) -> dict[str, np.ndarray]:
    """Code cannot be compared across processes and versions, but what it computes can."""
    model, args = model_of(problem), traced_args(problem)
    # Through the user's form and back, as `evaluate` takes them, which rounds a log scale.
    x = model.space.rows("x", model.space.packing.unflatten(probed_points(model.space)))
    first, again = (
        np.hstack(call_on_rows(model, args, x, draws=1)).astype(float) for _ in range(2)
    )
    # A value that is noisy beyond rounding says nothing, even where it happens to repeat.
    steady = _close(first, again, STEADY).all(axis=0)
    probes = {"functions": first, "steady": np.broadcast_to(steady, first.shape)}
    if uses_optax(config):
        probes["minimizer"] = np.asarray(jax.jit(lambda: _first_steps(config.minimizer))())
    return probes


def changed_code(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> str | None:
    """The part that computes something else, if any. Older files have NaN for unsteady values."""
    steady = ours["steady"] & theirs.get("steady", ~np.isnan(theirs["functions"]))
    if not _close(ours["functions"], theirs["functions"], ROUNDING)[steady].all():
        return "functions"
    if "minimizer" in ours and not _close(ours["minimizer"], theirs["minimizer"], ROUNDING).all():
        return "minimizer"
    return None


def _first_steps(minimizer: optax.GradientTransformation) -> jax.Array:
    """The optimizer's first steps on a fixed function of two variables."""

    def loss(x: jax.Array) -> jax.Array:
        return ((x - 1) ** 4).sum()

    optimizer, x = optax.with_extra_args_support(minimizer), jnp.array([0.0, 0.5])
    memory = optimizer.init(x)
    changes = []
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(x)
        change, memory = optimizer.update(grad, memory, x, value=value, grad=grad, value_fn=loss)
        changes.append(change)
        x += change
    return jnp.stack(changes)


def _close(ours: np.ndarray, theirs: np.ndarray, share: float) -> np.ndarray:
    size = np.where(np.isfinite(ours), abs(ours), 0).mean(axis=0)
    return np.isclose(ours, theirs, rtol=share, atol=share * size, equal_nan=True)
