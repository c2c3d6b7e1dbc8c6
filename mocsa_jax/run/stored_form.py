"""The arrays of a checkpoint.

Their names and shapes belong to the file format and never change. The two functions here follow
the code. An array added later must be optional: where it is missing, the blank's stands in.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mocsa_jax.core.bank import Bank
from mocsa_jax.core.dominance import Frame
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State
from mocsa_jax.run.ledger import Ledger


def to_arrays(ledger: Ledger) -> dict[str, Any]:
    """A row for each seed; in `history.*`, a row for each generation of one seed after another.

    The columns of scores are the objectives, the violation and the penalty.
    """
    state, bank, history = ledger.states, ledger.states.bank, ledger.history
    columns = {
        "history.cutoff": history.cutoff,
        "history.accepted": history.accepted,
        "history.bank_size": history.bank_size,
        "history.non_dominated": history.non_dominated,
        "history.feasible": history.feasible,
        "history.evaluations": history.evaluations,
        "history.gradient_evaluations": history.gradient_evaluations,
        "history.best": history.best,
        "history.front": history.front,
    }
    written = np.arange(history.cutoff.shape[1]) <= ledger.generation[:, None]
    return (
        {name: rows[written] for name, rows in columns.items() if rows is not None}
        | {
            "state.key": state.key,
            "state.generation": state.generation,
            "state.bank.members.x": bank.members.x,
            "state.bank.members.scores": bank.members.scores,
            "state.bank.used": bank.used,
            "state.bank.leading": bank.leading,
            "state.bank.size": bank.size,
            "state.bank.stalled": bank.stalled,
            "state.reserve.x": state.reserve.x,
            "state.reserve.scores": state.reserve.scores,
            "state.frame.origin": state.frame.origin,
            "state.frame.unit": state.frame.unit,
            "state.scales": state.scales,
            "state.average_distance": state.average_distance,
            "state.feasible_box": state.feasible_box,
            "earlier": ledger.earlier,
            "progress": ledger.progress,
        }
        | _scouts(state)
    )


def _scouts(state: State) -> dict[str, Any]:
    """Work in progress, under the code's own names. The bank has been offered all that it found,
    so where these do not fit a later release, its scouts set out anew."""
    leaves = jax.tree.leaves_with_path(state.scouts)
    return {f"scouts{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def from_arrays(stored: Mapping[str, np.ndarray], blank: Ledger) -> Ledger:
    """The stored run, in the dtypes of `blank`."""
    templates = to_arrays(blank)
    generation = stored["state.generation"].astype(int)
    written = np.arange(generation.max() + 1) <= generation[:, None]

    def array(name: str) -> Any:
        return stored[name].astype(templates[name].dtype).reshape(templates[name].shape)

    def column(name: str) -> Any:
        if name not in templates:
            return None
        rows = np.zeros(written.shape + templates[name].shape[1:], templates[name].dtype)
        rows[written] = stored[name]
        return rows

    scouts, wanted = blank.states.scouts, _scouts(blank.states)
    if all(name in stored and stored[name].shape == wanted[name].shape for name in wanted):
        scouts = jax.tree.unflatten(jax.tree.structure(scouts), map(array, wanted))
    bank = Bank(
        members=Solutions(array("state.bank.members.x"), array("state.bank.members.scores")),
        used=array("state.bank.used"),
        leading=array("state.bank.leading"),
        size=array("state.bank.size"),
        stalled=array("state.bank.stalled"),
    )
    states = State(
        key=array("state.key"),
        generation=array("state.generation"),
        bank=bank,
        reserve=Solutions(array("state.reserve.x"), array("state.reserve.scores")),
        frame=Frame(array("state.frame.origin"), array("state.frame.unit")),
        scales=array("state.scales"),
        average_distance=array("state.average_distance"),
        feasible_box=array("state.feasible_box"),
        scouts=scouts,
    )
    history = Info(
        cutoff=column("history.cutoff"),
        accepted=column("history.accepted"),
        bank_size=column("history.bank_size"),
        non_dominated=column("history.non_dominated"),
        feasible=column("history.feasible"),
        evaluations=column("history.evaluations"),
        gradient_evaluations=column("history.gradient_evaluations"),
        best=column("history.best"),
        front=column("history.front"),
    )
    return dataclasses.replace(
        blank,
        states=states,
        generation=generation,
        evaluations=column("history.evaluations").sum(axis=1, dtype=np.int64),
        history=history,
        earlier=array("earlier"),
        progress=array("progress"),
    )
