"""Batches over virtual devices, and over two real processes on the loopback address."""

import contextlib
import re
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from comparing import assert_identical
from shared import ROOT

import mocsa_jax as mocsa

SEEDS = [5, 3, 8, 1, 0]
HEARTBEAT = 10
JOB = f"""
import signal, sys, time, pathlib
import jax
folder, devices, address, rank, pause = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if address:
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address,
        cluster_detection_method="deactivate", heartbeat_timeout_seconds={HEARTBEAT},
    )
import mocsa_jax as mocsa
def callback(batch):
    if pause == rank and batch[0].generations >= 10:
        pathlib.Path(folder, "paused").touch()
        time.sleep(600)
    if pause == "raise" and rank == "0" and batch[0].generations >= 10:
        raise ZeroDivisionError
    if pause == "ctrl-c" and rank == "1" and batch[0].generations == 10:
        signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
batch = mocsa.minimize_batch(
    mocsa.problems.get("tnk"), mocsa.Config(generations=40), seeds={SEEDS},
    checkpoint=folder + "/run.npz", callback=callback,
)
for place, result in enumerate(batch):
    result.save(f"{{folder}}/rank{{rank}}-{{place}}.npz")
assert jax.device_count() == 4
if pause == "-1":
    offset = mocsa.Problem(lambda x, a: x + a, 0, [1], args=0.0)
    brief = mocsa.Config(generations=1, minimizer=None)
    for data, result in enumerate(mocsa.minimize_batch(offset, brief, args=[0.0, 1, 2, 3, 4])):
        assert 0 <= result.f - data < 0.01
if not address:
    args, brief = (jax.random.key(1), 2.0), mocsa.Config(generations=1, minimizer=None)
    shifted = mocsa.Problem(lambda x, a: x + a[1] * jax.random.uniform(a[0]), 0, [1], args=args)
    found = list(mocsa.minimize_batch(shifted, brief, seeds=[0, 1], checkpoint=folder + "/keyed"))
    with jax.default_device(jax.devices()[2]):
        found.append(mocsa.minimize(shifted, brief))
    assert all(abs(result.f - 2 * jax.random.uniform(args[0])) < 0.01 for result in found)
"""


def command(folder, devices, address="", rank=0, pause=-1):
    return [sys.executable, "-c", JOB, *map(str, (folder, devices, address, rank, pause))]


def results(folder, rank=0):
    return [mocsa.Result.load(folder / f"rank{rank}-{place}.npz") for place in range(len(SEEDS))]


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def without_proxies(environment):
    return {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}


@contextlib.contextmanager
def two_processes(folder, environment, pause=-1):
    address, variables = free_address(), without_proxies(environment)
    pair = [subprocess.Popen(command(folder, 2, address, r, pause), env=variables) for r in (0, 1)]
    try:
        yield pair
    finally:
        for process in pair:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def on_four_devices(tmp_path_factory, environment):
    folder = tmp_path_factory.mktemp("devices")
    subprocess.run(command(folder, 4), env=environment, check=True, timeout=200)
    return results(folder)


@pytest.mark.slow
def test_four_devices_match_one(on_four_devices):
    problem = mocsa.problems.get("tnk")
    alone = mocsa.minimize_batch(problem, mocsa.Config(generations=40), seeds=SEEDS)
    assert [result.seed for result in on_four_devices] == SEEDS
    assert len({result.f.tobytes() for result in on_four_devices}) == len(SEEDS)
    scores = [
        np.median([mocsa.indicators.igd_plus(result.f, problem.true_front()) for result in batch])
        for batch in (on_four_devices, alone)
    ]
    assert scores[0] < 1.15 * scores[1]


@pytest.mark.slow
def test_when_a_process_dies_the_other_fails_and_both_resume(
    on_four_devices, tmp_path, environment
):
    with two_processes(tmp_path, environment, pause=1) as pair:
        deadline = time.monotonic() + 200
        while not ((tmp_path / "paused").exists() and (tmp_path / "run.npz").exists()):
            assert time.monotonic() < deadline and all(process.poll() is None for process in pair)
            time.sleep(0.05)
        pair[1].kill()
        assert pair[0].wait(timeout=HEARTBEAT + 30) != 0
    assert not list(tmp_path.glob("rank*"))
    with two_processes(tmp_path, environment) as pair:
        assert [process.wait(timeout=90) for process in pair] == [0, 0]
    for rank in (0, 1):
        for resumed, unbroken in zip(results(tmp_path, rank), on_four_devices, strict=True):
            assert_identical(resumed, unbroken)


@pytest.mark.slow
def test_when_one_process_raises_all_end(tmp_path, environment, capfd):
    with two_processes(tmp_path, environment, pause="raise") as pair:
        assert [process.wait(timeout=100) for process in pair] == [1, 1]
    output = capfd.readouterr().err
    assert "ZeroDivisionError" in output and "process 0 of this run failed" in output
    assert (np.load(tmp_path / "run.npz")["state.generation"] == 10).all()


@pytest.mark.slow
def test_ctrl_c_in_one_process_stops_both_with_their_fronts(tmp_path, environment):
    with two_processes(tmp_path, environment, pause="ctrl-c") as pair:
        assert [process.wait(timeout=100) for process in pair] == [0, 0]
    found = results(tmp_path, 0) + results(tmp_path, 1)
    assert {(result.stop_reason, result.generations) for result in found} == {("interrupted", 10)}


def test_the_cluster_example_keeps_all_gpus_under_slurm(environment):
    page = (ROOT / "docs" / "devices.md").read_text("utf-8")
    start = re.search(r"# job.py\n(.*?)import mocsa_jax", page, re.DOTALL)[1]
    code = start + "assert jax.config.values['jax_cuda_visible_devices'] == 'all'"
    address = free_address()
    slurm = {"JOB_ID": "1", "STEP_NODELIST": "localhost", "NTASKS": "1", "PROCID": "0"}
    variables = {f"SLURM_{name}": value for name, value in (slurm | {"LOCALID": "0"}).items()}
    variables |= without_proxies(environment) | {"JAX_COORDINATOR_BIND_ADDRESS": address}
    subprocess.run([sys.executable, "-c", code, address, "1", "0"], env=variables, check=True)
