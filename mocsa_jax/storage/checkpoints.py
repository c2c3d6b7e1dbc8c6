"""Saving a run at intervals, and resuming it only for the call that made it."""

import contextlib
import dataclasses
import itertools
import json
import operator
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike, DTypeLike

from mocsa_jax.call import Call
from mocsa_jax.config import Config, uses_optax
from mocsa_jax.model.containers import Json
from mocsa_jax.model.data import digest
from mocsa_jax.model.evaluation import Model, call_on_rows
from mocsa_jax.model.problem import Problem, model_of, traced_args
from mocsa_jax.model.space import Space
from mocsa_jax.model.start_points import distinct_inside
from mocsa_jax.state.state import RunRecord
from mocsa_jax.storage import files
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, working_dtype

INTERVAL = 5.0  # Seconds between saves: what a kill may cost a JAX problem.
WORK_PER_SAVE = 20  # The interval is at least so many times as long as a save takes.
# The first format version whose readers know each solver. One that is not listed gets the newest.
FIRST_FORMAT_OF_SOLVER = {"mocsa": 1, "adaptive": 2, "training": 3, "relay": 5}
FIRST_FORMAT_OF_NOISE_AND_UNBOUNDED = 3
FIRST_FORMAT_OF_TRAINING_WITHOUT_GRADIENTS = 4
FIRST_FORMAT_OF_WIDTH = 6


class StoredPlan(NamedTuple):
    """The name of a run's solver, and the settings in which that departs from the user's."""

    solver: str
    settings: dict[str, Json]


