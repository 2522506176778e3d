"""Where independent tasks run: on this machine's cores, or through Dask."""

import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from epi_cli.errors import ComputationError, InputError
from epi_cli.parallel import map_in_order
from epi_cli.progress import Progress
from epi_cli.spec.cluster import ClusterSpec
from epi_cli.spec.document import read_document
from epi_cli.spec.validate import validate_as

Task = TypeVar("Task")
Result = TypeVar("Result")

CONNECT_SECONDS = 10


class Lost(NamedTuple):
    """In place of the result of a task that crashed, or whose workers kept dying."""

    reason: str


def _lost(error: BaseException) -> Lost:
    return Lost(f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Executor:
    scheduler: str | None = None
    cluster: ClusterSpec | None = None

    @classmethod
    def of(cls, scheduler: str | None, cluster: Path | None) -> "Executor":
        if scheduler and cluster:
            raise InputError(
                "--scheduler and --cluster both say where to run.", "Give one of them."
            )
        return cls(scheduler, validate_as(ClusterSpec, read_document(cluster)) if cluster else None)

    def map(
        self, work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int, progress: Progress
    ) -> list[Result | Lost]:
        """Each task's result, in order. One that fails does not stop the others."""

        def guarded(task: Task) -> Result | Lost:
            try:
                return work(task)
            except Exception as error:
                return _lost(error)

        results: dict[int, Result | Lost] = {}
        is_local = not (tasks and (self.scheduler or self.cluster))
        found = (
            enumerate(map_in_order(guarded, tasks, jobs))
            if is_local
            else self._through_dask(work, tasks)
        )
        for index, result in found:
            results[index] = result
            progress.advance(1)
        return [results[index] for index in range(len(tasks))]

    def _through_dask(
        self, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Result | Lost]]:
        with self._client() as client:
            from distributed import as_completed

            futures = {
                client.submit(work, task, pure=False): index for index, task in enumerate(tasks)
            }
            for future in as_completed(futures):
                try:
                    yield futures[future], future.result()
                except Exception as error:
                    yield futures[future], _lost(error)

    @contextmanager
    def _client(self) -> Iterator[Any]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "a cluster needs Dask.", "Install epi with its extra: pip install '.[cluster]'"
            ) from None
        with ExitStack() as stack:
            target = self.scheduler
            if self.cluster:
                if not shutil.which(
                    command := {"slurm": "sbatch", "pbs": "qsub"}[self.cluster.kind]
                ):
                    raise InputError(
                        f"there is no {command} here.", "Run this on the cluster's login node."
                    )
                target = cluster = stack.enter_context(batch_cluster(self.cluster))
                # Adapting, unlike scaling, replaces the jobs that reach their time limit.
                cluster.adapt(minimum_jobs=1, maximum_jobs=self.cluster.workers)
            try:
                client = stack.enter_context(Client(target, timeout=CONNECT_SECONDS))
            except (OSError, ValueError):
                raise ComputationError(
                    f"no Dask scheduler answers at {target}.",
                    "Start one with `dask scheduler`, and give its address.",
                ) from None
            yield client


def batch_cluster(spec: ClusterSpec) -> Any:
    from dask_jobqueue import PBSCluster, SLURMCluster

    return (SLURMCluster if spec.kind == "slurm" else PBSCluster)(
        cores=spec.cores,
        processes=spec.cores,
        memory=spec.memory,
        walltime=spec.walltime,
        queue=spec.queue,
        account=spec.account,
        job_name="epi",
        python=sys.executable,
        job_script_prologue=spec.setup,
        job_extra_directives=spec.directives,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | ({"host": spec.host} if spec.host else {}),
    )
