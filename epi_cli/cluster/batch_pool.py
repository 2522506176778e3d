"""Keeping as many batch jobs as the remaining tasks can use.

Dask's adaptive scaling is not used for this. It only logs a refused submission, never learns of a
job that dies before it connects, does not replace a job with several workers (dask/distributed
issue 9102), and takes a task that it has not yet timed to need half a second.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any

from distributed import SchedulerPlugin

from epi_cli.cluster.batch_system import BatchSystem
from epi_cli.errors import ComputationError
from epi_cli.progress import Progress

LISTING_SECONDS = 5.0, 60.0
"""The time between listings of the queue doubles from the first to the second, to spare its server."""
ABSENT_SECONDS = 30
"""How long a job may be without the workers that it had. Dask restarts a crashed one sooner."""
RESUBMIT_SECONDS = 60
"""The wait after a refusal, such as for a limit on queued jobs, while other jobs go on."""
MAX_FAILED_STARTS = 3
MAX_FRUITLESS_ROUNDS = 5
"""How often all jobs may end with no task finished. Dask gives up on a single task after four."""


def _job_of(worker: Any) -> str:
    """The name of a worker's job. With several cores, the workers of epi7 are epi7-0 and so on."""
    return str(worker.name).partition("-")[0]


def _busy_by_job(dask_scheduler: Any) -> dict[str, bool]:
    """Whether each connected job, by name, has a task or a result that is yet to be fetched."""
    workers = dask_scheduler.workers.values()
    busy = {_job_of(worker) for worker in workers if worker.processing or worker.has_what}
    return {name: name in busy for name in map(_job_of, workers)}


class _Attendance(SchedulerPlugin):  # type: ignore[misc]
    """Notes the time at which each job last had a worker, however briefly."""

    def __init__(self) -> None:
        self.last_seen: dict[str, float] = {}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.last_seen[_job_of(scheduler.workers[worker])] = time.monotonic()


class BatchPool:
    """The batch jobs that serve one Dask client. Call `tend` often, and `close` at the end."""

    def __init__(self, system: BatchSystem, client: Any, progress: Progress) -> None:
        self._system = system
        self._client = client
        self._progress = progress
        self._jobs: dict[str, str] = {}
        """The batch system's number for each job that waits or runs, by the job's name."""
        self._attendance = _Attendance()
        client.cluster.scheduler.add_plugin(self._attendance)
        # A signal interrupts only the main thread, so a job that is being submitted is not lost.
        self._submitter = ThreadPoolExecutor(1)
        self._names = (f"epi{index}" for index in count())
        self._tasks_left = 0
        # Jobs that ended since a task last finished, before and after their workers connected.
        self._failed_starts: list[str] = []
        self._fruitless: list[str] = []
        self._listing_interval = LISTING_SECONDS[0]
        self._listed_at = time.monotonic()
        self._refused_at = -math.inf

    def tend(self, tasks_left: int) -> None:
        """Replace jobs that ended and release spare ones. Raise if no job can do the tasks."""
        if tasks_left != self._tasks_left:
            self._tasks_left = tasks_left
            self._failed_starts.clear()
            self._fruitless.clear()
        is_busy = self._client.run_on_scheduler(_busy_by_job)
        self._drop_ended(connected=set(is_busy))
        spec = self._system.spec
        wanted = min(spec.workers, math.ceil(tasks_left / spec.cores))
        if len(self._jobs) > wanted:
            waiting = [name for name in reversed(self._jobs) if name not in is_busy]
            idle = [name for name in self._jobs if name in is_busy and not is_busy[name]]
            self._cancel((waiting + idle)[: len(self._jobs) - wanted])
        elif failure := self._reason_to_stop(wanted):
            if not self._jobs:
                raise failure
            self._progress.warn(
                "jobs-end-early",
                "Jobs keep ending early, so they are not replaced until another task finishes.",
            )
        else:
            self._submit_up_to(wanted)

    def close(self) -> None:
        """Cancel every job: at once those that are known, and then one that was being submitted."""
        self._cancel(list(self._jobs))
        self._submitter.shutdown()
        self._cancel(list(self._jobs))

    def _cancel(self, names: list[str]) -> None:
        self._system.cancel([self._jobs[name] for name in names])
        for name in names:
            del self._jobs[name]

    def _drop_ended(self, connected: set[str]) -> None:
        """Forget the jobs with no worker that have left the queue, or whose workers stay away."""
        now, last_seen = time.monotonic(), self._attendance.last_seen
        last_seen.update(dict.fromkeys(connected, now))
        absent = {name: number for name, number in self._jobs.items() if name not in connected}
        listed = None
        if absent and now - self._listed_at >= self._listing_interval:
            listed, self._listed_at = self._system.listed(), now
            self._listing_interval = min(2 * self._listing_interval, LISTING_SECONDS[1])
            if listed is None:
                self._progress.warn(
                    "jobs-not-listed",
                    "The batch system did not list its jobs. While it does not, a job that dies "
                    "before it connects is taken to be still in the queue.",
                )
        ended = []
        for name, number in absent.items():
            has_left_queue = listed is not None and number not in listed
            has_lost_workers = name in last_seen and now - last_seen[name] > ABSENT_SECONDS
            if has_left_queue or has_lost_workers:
                ended.append(name)
                (self._fruitless if name in last_seen else self._failed_starts).append(number)
        self._cancel(ended)

    def _reason_to_stop(self, wanted: int) -> ComputationError | None:
        """Why further jobs would end as the last ones did, if they would."""
        if len(self._failed_starts) >= MAX_FAILED_STARTS:
            return ComputationError(
                f"{len(self._failed_starts)} jobs ended before their workers connected. "
                + self._system.last_output(self._failed_starts[-1]),
                "Check the cluster file's `setup` lines, that the nodes see this Python, and that "
                "they can reach this machine at `host`.",
            )
        if len(self._fruitless) >= MAX_FRUITLESS_ROUNDS * wanted:
            return ComputationError(
                f"{len(self._fruitless)} jobs in a row ended without finishing a task. "
                + self._system.last_output(self._fruitless[-1]),
                "Raise the cluster file's `walltime` or `memory` to what one task needs.",
            )
        return None

    def _submit_up_to(self, wanted: int) -> None:
        if self._jobs and time.monotonic() - self._refused_at < RESUBMIT_SECONDS:
            return
        while len(self._jobs) < wanted:
            try:
                self._submitter.submit(self._submit, next(self._names)).result()
            except ComputationError as refusal:
                if not self._jobs:
                    raise
                self._refused_at = time.monotonic()
                self._progress.warn(
                    "jobs-refused", f"Fewer jobs run than could, as {refusal.problem}"
                )
                return
            self._listing_interval, self._listed_at = LISTING_SECONDS[0], time.monotonic()

    def _submit(self, name: str) -> None:
        self._jobs[name] = self._system.submit(self._client.scheduler.address, name)
