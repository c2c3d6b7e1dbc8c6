import dataclasses
import json
import shutil
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import optax
import pytest
from comparing import assert_identical
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax.drivers.tracking import blank_record
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner
from mocsa_jax.storage import checkpoints, files

JOB = """
import sys, time
import mocsa_jax as mocsa
folder, batch, pause = sys.argv[1], sys.argv[2] == "batch", float(sys.argv[3])
problem, config = mocsa.problems.get("tnk"), mocsa.Config(generations=60, parents=4)
starts = []
def callback(now):
    starts.append((now[0] if batch else now).generations)
    time.sleep(pause * (starts[-1] >= 20))
mocsa.storage.checkpoints.INTERVAL = 0
call = {"checkpoint": folder + "/run.npz", "callback": callback}
if batch:
    results = mocsa.minimize_batch(problem, config, seeds=[2, 0, 1], **call)
else:
    results = [mocsa.minimize(problem, config, seed=2, **call)]
for result in results:
    result.save(f"{folder}/seed{result.seed}.npz")
print(starts[0])
"""


@pytest.mark.parametrize("kind", ["single", "batch"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(kind, tmp_path, environment):
    def command(folder, pause):
        return [sys.executable, "-c", JOB, str(tmp_path / folder), kind, str(pause)]

    path, deadline = tmp_path / "broken" / "run.npz", time.monotonic() + 120
    with subprocess.Popen(command("broken", 600), env=environment) as victim:
        while not path.exists() and victim.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.05)
        victim.kill()
    assert victim.returncode == -9
    first_seen = [
        int(subprocess.check_output(command(f, 0), env=environment)) for f in ("broken", "whole")
    ]
    assert first_seen[0] > first_seen[1] == 0
    names = [file.name for file in (tmp_path / "whole").glob("seed*")]
    assert len(names) == (3 if kind == "batch" else 1)
    for name in names:
        assert_identical(*(mocsa.Result.load(tmp_path / f / name) for f in ("broken", "whole")))


def shifted(x, shift):
    return [(x**2).sum(), ((x - shift) ** 2).sum()]


PROBLEM = mocsa.Problem(shifted, -2, [2, 2], args=1.0)


@pytest.fixture
def saved(small, tmp_path):
    path = tmp_path / "deep" / "run"
    mocsa.minimize(PROBLEM, dataclasses.replace(small, generations=17), checkpoint=path)
    return path


def test_more_generations_continue_a_finished_run(saved, small):
    assert_identical(
        mocsa.minimize(PROBLEM, small, checkpoint=saved), mocsa.minimize(PROBLEM, small)
    )
    stamp = saved.stat().st_mtime_ns
    with pytest.warns(UserWarning, match="checkpoint is at generation 40"):
        fewer = mocsa.minimize(PROBLEM, dataclasses.replace(small, generations=5), checkpoint=saved)
    assert fewer.generations == 40 and saved.stat().st_mtime_ns == stamp
    assert list(saved.parent.iterdir()) == [saved]


def test_seeds_that_stopped_apart_resume_as_if_unbroken(small, tmp_path):
    config, stop = (
        dataclasses.replace(small, generations=100),
        mocsa.Stop(tolerance=0.02, patience=7),
    )
    call = {"seeds": range(6), "checkpoint": tmp_path / "run"}
    mocsa.minimize_batch(
        PROBLEM, config, stop=stop, callback=lambda b: b[0].generations >= 10, **call
    )
    stopped = mocsa.minimize_batch(PROBLEM, config, stop=stop, **call)
    assert len({result.generations for result in stopped}) > 1
    for rule, batch in ((stop, stopped), (None, mocsa.minimize_batch(PROBLEM, config, **call))):
        for result in batch:
            assert_identical(result, mocsa.minimize(PROBLEM, config, seed=result.seed, stop=rule))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"initial": [0, 0]}, "initial"),
        ({"config": mocsa.Config()}, "bank_size was 12"),
        ({"problem": PROBLEM.with_args(1.5)}, "args"),
        ({"problem": mocsa.Problem(shifted, -2, [2, 3], args=1.0)}, "bounds"),
        (
            {"problem": mocsa.Problem(lambda x, a: shifted(x, 1.01), -2, [2, 2], args=1.0)},
            "functions",
        ),
    ],
)
def test_another_call_is_refused(saved, small, change, message):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=f"another problem or setting: its {message}"):
        mocsa.minimize(**{"problem": PROBLEM, "config": small, "checkpoint": saved} | change)
    assert saved.read_bytes() == before


@pytest.mark.slow
def test_another_precision_or_optimizer_is_refused(saved, small, tmp_path):
    with jax.enable_x64(), pytest.raises(ValueError, match="jax_enable_x64"):
        mocsa.minimize(PROBLEM, small, checkpoint=saved)
    first, second = (dataclasses.replace(small, minimizer=optax.adam(rate)) for rate in (0.1, 0.2))
    mocsa.minimize(PROBLEM, first, checkpoint=tmp_path / "adam")
    with pytest.raises(ValueError, match="its minimizer"):
        mocsa.minimize(PROBLEM, second, checkpoint=tmp_path / "adam")


