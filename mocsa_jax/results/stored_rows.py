"""A front or a log as the arrays of a result's file. The names here belong to the format."""

import json
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from mocsa_jax.results.rows import Rows, Schema

AnyRows = TypeVar("AnyRows", bound=Rows)

OPTIONAL = ("standard_error", "constraints", "causes")


def to_arrays(rows: Rows, extras: Sequence[str]) -> dict[str, np.ndarray]:
    """Its extras are numbered by their places in `extras`. Objects are stored as JSON."""
    arrays = {"x": rows.flat_x, "f": rows.f, "violation": rows.violation}
    arrays |= {name: vars(rows)[name] for name in OPTIONAL if vars(rows).get(name) is not None}
    for name, extra in rows.extras.items():
        if extra.dtype == object:
            text = json.dumps(extra.tolist()).encode()
            arrays[f"objects.{extras.index(name)}"] = np.frombuffer(text, np.uint8)
        else:
            arrays[f"extras.{extras.index(name)}"] = extra
    return arrays


def from_arrays(
    kind: type[AnyRows], schema: Schema, arrays: Mapping[str, np.ndarray], extras: Sequence[str]
) -> AnyRows:
    """The inverse of `to_arrays`."""
    found = {}
    for place, name in enumerate(extras):
        if f"objects.{place}" in arrays:
            found[name] = np.array(json.loads(arrays[f"objects.{place}"].tobytes()), object)
        elif f"extras.{place}" in arrays:
            found[name] = arrays[f"extras.{place}"]
    optional = {name: arrays[name] for name in OPTIONAL if name in arrays}
    return kind(schema, arrays["x"], arrays["f"], arrays["violation"], extras=found, **optional)


def oldest_format(rows: Rows, extras: Sequence[str]) -> int:
    """The first version of the format whose readers take these rows."""
    if len(rows.extras) < len(extras) or any(each.dtype == object for each in rows.extras.values()):
        return 4
    of_kinds = max((kind.oldest_format for kind in rows.schema.packing.kinds), default=1)
    return of_kinds if rows.standard_error is None else max(of_kinds, 3)
