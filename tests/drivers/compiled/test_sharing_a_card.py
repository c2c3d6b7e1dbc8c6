"""A GPU that the user needs too. Without one, a second CPU device stands in for it."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from comparing import assert_identical
from shared import two_bowls

import mocsa_jax as mocsa
from mocsa_jax.drivers import compiler, pure
from mocsa_jax.drivers.compiled import stored_programs
from mocsa_jax.drivers.compiled.engine import Engine
from mocsa_jax.tools import jax_modes

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
BLACK_BOXES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
card = jax.devices()[-1]
jax.config.update("jax_default_device", card)
import mocsa_jax as mocsa

def look(*_):
    assert not [array for array in jax.live_arrays() if card in array.devices()]
    assert not (card.memory_stats() or {}).get("peak_bytes_in_use")

def bowls(x):
    return [((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()]

def with_jax(x):
    return jax.numpy.array(bowls(x))

stop, problem = mocsa.Stop(evaluations=150), mocsa.Problem.from_numpy(bowls, -3, [3] * 4)
mocsa.minimize(problem, stop=stop, callback=look, checkpoint="run.npz").to_csv("front.csv")
search = mocsa.Search(-3, [3] * 4, n_objectives=2, evaluations=150)
for _ in range(3):
    x = search.ask()
    search.tell(x, [bowls(row) for row in x])
    look()

from mocsa_jax.workers import own_processes
unpack = own_processes.outcome_of
own_processes.outcome_of = lambda *reply: (outcome := unpack(*reply), look())[0]
mocsa.minimize(mocsa.Problem.from_numpy(with_jax, -3, [3] * 4), stop=stop, workers=1)

kept = jax.numpy.ones(3)  # The user's own work still goes to the card, and would be seen there.
assert kept.devices() == {card} and any(card in array.devices() for array in jax.live_arrays())
"""


def test_our_work_for_a_black_box_stays_off_the_card(environment, tmp_path):
    command = [sys.executable, "-c", BLACK_BOXES]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_with_no_cpu_among_jaxs_platforms_the_default_device_is_left(monkeypatch):
    monkeypatch.setattr(jax_modes, "setting", {"jax_platforms": "cuda"}.get)
    with jax_modes.on_cpu():
        assert jax.config.jax_default_device is None


@pytest.mark.parametrize(("set_by_user", "in_worker"), [(None, "false"), ("true", "true")])
def test_a_worker_does_not_preallocate_unless_the_user_says_so(set_by_user, in_worker, monkeypatch):
    monkeypatch.setenv(PREALLOCATE, set_by_user or "")
    if set_by_user is None:
        monkeypatch.delenv(PREALLOCATE)

    class Witness:
        """It is unpickled with the `args`, as a JAX array would be."""

        def __reduce__(self):
            return os.getenv, (PREALLOCATE,)

    def objectives(x, seen):
        return [x[0], float(seen == in_worker)]

    problem = mocsa.Problem.from_numpy(objectives, 0, [1], args=Witness(), timeout=60)
    result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=8), workers=1)
    assert (result.evaluated.f[:, 1] == 1).all() and os.getenv(PREALLOCATE) == set_by_user


def test_more_workers_than_windows_can_wait_for_are_refused(monkeypatch):
    problem = mocsa.Problem.from_numpy(np.sin, 0, [1, 1])
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ValueError, match=r"at most 63 on Windows, got 64.*executor"):
        mocsa.minimize(problem, workers=64)


def test_a_cpu_that_is_chosen_on_a_gpu_machine_keeps_its_options_and_programs(
    small, tmp_path, monkeypatch
):
    used = []

    def jitted(program, options, static):
        used.append(options)
        return compiler.jitted(program, options, static)

    monkeypatch.setattr(pure, "jitted", jitted)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(stored_programs, "folder", lambda: tmp_path)
    monkeypatch.setattr(stored_programs, "source_digest", lambda _: "the same")
    problem = mocsa.Problem(two_bowls, -3, [3] * 4)
    with jax.default_device(jax.devices("cpu")[0]):
        mocsa.minimize(problem, small)
        mocsa.solve(problem, small, jax.random.key(0))
    assert len(list(tmp_path.iterdir())) == 2
    assert dict(*used) == compiler.options_for("cpu", is_costly=False) != {}


@pytest.fixture
def crowded(monkeypatch):
    """Call it to make the card run out of memory, from some call on, unless a placement `fits`."""

    def use(fits, first_call):
        tried, call = [], Engine.call

        def on_a_crowded_card(engine, *arguments):
            tried.append(engine.placement)
            if len(tried) > first_call and not fits(engine.placement):
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying")
            return call(engine, *arguments)

        monkeypatch.setattr(Engine, "call", on_a_crowded_card)
        return tried

    return use


@pytest.mark.parametrize("first_call", [0, 9])
def test_groups_shrink_when_a_call_runs_out_of_memory(first_call, bowls, small, in_groups, crowded):
    roomy = mocsa.minimize_batch(bowls, small, seeds=range(6), callback=len)
    in_groups(6)
    tried = crowded(lambda placement: placement.seeds_at_once == 1, first_call)
    batch = mocsa.minimize_batch(bowls, small, seeds=range(6))
    assert tried[0].seeds_at_once == 6 and tried[-1].seeds_at_once == 1
    for result, alone in zip(batch, roomy, strict=True):
        assert len(result.history["evaluations"]) == result.generations == small.generations
        assert result.history["evaluations"][0] == alone.history["evaluations"][0]
        assert mocsa.indicators.igd_plus(result.f, alone.f, scaled=True) < 0.03


@pytest.mark.slow
def test_a_card_with_no_room_at_all_gives_an_error_and_keeps_the_checkpoint(
    bowls, small, crowded, tmp_path
):
    unbroken, path, has_room = mocsa.minimize(bowls, small), tmp_path / "run.npz", False
    tried = crowded(lambda _: has_room, first_call=9)
    with pytest.raises(MemoryError, match=r"out of memory, even for one seed.*default_device"):
        mocsa.minimize(bowls, small, checkpoint=path)
    assert tried[-1].is_narrowest and np.load(path)["state.generation"] > 0
    has_room = True
    assert_identical(mocsa.minimize(bowls, small, checkpoint=path), unbroken)


CROWDED_CARD = """
import jax, jax.numpy as jnp, numpy as np
import mocsa_jax as mocsa
from mocsa_jax.drivers.compiled import run
sizes, fit = [], run.compile_to_fit
run.compile_to_fit = lambda *call: (fitted := fit(*call), sizes.append(fitted[0].seeds_at_once))[0]

def objectives(x, data):
    return [jnp.sort(jnp.sin(data * x[0]))[5], x[1] - x[0]]

problem = mocsa.Problem(objectives, 0, [1, 1], args=np.arange(2000.0), gradients="none")
limit = jax.devices()[0].memory_stats()["bytes_limit"]
others = [jnp.zeros(limit // 64, jnp.uint8) for _ in range(60)]
config = mocsa.Config(generations=12, parents=10)
assert len(mocsa.minimize_batch(problem, config, seeds=range(256))) == 256
assert sizes[-1] < sizes[0], sizes
"""


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="it fills a real card")
def test_a_batch_runs_on_a_real_card_that_is_nearly_full(environment):
    small_card = {PREALLOCATE: "true", "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.1"}
    command = [sys.executable, "-c", CROWDED_CARD]
    done = subprocess.run(command, env=environment | small_card, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
