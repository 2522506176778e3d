"""Where independent tasks run: on this machine's cores, or through Dask."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from epi_cli.cluster.batch_system import BatchSystem, batch_cluster
from epi_cli.cluster.memory import Memory
from epi_cli.errors import ComputationError, InputError
from epi_cli.parallel import map_in_order
from epi_cli.progress import Progress
from epi_cli.spec.document import read_document
from epi_cli.spec.schema.cluster import ClusterSpec
from epi_cli.spec.validate import validate_as

if TYPE_CHECKING:
    from epi_cli.cluster.batch_pool import BatchPool

Task = TypeVar("Task")
Result = TypeVar("Result")

CONNECT_SECONDS = 10
POLL_SECONDS = 0.2


class Lost(NamedTuple):
    """What stands for the result of a task that crashed, or whose workers kept dying."""

    reason: str


def _lost(error: BaseException) -> Lost:
    return Lost(f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Executor:
    scheduler: str | None = None
    cluster: ClusterSpec | None = None
    memory: Memory | None = None
    """If given, a task that an earlier attempt has finished is not run again."""

    @classmethod
    def of(cls, scheduler: str | None, cluster: Path | None) -> "Executor":
        if scheduler and cluster:
            raise InputError(
                "--scheduler and --cluster both say where to run.", "Give one of them."
            )
        return cls(scheduler, validate_as(ClusterSpec, read_document(cluster)) if cluster else None)

    @contextmanager
    def remembering(self, checksums: Mapping[str, str]) -> Iterator["Executor"]:
        """The executor with a memory for the run of these files, until the block has ended well."""
        memory = Memory(checksums)
        yield replace(self, memory=memory)
        memory.forget()

    def map(
        self,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        jobs: int,
        progress: Progress,
        abort: Callable[[], None] = lambda: None,
        first: int = 0,
    ) -> list[Result | Lost]:
        """Each task's result, in order. One that fails does not stop the others.

        `abort` is as for `map_in_order`. `first` is the number by which `memory` knows the first task.
        """

        def guarded(task: Task) -> Result | Lost:
            try:
                return work(task)
            except Exception as error:
                return _lost(error)

        memory = self.memory
        recalled = {index: memory and memory.recall(first + index) for index in range(len(tasks))}
        results: dict[int, Result | Lost] = {
            index: each for index, each in recalled.items() if each
        }
        left = [index for index in recalled if index not in results]
        if results:
            progress.note(
                "resumed",
                f"{len(results)} of {len(tasks)} tasks are taken from an earlier attempt.",
            )
            progress.advance(len(results))

        def record(position: int, result: Result | Lost) -> None:
            results[left[position]] = result
            if memory and not isinstance(result, Lost):
                memory.keep(first + left[position], result)
            progress.advance(1)

        to_run = [tasks[index] for index in left]
        if to_run and (self.scheduler or self.cluster):
            self._through_dask(work, to_run, record, progress)
        else:
            for position, result in enumerate(map_in_order(guarded, to_run, jobs, abort)):
                record(position, result)
        return [results[index] for index in range(len(tasks))]

    def _through_dask(
        self,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        record: Callable[[int, Result | Lost], None],
        progress: Progress,
    ) -> None:
        """Run the tasks, and `record` the position and result of each as it finishes."""
        with ExitStack() as stack:
            client, pool = self._connect(stack, progress)
            from distributed import as_completed

            positions = {
                client.submit(work, task, pure=False): index for index, task in enumerate(tasks)
            }
            # Results are fetched in the background. Waiting here for one whose worker has just
            # died would keep the pool from replacing that worker.
            finished = as_completed(positions, with_results=True, raise_errors=False)
            while positions:
                if pool:
                    pool.tend(len(positions))
                time.sleep(POLL_SECONDS)
                for future, result in finished.next_batch(block=False):
                    if future.status in ("error", "cancelled"):
                        result = _lost_in_dask(future)
                    record(positions.pop(future), result)
                    future.release()  # Or Dask would run the task again when its worker ends.

    def _connect(self, stack: ExitStack, progress: Progress) -> tuple[Any, "BatchPool | None"]:
        """A Dask client and, for a cluster file, its pool of jobs. `stack` closes them."""
        if not find_spec("distributed") or (self.cluster and not find_spec("dask_jobqueue")):
            raise InputError(
                "a cluster needs Dask.", "Install it: pip install 'dask[distributed]' dask-jobqueue"
            )
        from distributed import Client

        from epi_cli.cluster.batch_pool import BatchPool

        system = BatchSystem(self.cluster) if self.cluster else None
        target = stack.enter_context(batch_cluster(system.spec)) if system else self.scheduler
        try:
            client = stack.enter_context(Client(target, timeout=CONNECT_SECONDS))
        except (OSError, ValueError):
            raise ComputationError(
                f"no Dask scheduler answers at {target}.",
                "Start one with `dask scheduler`, and give its address.",
            ) from None
        if system is None:
            return client, None
        return client, stack.enter_context(closing(BatchPool(system, client, progress)))


def _lost_in_dask(future: Any) -> Lost:
    """Why a Dask future that failed or was cancelled has no result."""
    from distributed import KilledWorker

    if future.cancelled():
        return Lost("the Dask scheduler cancelled it, or went away.")
    if isinstance(error := future.exception(), KilledWorker):
        return Lost("each worker that ran it died. It may need more `walltime` or `memory`.")
    return _lost(error)
