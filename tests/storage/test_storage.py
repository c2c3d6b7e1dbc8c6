"""Damaged files, and writing over things."""

import os
import stat
import subprocess
import sys
import threading

import pytest
from comparing import assert_identical
from shared import STORED

import mocsa_jax as mocsa

FILE = STORED / "result-1.npz"
RESULT = mocsa.Result.load(FILE)


def test_one_changed_byte_is_refused_or_harmless(tmp_path):
    whole, path, refused = FILE.read_bytes(), tmp_path / "result", 0
    for place in [*range(0, len(whole) - 300, 11), *range(len(whole) - 300, len(whole))]:
        damaged = bytearray(whole)
        damaged[place] ^= (1, 0x40, 0xFF)[place % 3]
        path.write_bytes(damaged)
        try:
            assert_identical(mocsa.Result.load(path), RESULT)
        except ValueError as error:
            assert "truncated, damaged or not a mocsa_jax result" in str(error)
            refused += 1
    assert refused > 400


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
@pytest.mark.parametrize("method", ["to_csv", "save"])
def test_the_mode_is_kept(method, mode, tmp_path):
    path = tmp_path / "mine"
    path.write_text("old")
    path.chmod(mode)
    with pytest.raises(TypeError, match="overwrite must be True or False"):
        getattr(RESULT, method)(path, overwrite="no")
    getattr(RESULT, method)(path, overwrite=True)
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_size > 3


@pytest.mark.parametrize("method", ["to_csv", "save"])
def test_a_pipe_is_written_to(method, tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    getattr(RESULT, method)(pipe)
    reader.join(10)
    getattr(RESULT, method)(tmp_path / "file")
    assert pipe.is_fifo() and len(received[0]) == (tmp_path / "file").stat().st_size
    with pytest.raises(ValueError, match="checkpoint must be a regular file"):
        mocsa.minimize(mocsa.problems.get("zdt1"), checkpoint=pipe)


@pytest.mark.slow
def test_standard_output_that_goes_to_a_file_keeps_what_it_holds(tmp_path):
    code = f"import mocsa_jax as m; m.Result.load({str(FILE)!r}).to_csv('/dev/stdout')"
    with (tmp_path / "log").open("a") as log:
        print("before", file=log, flush=True)
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert (tmp_path / "log").read_text().startswith("before\ncost,gain")
