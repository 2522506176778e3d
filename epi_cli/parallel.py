"""Threads for compiled code, which releases the interpreter lock."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


def available_cores() -> int:
    """The cores that this process may use, by its affinity mask, CPU quota and Slurm allocation."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1]
    if (allocated := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        limits.append(int(allocated))
    limits += filter(None, map(_quota_in_cores, _cpu_cgroups()))
    return max(1, min(limits))


def _cpu_cgroups() -> Iterator[Path]:
    """The folders of the control groups that may limit this process: its own, and those above.

    A container often sees its own group as the root, and then the deeper folders do not exist.
    """
    try:
        lines = OWN_CGROUPS.read_text("utf-8", "replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        # Version 2 has one tree, and names no controller. Version 1 has a tree for each.
        if not controllers or "cpu" in controllers.split(","):
            own = Path(group.lstrip("/"))
            trees = {controllers, "cpu"} if controllers else {""}
            for tree in trees:
                yield from (CGROUP_ROOT / tree / each for each in (own, *own.parents))


def _quota_in_cores(group: Path) -> int | None:
    """A control group's CPU quota, rounded up; None if it has none."""
    try:
        if (group / "cpu.max").exists():
            quota, period = map(int, (group / "cpu.max").read_bytes().split())
        else:
            quota = int((group / "cpu.cfs_quota_us").read_bytes())
            period = int((group / "cpu.cfs_period_us").read_bytes())
    except (OSError, ValueError):  # For no quota, version 2 writes `max` and version 1 writes -1.
        return None
    return math.ceil(quota / period) if quota > 0 and period > 0 else None


def map_in_order(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    jobs: int,
    abort: Callable[[], None] = lambda: None,
) -> Iterator[Result]:
    """Yield each task's result in order, holding only a few results per thread at a time.

    `abort` is called at the end, to hurry any tasks that an error has left running.
    """
    pool = ThreadPoolExecutor(jobs)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(work, task))
            if len(pending) >= 2 * jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abort()
        pool.shutdown(cancel_futures=True)
