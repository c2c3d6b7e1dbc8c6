"""The memory of a container or a job."""

import math

import psutil
import pytest

import mocsa_jax as mocsa
from mocsa_jax.drivers import memory

V2 = "0::/slurm/job_7\n"
V1 = "5:cpu:/other\n4:memory,blkio:/docker/abc\n"


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        (V2, {"slurm/job_7/memory.max": "max", "slurm/memory.max": "3000"}, 3000),
        (V2, {"slurm/job_7/memory.max": "2000", "memory.max": "3000"}, 2000),
        (V1, {"memory/memory.limit_in_bytes": "1000"}, 1000),
        (V2, {"memory.max": "max"}, math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_least_limit_counts(membership, files, limit, bowls, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)
    monkeypatch.setattr(memory, "MOUNT", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    for name, text in (files | {"cgroup": membership} if membership else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.strip() + "\n")
    assert memory._host_memory() == min(limit, psutil.virtual_memory().total)
    if limit < math.inf:
        with pytest.raises(ValueError, match=r"there are 0\.0 GB"):
            mocsa.minimize(bowls)
