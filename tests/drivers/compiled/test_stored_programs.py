"""Programs that are kept between processes are never stale, and change no result."""

import dataclasses
import math
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from comparing import assert_identical
from shared import placed

import mocsa_jax as mocsa
from mocsa_jax.drivers.compiled import engine, stored_programs
from mocsa_jax.solvers.mocsa.solver import Mocsa

real_folder = stored_programs.folder  # Before the tests turn it off.

TABLE = np.linspace(0, 1, 5000, dtype=np.float32)


def bowls_of(power=2, centre=1.0, table=TABLE, slope=1.0, reads="a", **stated):
    """A problem that is stated anew, as in another process."""

    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))

    def objectives(x, data):
        weight = (table * x[0] ** 2).mean()
        return [(same(x) ** power).sum() + weight, ((x - centre * data[reads]) ** 2).sum()]

    call = {"lower": [-3] * 3, "upper": [3] * 3, "args": {"a": 1.0, "b": 2.0}}
    return mocsa.Problem(objectives, **call | stated)


def key(problem, config=None, **changes):
    found = stored_programs.key_of(placed(problem, config or mocsa.Config(), **changes))
    assert found is not None
    return found


def key_under(mode):
    with mode:
        return key(bowls_of())


def test_a_solver_without_some_of_its_parts_has_another_key():
    network = mocsa.Problem(lambda x: [x @ x, x.sum()], variables=mocsa.Unbounded(np.zeros(100)))
    whole = placed(network, mocsa.Config()).solver
    lean = whole.sufficient(whole.schedule(jax.tree.map(lambda array: array[None], whole.start())))
    evolving = dataclasses.replace(lean, curve=whole.curve)
    assert len({key(network, solver=each) for each in (whole, lean, evolving)}) == 3
    again = mocsa.Problem(lambda x: [x @ x, x.sum()], variables=mocsa.Unbounded(np.zeros(100)))
    assert key(again) == key(network)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_programs, "folder", lambda: tmp_path)
    return tmp_path


@pytest.fixture
def traces(monkeypatch):
    """Grows whenever a generation is traced."""
    seen, generation = [], Mocsa.generation
    monkeypatch.setattr(Mocsa, "generation", lambda *call: seen.append(1) or generation(*call))
    return seen