def test_damaged_foreign_and_newer_files_are_refused_and_left(saved, small, tmp_path):
    whole = saved.read_bytes()
    np.savez(tmp_path / "newer.npz", **dict(np.load(saved)) | {"format_version": 7})
    np.save(tmp_path / "array.npy", np.ones(3))
    mocsa.minimize(PROBLEM, small).save(tmp_path / "result")
    flipped = whole[:900] + bytes(200) + whole[1100:]
    damaged = [
        whole[: len(whole) // 2],
        flipped,
        b"",
        b"notes",
        (tmp_path / "array.npy").read_bytes(),
    ]
    for content, message in [
        *((content, "truncated, damaged or not a mocsa_jax checkpoint") for content in damaged),
        ((tmp_path / "newer.npz").read_bytes(), "format version 7, newer"),
        ((tmp_path / "result").read_bytes(), "holds a result, not a checkpoint"),
    ]:
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            mocsa.minimize(PROBLEM, small, checkpoint=saved)
        assert saved.read_bytes() == content


def test_a_failed_write_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(OSError, match="full"), files.replacing(saved, overwrite=True) as file:
        file.write(b"half")
        raise OSError("disk full")
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_checkpoint_of_format_1_resumes(small, tmp_path):
    path = shutil.copy(STORED / "checkpoint-1.npz", tmp_path)
    seen = []
    result = mocsa.minimize(PROBLEM, small, checkpoint=path, callback=seen.append)
    assert seen[0].generations == 18 and result.generations == len(result.history["cutoff"]) == 40
    np.testing.assert_allclose(result.f.min(axis=0), 0, atol=1e-4)


def edit_header(path, change):
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"]))
    change(header)
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(header)})


def test_changed_defaults_and_new_settings_need_no_new_format(saved, small):
    def as_if_older(header):
        header["defaults"] |= {"bank_size": 12, "reserve_size": 40}
        del header["call"]["nearby_mates"]

    edit_header(saved, as_if_older)
    call = mocsa.Config(generations=40, parents=6, crossovers=8)
    assert_identical(
        mocsa.minimize(PROBLEM, call, checkpoint=saved), mocsa.minimize(PROBLEM, small)
    )


@pytest.mark.parametrize("kind", planner.SOLVERS)
def test_the_stored_form_holds_every_array_of_a_run(small, kind):
    solver = kind(model_of(PROBLEM), dataclasses.replace(small, keep_fronts=True))
    blank, rng = blank_record(solver, [0, 1]), np.random.default_rng(0)

    def scrambled(array, rows=None):
        shape = array.shape if rows is None else (2, rows, *array.shape[2:])
        return rng.integers(0, 2 if array.dtype == bool else 99, shape).astype(array.dtype)

    states = jax.tree.map(scrambled, blank.states)._replace(generation=np.int32([3, 3]))
    history = jax.tree.map(lambda array: scrambled(array, 4), blank.history)
    record = dataclasses.replace(
        blank, states=states, history=history, generation=states.generation
    )
    back = checkpoints.from_arrays(checkpoints.to_arrays(record, kind.name), blank, kind.name)
    jax.tree.map(np.testing.assert_array_equal, (back.states, back.history), (states, history))


@pytest.mark.parametrize("noise", ["last bit", "rough", "seldom"])
@pytest.mark.slow
def test_a_function_that_varies_between_calls_resumes(noise, small, tmp_path):
    rng = np.random.default_rng(0)

    def objectives(x, scale):
        f = np.column_stack([(x**2).sum(1), scale[0] * ((x - 1) ** 2).sum(1)])
        size = {"last bit": 1e-7, "rough": 0.1, "seldom": 1e-7 * (rng.random() < 0.5)}[noise]
        return f + size * rng.random(f.shape) * [1, noise != "rough"]

    scale, path, told = [1], tmp_path / "run", 0
    problem = mocsa.Problem.from_numpy(lambda x: objectives(x, scale), -2, [2, 2], vectorized=True)
    for generations in range(1, 21):
        config = dataclasses.replace(small, generations=generations)
        with warnings.catch_warnings(record=True) as warned:
            warnings.filterwarnings("always", "the function gave different values for the same")
            assert mocsa.minimize(problem, config, checkpoint=path).generations == generations
        told += len(warned)
    assert told > 10 if noise == "rough" else not told
    scale[0] = 1.01
    with pytest.raises(ValueError, match="its functions gave other values"):
        mocsa.minimize(problem, small, checkpoint=path)


def test_a_checkpoint_has_the_oldest_format_that_will_do(small, costly, tmp_path, monkeypatch):
    monkeypatch.setitem(files.FORMAT_VERSIONS, "checkpoint", 7)
    mocsa.minimize(PROBLEM, small, checkpoint=tmp_path / "full")
    mocsa.minimize(costly, mocsa.Config(generations=1), checkpoint=tmp_path / "adaptive")
    assert [np.load(tmp_path / name)["format_version"] for name in ("full", "adaptive")] == [1, 2]