class Checkpoint:
    """The file of a call. If it exists, it is read and refused unless this call made it.

    Args:
        plan: for a new run. A stored one keeps its own.
        initial: (k, n) the call's start points.
        as_user: calls a function under the user's own mesh.

    Attributes:
        config: the caller's, but with the defaults that the file was written under.
        plan: that of the run.
        arrays: all that the file held.
        probes: the values by which the user's code is recognized.
        name: tells this run from an earlier one at the same path.
    """

    def __init__(
        self,
        call: Call,
        plan: StoredPlan,
        initial: np.ndarray,
        as_user: Callable[..., dict[str, np.ndarray]] = operator.call,
    ) -> None:
        assert call.checkpoint is not None
        self.path = writable(call.checkpoint)
        self.name = uuid.uuid4().hex
        self.arrays: dict[str, np.ndarray] = {}
        self.probes: dict[str, np.ndarray] = {}
        self._call = call
        self._initial = initial
        self._next_save = 0.0
        self._is_failing = False
        if not call.model.is_black_box:  # That is too dear to probe, and is known by its log.
            self.probes = as_user(probe, call.problem, call.config)

        self.config, self.plan = self._open() if self.path.exists() else (call.config, plan)
        self._header = {
            "call": self._describe(self.config, working_dtype()),
            "defaults": _settings(Config()),
            "solver": self.plan.solver,
            "plan": self.plan.settings,
            "name": self.name,
        }

    def restored(self, blank: RunRecord) -> RunRecord:
        """The stored run, or the `blank` one of its solver if there is no file yet."""
        if not self.arrays:
            return blank
        with files.refusing_damage(self.path, "checkpoint"):
            return from_arrays(self.arrays, blank, self.plan.solver)

    @property
    def is_due(self) -> bool:
        """Whether it is time for the next save."""
        return time.monotonic() >= self._next_save

    def save(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Replace the file by one that holds these arrays."""
        start = time.monotonic()
        probes = {f"probe.{name}": values for name, values in self.probes.items()}
        arrays = {**probes, **arrays}
        files.write(self.path, "checkpoint", self._header, arrays, True, self._version)
        end = time.monotonic()
        self._next_save = end + max(INTERVAL, WORK_PER_SAVE * (end - start))
        self._is_failing = False

    @contextlib.contextmanager
    def surviving_failure(self) -> Iterator[None]:
        """For writing during a run, which a full disk must not end. It warns once, until a save."""
        try:
            yield
        except OSError as error:
            self._next_save = time.monotonic() + INTERVAL
            was_failing, self._is_failing = self._is_failing, True
            if not was_failing:
                checks.warn(
                    f"checkpoint {self.path} could not be written: {error}. The run goes on and "
                    "tries again, but its result may hold more than the file does."
                )

    @property
    def _version(self) -> int:
        """The oldest format that will do, so that earlier releases can still resume the file."""
        model, newest = self._call.model, files.FORMAT_VERSIONS["checkpoint"]
        of_solver = FIRST_FORMAT_OF_SOLVER.get(self.plan.solver, newest)
        if "width" in self.plan.settings:
            return FIRST_FORMAT_OF_WIDTH
        if self.plan.solver == "training" and not model.differentiable:
            return FIRST_FORMAT_OF_TRAINING_WITHOUT_GRADIENTS
        if model.noisy or model.space.unbounded.any():
            return max(of_solver, FIRST_FORMAT_OF_NOISE_AND_UNBOUNDED)
        return of_solver

    def refuse(self, difference: str) -> NoReturn:
        """Raise the error for a file of another call."""
        raise ValueError(
            f"checkpoint {self.path} is from another problem or setting: {difference}. It is left "
            "as it is; repeat the original call, or use another path."
        )

    def _open(self) -> tuple[Config, StoredPlan]:
        """Read the file, and return its settings and its plan if it is of this call."""
        is_black_box = self._call.model.is_black_box
        header, self.arrays = files.read(self.path, "checkpoint")
        with files.refusing_damage(self.path, "checkpoint"):
            theirs = {"limits": "none"} | header["call"]  # There were none before it was stored.
            config = with_former_defaults(self._call.config, header)
            # A black box runs in float64 whatever precision it began in.
            dtype = theirs[PRECISION] if is_black_box else working_dtype()
        for name, ours in self._describe(config, dtype).items():
            if theirs.get(name, ours) != ours:  # A setting that is newer than the file is free.
                self.refuse(f"its {name} was {theirs[name]}, and is now {ours}")

        self.name = header.get("name", self.name)
        stored_probes = files.under("probe.", self.arrays)
        if is_black_box:
            self.probes = stored_probes
        else:
            self._compare_code(stored_probes, config)
        return config, _plan_of(header)

    def _compare_code(self, stored_probes: dict[str, np.ndarray], config: Config) -> None:
        with files.refusing_damage(self.path, "checkpoint"):
            changed = changed_code(self.probes, stored_probes)
        if changed and "steady" not in stored_probes:
            with jax.default_matmul_precision("default"):  # As such an early file was written.
                probes = probe(self._call.problem, config)
            changed = changed_code(probes, stored_probes)
        if changed:
            self.refuse(f"its {changed} gave other values")

    def _describe(self, config: Config, dtype: DTypeLike) -> dict[str, Json]:
        call = self._call
        initial = distinct_inside(call.model.space, self._initial, dtype)
        rest = describe(call, initial, dtype)
        return _settings(config) | rest


def _plan_of(header: Mapping[str, Json]) -> StoredPlan:
    """Early files do not name their solver, but only one of them had each of these settings."""
    settings = header.get("plan", {})
    by_settings = (
        "adaptive" if "allowance" in settings else "training" if "steps" in settings else "mocsa"
    )
    return StoredPlan(header.get("solver", by_settings), settings)


def writable(path: Path) -> Path:
    """The path of a checkpoint, found out to be usable before any work is done."""
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint must be a regular file, and {path} is not")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"checkpoint cannot be written in {path.parent}")
    return path


# --- Recognizing the call that made a checkpoint.
#
# The names, the digests and the probed points here belong to the file format, and never change.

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


def _settings(config: Config) -> dict[str, Json]:
    """The settings that a resumed run must share, which is all but `generations`."""
    fields = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    del fields["generations"], fields["_keywords"]
    minimizer = "optax" if uses_optax(config) else config.minimizer
    return fields | {"max_bank_size": config.capacity, "minimizer": minimizer}


def with_former_defaults(config: Config, header: Mapping[str, Json]) -> Config:
    """A setting that was left at its default then and now keeps the value it had then."""
    old_defaults, old_call = header.get("defaults", FIRST_DEFAULTS), header["call"]
    defaults, call = _settings(Config()), _settings(config)
    changes = {}
    for name in (old_defaults.keys() & defaults.keys()) - {"max_bank_size"}:
        left_alone = old_call.get(name) == old_defaults[name] and call[name] == defaults[name]
        if left_alone and old_defaults[name] != defaults[name]:
            changes[name] = old_defaults[name]
    return dataclasses.replace(config, **changes) if changes else config


def describe(call: Call, initial: np.ndarray, dtype: DTypeLike) -> dict[str, Json]:
    """All of a call but its settings and its code."""
    model, seeds, signs = call.model, call.seeds, np.where(call.model.maximize, -1, 1)
    return {
        "seed": seeds if len(seeds) <= MOST_LISTED_SEEDS else digest(np.array(seeds, np.int64)),
        PRECISION: np.dtype(dtype).name,
        "n_variables": model.space.size,
        "limits": "none" if call.limits is None else str((call.limits * signs).tolist()),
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


def recognize_black_box(
    evaluate: Callable[[np.ndarray], np.ndarray], x: np.ndarray, known: np.ndarray
) -> Literal["same", "changed", "noisy"]:
    """Whether a black box still has the `known` (k, r) values at x (k, n), by two evaluations.

    A value that differs is evaluated once more, to tell a change from noise.
    """
    usable = ~np.isnan(known).all(axis=1)
    x, known = x[usable], known[usable]
    if not len(x):
        return "same"

    def close(row: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
        size = np.median(np.where(np.isfinite(known), abs(known), 0), axis=0)
        failed = np.isnan(row) | np.isnan(other)
        return failed | np.isclose(row, other, rtol=share, atol=share * size)

    for row, share in ((0, ROUNDING), (-1, LOOSE)):
        now = evaluate(x[row][None])
        differs = ~close(now, known[row], share)
        if differs.any():
            again = evaluate(x[row][None])
            if (differs & close(now, again, STEADY)).any():
                return "changed"
            return "same" if close(now, again, LOOSE).all() else "noisy"
    return "same"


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


# --- The arrays of a checkpoint.
#
# Their names and shapes belong to the file format and never change. An array's name is its path in
# `RunRecord`, as the code spelt that when the array was first stored. One that is added later must
# be optional, as those of the scouts are.

# The parts of a path that the code has renamed since, with their names in the file, in order.
# A solver's own arrays are under its name.
_FILE_NAMES = {
    "state.mocsa.scouts": "scouts",
    "state.adaptive.scouts": "scouts",
    "state.adaptive.allocation": "state.pace",
    "state.relay.search.scouts": "scouts",
    "state.bank.non_dominated": "state.bank.leading",
    "state.normalization.ideal": "state.frame.origin",
    "state.normalization.spread": "state.frame.unit",
    "scouts.scalarization": "scouts.goal",
    "scouts.goal.reference": "scouts.goal.anchor",
    "scouts.memory.remaining_gain": "scouts.memory.promise",
    "scouts.memory.curvature.scale": "scouts.memory.curvature.level",
    "scouts.to_beat": "scouts.mark",
    "scouts.last_leap": "scouts.stride",
    "scouts.paid_perturbations": "scouts.age",
    "scouts.idle_runs": "scouts.idle",
    "scouts.next_action": "scouts.orders",
    "scouts.backoff_left": "scouts.rest",
    "scouts.last_backoff": "scouts.pause",
    "scouts.uncounted_cost": "scouts.unreported",
}


# Arrays that a file may lack. They then begin blank, and the run soon fills them.
_ADDED_LATER = (
    r"\.(records|survey|compression|minima|relaxed|evidence|anchor)\."
    r"|\.(constraints|is_relaxed|is_on_hop|polished|is_estimated|faults|is_rough)$"
)


def to_arrays(record: RunRecord, solver: str) -> dict[str, np.ndarray]:
    """A row for each seed; in `history.*`, a row for each generation of one seed after another.

    The columns of scores are the objectives, the violation and the penalty.
    """
    written = np.arange(record.history.cutoff.shape[1]) <= record.generation[:, None]
    return {
        **{name: rows[written] for name, rows in _named("history", record.history, solver).items()},
        **_named("state", record.states, solver),
        "earlier": record.checked_scores,
        "progress": record.checked_gain,
    }


def from_arrays(stored: Mapping[str, np.ndarray], blank: RunRecord, solver: str) -> RunRecord:
    """The stored run, in the dtypes of `blank`."""
    wanted = _named("state", blank.states, solver)
    added = {name: array for name, array in wanted.items() if re.search(_ADDED_LATER, name)}
    stored = {**added, **stored}
    # The bank has been offered all that the scouts found. So where theirs is no state of this
    # release, as in a file from before there were any, nothing is lost if they set out anew.
    scouts = {name: array for name, array in wanted.items() if name.startswith("scouts.")}
    if not all(name in stored and stored[name].shape == scouts[name].shape for name in scouts):
        stored = {**stored, **scouts}

    def read(name: str, like: np.ndarray) -> np.ndarray:
        return stored[name].astype(like.dtype).reshape(like.shape)

    generation = stored["state.generation"].astype(int)
    written = np.arange(generation.max() + 1) <= generation[:, None]
    columns = []
    for name, no_rows in _named("history", blank.history, solver).items():
        columns.append(np.zeros(written.shape + no_rows.shape[2:], no_rows.dtype))
        columns[-1][written] = stored[name]
    history = jax.tree.unflatten(jax.tree.structure(blank.history), columns)
    return dataclasses.replace(
        blank,
        states=jax.tree.unflatten(
            jax.tree.structure(blank.states), itertools.starmap(read, wanted.items())
        ),
        generation=generation,
        evaluations=history.evaluations.sum(axis=1, dtype=np.int64),
        history=history,
        checked_scores=read("earlier", blank.checked_scores),
        checked_gain=read("progress", blank.checked_gain),
    )


def _named(prefix: str, tree: PyTree, solver: str) -> dict[str, np.ndarray]:
    """The arrays of a pytree, by their names in the file."""
    named = {}
    for path, array in jax.tree.leaves_with_path(tree):
        name = (prefix + jax.tree_util.keystr(path)).replace("state.own", f"state.{solver}", 1)
        for in_code, in_file in _FILE_NAMES.items():
            name = name.replace(in_code, in_file, 1)
        named[name] = array
    return named
