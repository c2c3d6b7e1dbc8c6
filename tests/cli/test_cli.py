import io
import shlex
import subprocess
import sys

import jax
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax import cli
from mocsa_jax.drivers.compiled import stored_programs

SOURCE = """# Größe
import mocsa_jax as mocsa
beam = mocsa.Problem(lambda x: [x[0], 1 - x[0] + x[1]], 0, [1, 1], objective_names=["=µ", "$b$"])
size = 3
"""


@pytest.fixture
def command(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """As for users, a file that is run again finds its programs stored."""
    programs = tmp_path_factory.getbasetemp() / "programs of the command"
    monkeypatch.setattr(stored_programs, "folder", lambda: programs)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_configure_jax", lambda options: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "design.py").write_text(SOURCE, encoding="utf-8")
    (tmp_path / "bad.py").write_text("import mocsa_jax as m\np = m.Problem(sum, [1], [0])")

    def run(line):
        try:
            status = cli.main(line.split())
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_real_process_in_float64_with_the_cache(tmp_path, environment):
    variables = {k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    line = shlex.split("-m mocsa_jax run ZDT3 --generations 10 --x64 --paper --bank-size 20")
    options = {"cwd": tmp_path, "env": variables | {"XDG_CACHE_HOME": str(tmp_path)}, "text": True}
    assert "IGD+ against the true front" in subprocess.check_output(
        [sys.executable, *line], **options
    )
    result = mocsa.Result.load(tmp_path / "results" / "result.npz")
    table = np.loadtxt(tmp_path / "results" / "front.csv", delimiter=",", skiprows=1, ndmin=2)
    np.testing.assert_array_equal(table, np.hstack([result.f, result.x]), strict=True)
    assert (tmp_path / "results" / "front.png").read_bytes().startswith(b"\x89PNG")
    assert any((tmp_path / "mocsa_jax").iterdir()) and not jax.config.jax_enable_x64


def test_a_users_file_with_seeds_a_checkpoint_and_force(command, tmp_path):
    line = "run design.py:beam --out out --seeds 2 --checkpoint out/run.npz --generations"
    assert command(f"{line} 5")[0] == 0
    (tmp_path / "out" / "notes.txt").write_text("mine")
    before = (tmp_path / "out" / "front.csv").read_bytes()
    status, _, error = command(f"{line} 8")
    assert (
        status == 2
        and "--force" in error
        and (tmp_path / "out" / "front.csv").read_bytes() == before
    )
    assert command(f"{line} 8 --force")[0] == 0
    assert mocsa.Result.load(tmp_path / "out" / "result-seed1.npz").generations == 8
    assert len((tmp_path / "out" / "seeds.csv").read_text().splitlines()) == 3
    assert command("run design.py --out out --generations 1 --force")[0] == 0
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"front.csv", "front.png", "result.npz", "run.npz", "notes.txt"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(command, tmp_path, encoding):
    (tmp_path / "BEAM.PY").write_text(SOURCE, encoding=encoding, newline="\r\n")
    assert cli.run.load_problem("BEAM.PY:beam").n_objectives == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run ZTD3", "Did you mean 'zdt3'?"),
        ("run zdt1 --bank-size 100000000", "bank_size must be"),
        ("run zdt1 --generations many", "--generations"),
        ("run zdt1 --seeds 0", "--seeds"),
        ("run zdt1 --out design.py/inside", "--out needs a folder"),
        ("run zdt1 --checkpoint results/result.npz", "--checkpoint"),
        ("run zdt1 --checkpoint design.py", "not a mocsa_jax checkpoint"),
        ("run missing.py:p", "missing.py is not an existing"),
        ("run design.py:Beem", "Did you mean 'beam'?"),
        ("run design.py:size", "must be a Problem, got int"),
        ("run bad.py:p", "lower must not exceed upper"),
        ("benchmark --problems osy", "--problems must be one of"),
        ("", "command"),
    ],
)
def test_refusals_take_one_line_and_write_nothing(command, tmp_path, line, message):
    status, output, error = command(line)
    assert status == 2 and output == "" and message in error and error.count("\n") == 1
    assert not (tmp_path / "results").exists()


