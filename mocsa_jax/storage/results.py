"""The file of a result. The names here belong to the format."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mocsa_jax.model.containers import Json
from mocsa_jax.model.packing import Packing
from mocsa_jax.storage import files

FACTS = ("seed", "generations", "evaluations", "gradient_evaluations", "stop_reason")
LABELS = ("variable_names", "objective_names", "maximize")
# The prefix of each set of points, and the name of each of its fields.
PREFIXES = {"": "", "reserve": "reserve.", "evaluated": "evaluated."}
ARRAYS = {"flat_x": "x", "f": "f", "violation": "violation"}
OPTIONAL = {
    "standard_error": "standard_error",
    "causes": "causes",
    "tradeoffs": "tradeoffs",
    "flat_multipliers": "multipliers",
    "optimality": "optimality",
}
# Earlier releases take an array "constraints" only from a log, and pass over what they do not know.
CONSTRAINTS = {"": "constraint_values", "reserve": "constraint_values", "evaluated": "constraints"}
LATER_LABELS = ("logarithmic", "constraints", "limits", "typical_sizes")

Fields: TypeAlias = Mapping[str, Any]  # Those of a dataclass or a named tuple, by name.


class StoredResult(NamedTuple):
    """A result as plain data.

    Attributes:
        facts: the FACTS.
        schema: the LABELS, any LATER_LABELS, and the `packing` of the variables.
        sets: of points, by the keys of PREFIXES. Each has ARRAYS, `extras`, and any of OPTIONAL
            and of `flat_constraints`.
    """

    facts: Fields
    schema: Fields
    sets: Mapping[str, Fields]
    history: dict[str, np.ndarray]


def write_result(path: Path, result: StoredResult, overwrite: bool) -> None:
    """In the oldest format that will do, so that earlier releases can still read the file."""
    packing = result.schema["packing"]
    extras = list(dict.fromkeys(name for rows in result.sets.values() for name in rows["extras"]))
    header = {**result.facts, **{name: result.schema[name] for name in LABELS + LATER_LABELS}}
    header |= {"layout": packing.to_json(), "extras": extras}
    arrays = {f"history.{name}": array for name, array in result.history.items()}
    for key, rows in result.sets.items():
        own = _to_arrays(rows, extras, _optional_in(key))
        arrays |= {PREFIXES[key] + name: array for name, array in own.items()}
    versions = [_oldest_format(rows, extras) for rows in result.sets.values()]
    versions += [kind.oldest_format for kind in packing.kinds]
    files.write(path, "result", header, arrays, overwrite, max(versions))


def read_result(path: Path) -> StoredResult:
    """Of this or any earlier release."""
    header, arrays = files.read(path, "result")
    with files.refusing_damage(path, "result"):
        schema: dict[str, Any] = {name: tuple(header[name]) for name in LABELS}
        schema |= {name: _in_tuples(header.get(name, [])) for name in LATER_LABELS}
        schema["packing"] = Packing.from_json(header["layout"])
        sets = {
            key: _from_arrays(
                files.under(prefix, arrays), header.get("extras", ()), _optional_in(key)
            )
            for key, prefix in PREFIXES.items()
            if key != "evaluated" or "evaluated.x" in arrays
        }
        facts = {name: header[name] for name in FACTS}
        return StoredResult(facts, schema, sets, files.under("history.", arrays))


def _optional_in(key: str) -> dict[str, str]:
    """The names of the arrays that a set may have, by their fields."""
    return OPTIONAL | {"flat_constraints": CONSTRAINTS[key]}


def _in_tuples(data: Json) -> Json:
    return tuple(map(_in_tuples, data)) if isinstance(data, list) else data


def _to_arrays(
    rows: Fields, extras: Sequence[str], optional: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """Its extras are numbered by their places in `extras`. Objects are stored as JSON."""
    arrays = {name: rows[field] for field, name in ARRAYS.items()}
    arrays |= {name: rows[field] for field, name in optional.items() if rows.get(field) is not None}
    for name, extra in rows["extras"].items():
        if extra.dtype == object:
            text = json.dumps(extra.tolist()).encode()
            arrays[f"objects.{extras.index(name)}"] = np.frombuffer(text, np.uint8)
        else:
            arrays[f"extras.{extras.index(name)}"] = extra
    return arrays


def _from_arrays(
    arrays: Mapping[str, np.ndarray], extras: Sequence[str], optional: Mapping[str, str]
) -> Fields:
    found = {}
    for place, name in enumerate(extras):
        if f"objects.{place}" in arrays:
            found[name] = np.array(json.loads(arrays[f"objects.{place}"].tobytes()), object)
        elif f"extras.{place}" in arrays:
            found[name] = arrays[f"extras.{place}"]
    present = {field: arrays[name] for field, name in optional.items() if name in arrays}
    return {field: arrays[name] for field, name in ARRAYS.items()} | present | {"extras": found}


def _oldest_format(rows: Fields, extras: Sequence[str]) -> int:
    """The first version of the format whose readers take these rows."""
    own = rows["extras"].values()
    if len(own) < len(extras) or any(each.dtype == object for each in own):
        return 4
    return 1 if rows["standard_error"] is None else 3
