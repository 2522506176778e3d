"""The default number of threads, under mock control groups on a host with 64 cores."""

import os

import pytest
from support import write

from epi_cli import parallel


def version_1(quota):
    return {"cpu/cpu.cfs_quota_us": f"{quota}\n", "cpu/cpu.cfs_period_us": "100000\n"}


CASES = {
    "v2": ({"cpu.max": "200000 100000\n"}, "", 2),
    "v2, a fraction": ({"cpu.max": "50000 100000\n"}, "", 1),
    "v2, no quota": ({"cpu.max": "max 100000\n"}, "", 64),
    "v2, more than the host": ({"cpu.max": "9900000 100000\n"}, "", 64),
    "v1": (version_1(250_000), "", 3),
    "v1, no quota": (version_1(-1), "", 64),
    "no control groups": ({}, "", 64),
    "Slurm allows fewer": (version_1(400_000), "2", 2),
    "Slurm allows more": (version_1(400_000), "8", 4),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cores_are_limited_by_a_containers_cpu_quota_and_by_slurm(monkeypatch, name):
    files, allocated, expected = CASES[name]
    for path, content in files.items():
        write(content, f"groups/{path}")

    def redirected(function):
        return lambda path, *rest, **options: function(
            path.replace("/sys/fs/cgroup", "groups") if isinstance(path, str) else path,
            *rest,
            **options,
        )

    monkeypatch.setattr("builtins.open", redirected(open))
    monkeypatch.setattr(os.path, "exists", redirected(os.path.exists))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allocated)
    assert parallel.available_cores() == expected