CHANGES = {
    "function": lambda: key(bowls_of(power=4)),
    "number": lambda: key(bowls_of(centre=np.nextafter(np.float32(1), 2))),
    "one entry of an array": lambda: key(bowls_of(table=np.where(TABLE[2500] == TABLE, 0, TABLE))),
    "custom derivative": lambda: key(bowls_of(slope=0.5)),
    "argument that is read": lambda: key(bowls_of(reads="b")),
    "shape of args": lambda: key(bowls_of(args={"a": np.ones(3), "b": 2.0})),
    "bound": lambda: key(bowls_of(upper=[3, 3, 4])),
    "integer": lambda: key(bowls_of(integer=[False, False, True])),
    "maximize": lambda: key(bowls_of(maximize=[False, True])),
    "gradients": lambda: key(bowls_of(gradients="none")),
    "constraint": lambda: key(bowls_of(inequalities=lambda x, data: x[0])),
    "setting": lambda: key(bowls_of(), mocsa.Config(cutoff_decay=0.9)),
    "seeds_at_once": lambda: key(bowls_of(), seeds_at_once=2),
    "start points": lambda: key(bowls_of(), takes_start_points=True),
    "setting of JAX": lambda: key_under(jax.default_matmul_precision("bfloat16")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_change_gives_another_key(change):
    assert CHANGES[change]() != key(bowls_of())


def test_a_key_holds_nothing_of_the_process_or_of_the_data():
    other = bowls_of(args={"a": 5.0, "b": 7.0})
    assert key(bowls_of()) == key(other, mocsa.Config(generations=3))


def test_the_key_holds_the_kinds_of_the_variables():
    def of(kind):
        return key(mocsa.Problem(lambda x: [x[0] * 1.0, x[1] * 1.0], variables=kind))

    kinds = [mocsa.Integer(0, 2, shape=3), mocsa.Permutation(3), mocsa.Choice([0, 1, 2], shape=3)]
    assert len(set(map(of, kinds))) == len(kinds)


def test_the_key_holds_our_source_as_it_was_imported(tmp_path, monkeypatch):
    original = key(bowls_of())
    for name in ("same", "edited", "edited since the import"):
        shutil.copytree(
            stored_programs.SOURCE, tmp_path / name, ignore=shutil.ignore_patterns("*.pyc")
        )
    with (tmp_path / "edited" / "csa" / "update.py").open("a") as file:
        file.write("\n")

    monkeypatch.setattr(stored_programs, "SOURCE", tmp_path / "edited since the import")
    assert stored_programs.key_of(placed(bowls_of(), mocsa.Config())) is None
    monkeypatch.setattr(stored_programs, "IMPORT_TIME", math.inf)
    monkeypatch.setattr(stored_programs, "SOURCE", tmp_path / "same")
    assert key(bowls_of()) == original
    monkeypatch.setattr(stored_programs, "SOURCE", tmp_path / "edited")
    assert key(bowls_of()) != original


def test_what_cannot_be_compared_has_no_key():
    def calls_out(x):
        return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")

    def prints(x):
        jax.debug.print("{}", x)
        return x

    for function in (calls_out, prints):
        problem = mocsa.Problem(function, 0, [1, 1], gradients="none")
        assert stored_programs.key_of(placed(problem, mocsa.Config())) is None
    assert (
        stored_programs.key_of(placed(bowls_of(), mocsa.Config(minimizer=optax.sgd(0.1)))) is None
    )
    assert (
        stored_programs.key_of(
            placed(bowls_of(table=np.ones(3 * 10**6, np.float32)), mocsa.Config())
        )
        is None
    )


@pytest.mark.parametrize("cache", [None, "", "gs://bucket/cache"])
def test_nothing_is_stored_without_a_local_folder(cache, monkeypatch):
    settings = {"jax_compilation_cache_dir": cache, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(stored_programs, "setting", settings.get)
    assert real_folder() is None


def test_a_damaged_or_foreign_entry_is_a_miss(tmp_path):
    path, other = tmp_path / "ours.program", tmp_path / "other.program"
    stored_programs._write(other, b"another program")
    stored_programs._write(path, b"a program")
    whole = path.read_bytes()
    assert stored_programs._read(path) == b"a program"
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    cut = [whole[:length] for length in range(len(whole))]
    for entry in [*flipped, *cut, whole + b"\0", other.read_bytes()]:
        path.write_bytes(entry)
        assert stored_programs._read(path) is None
    assert stored_programs._read(tmp_path) is None


def test_only_the_newest_entries_stay_and_a_bad_folder_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_programs, "MOST_ENTRIES", 2)
    (tmp_path / "notes.txt").write_text("the user's")
    for number in range(4):
        stored_programs._write(tmp_path / f"{number}.program", b"a program")
    stored_programs._write(tmp_path / "notes.txt" / "4.program", b"a program")
    assert len(list(tmp_path.glob("*.program"))) == 2
    assert (tmp_path / "notes.txt").read_text() == "the user's"


@pytest.mark.slow
def test_a_run_is_served_its_own_program_and_no_other(folder, traces, small):
    first = mocsa.minimize(bowls_of(), small)
    assert len(traces) == 1 and len(list(folder.iterdir())) == 2
    assert_identical(first, mocsa.minimize(bowls_of(), small))
    assert len(traces) == 1

    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert_identical(first, mocsa.minimize(bowls_of(), small))
    assert_identical(first, mocsa.minimize(bowls_of(), small))
    assert len(traces) == 2

    moved = mocsa.minimize(bowls_of(centre=-2.0), small)
    assert len(traces) == 3 and moved.x.mean() < -0.5 < 0.3 < first.x.mean()


def noisy():
    def objectives(x, key):
        return jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()]) + jax.random.normal(key, (2,)) / 100

    return mocsa.Problem(objectives, -3, [3] * 3, noisy=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "budget", "seeds_at_once"),
    [(bowls_of, None, None), (bowls_of, 600, 2), (noisy, 5000, None)],
    ids=["full", "adaptive on an accelerator", "trained"],
)
def test_stored_programs_give_the_results_of_traced_ones(
    problem, budget, seeds_at_once, folder, in_groups, monkeypatch
):
    def run():
        config, stop = mocsa.Config(generations=20), mocsa.Stop(evaluations=budget)
        return mocsa.minimize_batch(problem(), config, seeds=[3, 4], stop=stop)[1]

    if seeds_at_once is not None:
        in_groups(seeds_at_once)
    stored = run()
    assert any(folder.iterdir())
    monkeypatch.setattr(stored_programs, "folder", lambda: None)
    assert_identical(stored, run())


