"""Threads for compiled code, which releases the interpreter lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
