"""Files: written whole or not at all, and read with a check of their kind and format version."""

import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from mocsa_jax.version import __version__

PathLike = str | os.PathLike[str]
FORMAT_VERSIONS = {"result": 1, "checkpoint": 1}


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, got {value!r}")
    path = Path(value).expanduser()
    if path.is_dir():
        raise ValueError(f"{name} must name a file, but {str(path)!r} is a folder")
    return path


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    """Write beside `path`, then move into place, so that a crash leaves the old file whole."""
    if not overwrite and path.exists() and path.stat().st_size:
        raise FileExistsError(f"{path} exists; choose another path or pass overwrite=True")
    path = path.resolve()  # Write through a link, not over it.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool
) -> None:
    text = json.dumps({**header, "kind": kind, "written_by": __version__})
    with replacing(path, overwrite) as file:
        np.savez(file, format_version=FORMAT_VERSIONS[kind], header=text, **arrays)


@contextlib.contextmanager
def _refusing_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a mocsa_jax {kind}. It is left as it is; "
            "use another path or restore the file."
        ) from error


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file of `kind`. Nothing is unpickled."""
    with path.open("rb") as file, _refusing_damage(path, kind):
        with np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = int(arrays.pop("format_version"))
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSIONS[kind]} that "
            f"mocsa_jax {__version__} reads; upgrade mocsa_jax"
        )
    with _refusing_damage(path, kind):
        header = json.loads(str(arrays.pop("header")))
        found = header["kind"]
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}; use another path")
    return header, arrays