@pytest.mark.slow
def test_a_program_that_jax_cannot_export_is_traced(folder, small, monkeypatch):
    def refuse(*_):
        raise ValueError("Cannot serialize code with custom calls")

    monkeypatch.setattr(stored_programs.export, "export", refuse)
    assert len(dict(engine.trace_programs(placed(bowls_of(), small)))) == 2
    assert not any(folder.iterdir())


@pytest.mark.slow
def test_args_of_a_dtype_that_jax_cannot_export_are_a_miss(folder, small):
    def objectives(x, shifts):
        return [(x**2).sum(), ((x - shifts.astype(x.dtype)) ** 2).sum()]

    problem = mocsa.Problem(objectives, -3, [3, 3], args=jnp.array([1, -2], jnp.int2))
    np.testing.assert_allclose(mocsa.minimize(problem, small).x[-1], [1, -2], atol=0.02)
    assert not any(folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("seeds_at_once", [1, 2])
def test_data_sets_of_four_bits_an_entry_run(seeds_at_once, folder, small, in_groups):
    def objectives(x, shifts):
        return [(x**2).sum(), ((x - shifts.astype(x.dtype)) ** 2).sum()]

    in_groups(seeds_at_once, stacks_args=seeds_at_once > 1)
    shifts = [[1, -2], [2, 2]]
    data_sets = [jax.device_put(jnp.array(each, jnp.int4), jax.devices()[0]) for each in shifts]
    problem = mocsa.Problem(objectives, -3, [3, 3], args=data_sets[0])
    results = mocsa.minimize_batch(problem, small, args=data_sets)
    np.testing.assert_allclose([result.x[-1] for result in results], shifts, atol=0.02)


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles(tmp_path, environment):
    code = """
import sys, jax, mocsa_jax as mocsa
from mocsa_jax.solvers.mocsa.solver import Mocsa
events, generation = [], Mocsa.generation
Mocsa.generation = lambda *call: events.append("traced") or generation(*call)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
problem = mocsa.Problem(lambda x: [(x**2).sum(), ((x - 1) ** 2).sum()], -3, [3, 3])
print(mocsa.minimize(problem, mocsa.Config(generations=6)).f.sum())
print(events.count("traced"), events.count("cache_misses"))
"""
    variables = environment | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=variables, text=True).splitlines()
        for _ in range(2)
    )
    assert first[0] == second[0] and (first[1], second[1]) == ("1 2", "0 0")
    assert len(list((tmp_path / "mocsa_programs").iterdir())) == 2


@pytest.mark.slow
def test_the_host_compiles_no_programs_of_single_operations(environment):
    """A noisy network has every kind of schedule, and a report. Each would take 20 ms."""
    code = """
import jax, numpy as np, mocsa_jax as mocsa
def note(event, _, fun_name="", **__):
    if event.endswith("backend_compile_duration"):
        print(fun_name)
def losses(x, key):
    x = x + 0.1 * jax.random.normal(key, x.shape)
    return [(x**2).mean(), ((x - 1) ** 2).mean()]
problem = mocsa.Problem(losses, variables=mocsa.Unbounded(np.zeros(100)), noisy=True)
jax.monitoring.register_event_duration_secs_listener(note)
mocsa.minimize(problem, mocsa.Config(generations=32), stop=mocsa.Stop(tolerance=0.01))
"""
    names = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert set(names.split()) == {"jit(<lambda>)", "jit(program)", "jit(estimate_anew)"}
