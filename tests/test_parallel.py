"""The default number of threads, under mock control groups on a host with 64 cores."""

import os
from pathlib import Path

import pytest
from support import write

from epi_cli import parallel


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


CASES = {
    "v2": ("0::/", {"cpu.max": "200000 100000\n"}, 2),
    "v2, a fraction": ("0::/", {"cpu.max": "50000 100000\n"}, 1),
    "v2, no quota": ("0::/", {"cpu.max": "max 100000\n"}, 64),
    "v2, more than the host": ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
    "v2, on a parent": ("0::/a/b", {"a/cpu.max": "3000 1000", "a/b/cpu.max": "8000 1000"}, 3),
    "v1": ("4:cpu,cpuacct:/job\n0::/", version_1("cpu,cpuacct/job", 250_000), 3),
    "v1, its group as the root": ("4:cpuacct,cpu:/docker/f00", version_1("cpu", 400_000), 4),
    "v1, no quota": ("4:cpu:/", version_1("cpu", -1), 64),
    "v1, another's quota": ("4:cpu:/\n3:cpuset:/job", version_1("cpu/job", 100_000), 64),
    "no control groups": (None, {}, 64),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cores_are_limited_by_a_cpu_quota(monkeypatch, name):
    own, files, expected = CASES[name]
    if own:
        write(own, "own")
    for path, content in files.items():
        write(content, f"groups/{path}")
    monkeypatch.setattr(parallel, "OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(parallel, "CGROUP_ROOT", Path("groups"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert parallel.available_cores() == expected
