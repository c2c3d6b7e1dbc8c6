"""The oldest versions that `pyproject.toml` allows really work. This installs them."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from shared import ROOT

JOBS = Path(__file__).with_name("short_jobs.py")


@pytest.mark.slow
def test_a_short_job_of_each_kind_runs_on_the_lower_bounds(environment, tmp_path):
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in bound for bound in bounds)
    pins = [bound.replace(">=", "==") for bound in bounds]
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    python = tmp_path / "venv" / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", *pins]
    installed = subprocess.run(install, capture_output=True, text=True)
    assert installed.returncode == 0, installed.stderr

    environment = environment | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run([python, JOBS], **options)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == JOBS.read_text().count("\n@job\n")
