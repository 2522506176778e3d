"""Threads for compiled code, which releases the interpreter lock; and processes for the rest."""

import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use, by its affinity mask, CPU quota and Slurm allocation."""
    from joblib import cpu_count

    cores: int = cpu_count()
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(cores, int(allocated))) if allocated.isdecimal() else cores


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


@contextmanager
def start_module(name: str, *arguments: str) -> Iterator["subprocess.Popen[bytes]"]:
    """A process that runs one of the package's modules, with unbuffered pipes, for this block."""
    # It must import what this process does, and nothing that lies in the working folder.
    paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path if entry)
    with subprocess.Popen(
        [sys.executable, "-P", "-m", name, *arguments],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": paths},
    ) as process:
        try:
            yield process
        finally:
            process.kill()