def test_a_fault_in_the_users_file_keeps_its_traceback(command, tmp_path):
    (tmp_path / "design.py").write_text("int('x')")
    with pytest.raises(ValueError, match="invalid literal"):
        command("run design.py:p")


def test_a_budget_and_workers_for_a_black_box(command, tmp_path):
    (tmp_path / "box.py").write_text(
        "import mocsa_jax as mocsa\n"
        "def simulate(x):\n    return [x[0], (x[0] - 1) ** 2]\n"
        "problem = mocsa.Problem.from_numpy(simulate, 0, [1])\n"
    )
    status, out, _ = command("run box.py:problem --evaluations 40 --workers 2")
    assert status == 0 and "40 evaluations, 0 failed" in out


def test_a_name_that_the_terminal_cannot_show(command, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert command("run design.py --generations 1")[0] == 0
    assert b"\\xb5: " in terminal.buffer.getvalue()


def test_list_version_and_help(command):
    listed = command("list")[1]
    assert "zdt1" in listed and "welded_beam" in listed
    assert command("--version")[1] == f"mocsa {mocsa.__version__}\n"
    assert "FILE.py:VARIABLE" in command("run --help")[1]


@pytest.mark.slow
def test_the_benchmark(command, tmp_path):
    status, output, _ = command("benchmark --problems zdt4 DTLZ5 --seeds 2 --generations 3")
    assert (
        status == 0
        and "(0.0404 / 0.0328)" in output
        and "missed" in output
        and "of 8 cells" in output
    )
    names = {path.name for path in (tmp_path / "results").iterdir()}
    assert names == {"table.md", "runs.csv", "zdt.png", "dtlz.png"}


SIMULATOR = """
import os, time
import mocsa_jax as mocsa

def simulate(x):
    os.chdir("/")
    time.sleep(600 * (x[0] == 0))
    if x[0] > {raises_above}:
        raise ValueError("no mesh")
    return [(x**2).sum(), ((x - 1) ** 2).sum()]

problem = mocsa.Problem.from_numpy(simulate, -2, [2] * 3)
"""


@pytest.mark.slow
def test_a_timeout_covers_the_first_call_and_earlier_evaluations_come_from_files(command, tmp_path):
    (tmp_path / "pump.py").write_text(SIMULATOR.format(raises_above=9))
    line = "run pump.py --timeout 1 --evaluations 10"
    status, output, _ = command(line)
    assert status == 0 and "10 evaluations, 1 failed (timeout: 1)" in output
    assert command(f"{line} --evaluated results/result.npz --force")[0] == 0
    assert len(mocsa.Result.load(tmp_path / "results/result.npz").evaluated) == 20

    (tmp_path / "lab.csv").write_text("March\n\nx1;x2;x3;f1;f2\n0,5;0,5;0,5;-1;-1\n", "utf-16")
    assert command(f"{line} --evaluated lab.csv --out lab")[0] == 0
    assert (tmp_path / "lab/front.csv").read_text().splitlines()[1:] == ["-1.0,-1.0,0.5,0.5,0.5"]


def test_flags_for_black_boxes_are_checked_and_a_workers_error_keeps_its_traceback(
    command, tmp_path
):
    (tmp_path / "pump.py").write_text(SIMULATOR.format(raises_above=-9))
    for line, message in [
        ("run zdt1 --timeout 5", "--timeout is for Problem.from_numpy"),
        ("run pump.py --timeout 0", "--timeout must be above 0"),
        ("run zdt1 --evaluated x.csv", "evaluated is for Problem.from_numpy"),
    ]:
        status, _, errors = command(line)
        assert status == 2 and message in errors
    with pytest.raises(ValueError, match="no mesh"):
        command("run pump.py --timeout 0.2")


def test_a_simulator_that_changes_folder_moves_no_file(command, tmp_path):
    (tmp_path / "pump.py").write_text(SIMULATOR.format(raises_above=9).replace("600", "0"))
    assert command("run pump.py --evaluations 10 --checkpoint run.npz")[0] == 0
    assert (tmp_path / "run.npz").exists() and (tmp_path / "results/front.csv").exists()
