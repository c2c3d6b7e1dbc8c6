"""The arrays of a checkpoint.

Their names and shapes belong to the file format and never change. An array's name is its path in
`RunRecord`, as the code spelt that when the array was first stored. One that is added later must be
optional, as those of the scouts are.
"""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from mocsa_jax.arrays import PyTree, Tree
from mocsa_jax.tracking.record import RunRecord

# The fields that the code has renamed since, each with its name in the file.
_FILE_NAMES = {
    "state.bank.non_dominated": "state.bank.leading",
    "state.normalization.ideal": "state.frame.origin",
    "state.normalization.spread": "state.frame.unit",
    "scouts.goal.reference": "scouts.goal.anchor",
    "scouts.memory.remaining_gain": "scouts.memory.promise",
    "scouts.memory.curvature.scale": "scouts.memory.curvature.level",
    "scouts.to_beat": "scouts.mark",
    "scouts.last_leap": "scouts.stride",
    "scouts.idle_outings": "scouts.idle",
    "scouts.next_action": "scouts.orders",
    "scouts.rest_left": "scouts.rest",
    "scouts.last_rest": "scouts.pause",
    "scouts.uncounted_cost": "scouts.unreported",
}


def to_arrays(record: RunRecord) -> dict[str, np.ndarray]:
    """A row for each seed; in `history.*`, a row for each generation of one seed after another.

    The columns of scores are the objectives, the violation and the penalty.
    """
    written = np.arange(record.history.cutoff.shape[1]) <= record.generation[:, None]
    return {
        **{name: rows[written] for name, rows in _named("history", record.history).items()},
        **_named("state", record.states._replace(scouts=None)),
        "earlier": record.checked_scores,
        "progress": record.checked_gain,
        **_named("scouts", record.states.scouts),
    }


def from_arrays(stored: Mapping[str, np.ndarray], blank: RunRecord) -> RunRecord:
    """The stored run, in the dtypes of `blank`."""
    states = _read("state", blank.states._replace(scouts=None), stored)
    # The bank has been offered all that the scouts found. So where theirs is no state of this
    # release, as in a file from before there were any, nothing is lost if they set out anew.
    scouts = blank.states.scouts
    wanted = _named("scouts", scouts).items()
    if all(name in stored and stored[name].shape == array.shape for name, array in wanted):
        scouts = _read("scouts", scouts, stored)

    generation = stored["state.generation"].astype(int)
    written = np.arange(generation.max() + 1) <= generation[:, None]
    columns = []
    for name, no_rows in _named("history", blank.history).items():
        columns.append(np.zeros(written.shape + no_rows.shape[2:], no_rows.dtype))
        columns[-1][written] = stored[name]
    history = jax.tree.unflatten(jax.tree.structure(blank.history), columns)
    return dataclasses.replace(
        blank,
        states=states._replace(scouts=scouts),
        generation=generation,
        evaluations=history.evaluations.sum(axis=1, dtype=np.int64),
        history=history,
        checked_scores=_read("earlier", blank.checked_scores, stored),
        checked_gain=_read("progress", blank.checked_gain, stored),
    )


def _named(prefix: str, tree: PyTree) -> dict[str, np.ndarray]:
    """The arrays of a pytree, by their names in the file."""
    paths = jax.tree.leaves_with_path(tree)
    in_code = ((prefix + jax.tree_util.keystr(path), array) for path, array in paths)
    return {_FILE_NAMES.get(name, name): array for name, array in in_code}


def _read(prefix: str, like: Tree, stored: Mapping[str, np.ndarray]) -> Tree:
    """A pytree of stored arrays, in the shapes and dtypes of `like`."""
    arrays = [
        stored[name].astype(blank.dtype).reshape(blank.shape)
        for name, blank in _named(prefix, like).items()
    ]
    return jax.tree.unflatten(jax.tree.structure(like), arrays)
