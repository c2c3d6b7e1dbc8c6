"""Checks that every release needs. Files are read here without the library."""

import inspect
import json
import shutil
from base64 import b64decode
from unittest import mock

import numpy as np

from mocsa_jax.storage import checkpoints


def assert_takes(function, signature):
    """Later releases may add arguments, and make a required one optional."""
    then = inspect.signature(eval(f"lambda {signature}: None")).parameters
    now = inspect.signature(function).parameters
    for place, (name, old) in enumerate(then.items()):
        assert name in now and (old.default is old.empty or now[name].default == old.default)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(now)[place] == name and now[name].kind is old.kind
    assert all(new.default is not new.empty for name, new in now.items() if name not in then)


def copied(files, name, folder):
    """The checkpoint, with its journal if it has one."""
    for path in files.glob(f"{name}.checkpoint.*"):
        shutil.copy(path, folder)
    return folder / f"{name}.checkpoint.npz"


def assert_holds(result, path):
    """Against the arrays of a result's file."""
    stored = np.load(path)
    header = json.loads(str(stored["header"]))
    for name in ("seed", "generations", "evaluations", "gradient_evaluations", "stop_reason"):
        assert getattr(result, name) == header[name]
    sets = {"": result, "reserve.": result.reserve, "evaluated.": result.evaluated}
    assert (result.evaluated is not None) == ("evaluated.x" in stored)
    for prefix, rows in sets.items():
        if rows is not None:
            _assert_same_rows(rows, stored, prefix, header["extras"])
    for name in stored:
        if name.startswith("history."):
            np.testing.assert_array_equal(result.history[name[8:]], stored[name])


def _assert_same_rows(rows, stored, prefix, extras):
    np.testing.assert_array_equal(rows.flat_x, stored[f"{prefix}x"])
    np.testing.assert_array_equal(rows.violation, stored[f"{prefix}violation"])
    if f"{prefix}standard_error" in stored:  # Estimated anew, and so rounded as this machine does.
        np.testing.assert_allclose(rows.f, stored[f"{prefix}f"], atol=1e-5)
        errors = stored[f"{prefix}standard_error"]
        np.testing.assert_allclose(rows.standard_error, errors, atol=1e-5)
    else:
        np.testing.assert_array_equal(rows.f, stored[f"{prefix}f"])
    for place, name in enumerate(extras):
        if f"{prefix}objects.{place}" in stored:
            text = stored[f"{prefix}objects.{place}"].tobytes().decode()
            assert json.dumps(rows.extras[name].tolist()) == text
        else:
            extra = stored[f"{prefix}extras.{place}"]
            rounding = 1e-6 if extra.dtype.kind == "f" else 0
            np.testing.assert_allclose(rows.extras[name] - extra, 0 * extra, atol=rounding)


def journaled(files, name):
    """The numbers of each entry that a journal says was told."""
    lines = (files / f"{name}.checkpoint.npz.journal").read_bytes().splitlines()[1:]
    told = [line for line in lines if b'"is_told": false' not in line]
    return np.array([np.frombuffer(b64decode(line.split()[1])) for line in told])


def as_loaded(call):
    """The arrays of a run as its checkpoint hands them over, since no result shows them all."""
    with mock.patch.object(checkpoints, "from_arrays", wraps=checkpoints.from_arrays) as read:
        call()
    stored, blank, solver = read.call_args.args
    return checkpoints.to_arrays(checkpoints.from_arrays(stored, blank, solver), solver)
