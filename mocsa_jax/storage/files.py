"""Files: written whole or not at all, and read with a check of their kind and format version."""

import contextlib
import io
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from mocsa_jax.model.containers import Json
from mocsa_jax.tools import checks
from mocsa_jax.version import __version__

FORMAT_VERSIONS = {"result": 4, "checkpoint": 6}  # The newest.

NAME_IN_DRAFT = 50  # Characters of a file's name that its draft shares. Names have a limit.
ZIP_END = b"PK\x05\x06"  # Begins the last record of a ZIP file.
ZIP_ENTRY_COUNT = slice(10, 12)  # The bytes of that record that count the entries.


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    """Write beside `path`, then move into place, so that a crash leaves the old file whole.

    A pipe, a device or this process's own output is written to instead.
    """
    if isinstance(overwrite, str):
        checks.flag("overwrite", overwrite)  # "no" would count as true.
    old = path.stat() if path.exists() else None
    if old and _is_stream(old):
        if path.is_block_device() and not overwrite:
            raise FileExistsError(f"{path} is a disk; choose another path")
        buffer = io.BytesIO()  # An archive wants to seek.
        yield buffer
        with path.open("ab") as stream:
            stream.write(buffer.getvalue())
        return
    if old and old.st_size and not overwrite:
        raise FileExistsError(f"{path} exists; choose another path or pass overwrite=True")
    with _draft_of(path.resolve(), old) as file:  # Write through a link, not over it.
        yield file


@contextlib.contextmanager
def _draft_of(path: Path, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is whole, with the `old` one's mode."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:NAME_IN_DRAFT]}.{secrets.token_hex(4)}.tmp")
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            if old:
                with contextlib.suppress(OSError, AttributeError):  # Not everyone may do this.
                    os.chown(draft, old.st_uid, old.st_gid)
                with contextlib.suppress(PermissionError):  # Some file systems have no modes.
                    draft.chmod(stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """A new name outlasts a power cut only once its folder is on the disk. Not all systems can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_stream(status: os.stat_result) -> bool:
    for descriptor in (1, 2):  # /dev/stdout may lead to a file that the shell holds open.
        with contextlib.suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return True
    return not stat.S_ISREG(status.st_mode)


def write(
    path: Path,
    kind: str,
    header: Mapping[str, Json],
    arrays: Mapping[str, Any],
    overwrite: bool,
    version: int | None = None,
) -> None:
    """Write an `.npz` file of `kind`, in its newest format unless an older `version` will do."""
    version = FORMAT_VERSIONS[kind] if version is None else version
    text = json.dumps({**header, "kind": kind, "written_by": __version__})
    with replacing(path, overwrite) as file:
        np.savez(file, format_version=version, header=text, **arrays)


@contextlib.contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """One changed byte can make the readers of ZIP, NumPy and JSON raise nearly anything."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a mocsa_jax {kind}. It is left as it is; "
            "use another path or restore the file."
        ) from error


def _arrays(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        # NumPy can stop short of a checksum, and a damaged directory can hide its last entries.
        last_record = content[content.rindex(ZIP_END) :]
        listed = int.from_bytes(last_record[ZIP_ENTRY_COUNT], "little")
        if stored.zip.testzip() is not None or len(stored.files) != listed:
            raise zipfile.BadZipFile("a checksum or the count of entries is wrong")
        return dict(stored)


def read(path: Path, kind: str) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """The header and arrays of a file of `kind`. Nothing is unpickled."""
    content = path.read_bytes()
    with refusing_damage(path, kind):
        arrays = _arrays(content)
        version = int(arrays.pop("format_version"))
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSIONS[kind]} that "
            f"mocsa_jax {__version__} reads; upgrade mocsa_jax"
        )
    with refusing_damage(path, kind):
        header = json.loads(str(arrays.pop("header")))
        found = header["kind"]
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}; use another path")
    return header, arrays


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    found = ((name, array) for name, array in arrays.items() if name.startswith(prefix))
    return {name.removeprefix(prefix): array for name, array in found}
