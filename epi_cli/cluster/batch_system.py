"""Slurm and PBS: the script of a job that runs Dask workers, and the commands that manage jobs."""

import getpass
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from epi_cli.errors import ComputationError, InputError
from epi_cli.spec.schema.cluster import ClusterSpec

COMMAND_SECONDS = 120
LOG_LINES = 8


def _job_options(spec: ClusterSpec) -> dict[str, Any]:
    options: dict[str, Any] = {
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue and shlex.quote(spec.queue),
        "account": spec.account and shlex.quote(spec.account),
        "job_name": "epi",
        "python": shlex.quote(sys.executable),
        "job_script_prologue": spec.setup,
        "job_extra_directives": spec.directives,
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }
    if spec.kind == "slurm":
        megabytes = int(spec.memory.removesuffix("MiB"))
        # dask-jobqueue would round up to whole gigabytes, which can pass a partition's limit.
        options["job_mem"] = f"{megabytes}M" if megabytes % 1024 else f"{megabytes // 1024}G"
        if any(re.search(r"--mem\b", directive) for directive in spec.directives):
            # Slurm takes only one of --mem, --mem-per-cpu and --mem-per-gpu, and enforces it itself.
            options["job_directives_skip"] = ["--mem="]
            if "memory" not in spec.model_fields_set:
                options["worker_extra_args"] += ["--memory-limit", "0"]
    return options


def batch_cluster(spec: ClusterSpec) -> Any:
    """A dask-jobqueue cluster that is a scheduler on this machine, and has no jobs."""
    from dask_jobqueue import PBSCluster, SLURMCluster

    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    if spec.host:
        scheduler["host"] = spec.host
    kind = SLURMCluster if spec.kind == "slurm" else PBSCluster
    try:
        # Dask would log errors for what is routine here, such as a job that is cut off.
        return kind(scheduler_options=scheduler, silence_logs="critical", **_job_options(spec))
    except RuntimeError as error:
        raise ComputationError(
            f"the Dask scheduler could not start on {spec.host or 'this machine'}: "
            f"{error.__cause__ or error}.",
            "In the cluster file, set `host` to an address of this machine that jobs can reach.",
        ) from None


def _call(*command: str) -> str:
    """What a command of the batch system prints. If it fails, the error has its own message."""
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            check=False,
            start_new_session=True,  # Ctrl-C must not stop a submission before it gives its number.
        )
    except subprocess.TimeoutExpired:
        raise ComputationError(f"no answer came in {COMMAND_SECONDS} s") from None
    except OSError as error:
        raise ComputationError(str(error)) from None
    if result.returncode:
        message = f"{result.stderr}\n{result.stdout}".strip()
        raise ComputationError(message or f"exit code {result.returncode}")
    return result.stdout


def _cluster_option(names: str) -> list[str]:
    return [f"--clusters={names}"] if names else []


def _indented(text: str) -> str:
    return "".join(f"\n    {line}" for line in text.splitlines() if line.strip())


class BatchSystem:
    """Submits, lists and cancels the jobs that a cluster file describes. Jobs go by their number."""

    def __init__(self, spec: ClusterSpec) -> None:
        self.spec = spec
        self.is_slurm = spec.kind == "slurm"
        self.submit_command = "sbatch" if self.is_slurm else "qsub"
        self._clusters: dict[str, str] = {}
        """Each job's Slurm cluster, if a directive sends jobs to others than the default."""
        if not shutil.which(self.submit_command):
            raise InputError(
                f"there is no {self.submit_command} here.", "Run this on the cluster's login node."
            )

    def submit(self, scheduler: str, name: str) -> str:
        """Submit a job whose workers join `scheduler` under `name`, and return its number."""
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob

        job = (SLURMJob if self.is_slurm else PBSJob)(scheduler, name, **_job_options(self.spec))
        with TemporaryDirectory() as folder:
            script = Path(folder, "epi.sh")
            script.write_text(job.job_script(), "utf-8")
            try:
                return self._number_in(_call(self.submit_command, str(script)))
            except ComputationError as error:
                raise ComputationError(
                    f"{self.submit_command} did not accept a job:{_indented(error.problem)}",
                    "Compare the cluster file's queue, account, cores, memory, walltime and "
                    "directives with what the cluster allows.",
                ) from None

    def _number_in(self, answer: str) -> str:
        """The job's number in the answer to a submission, which a site's notices may precede."""
        if placed := re.search(r"(?m)(?:batch job |^)(\d+)(?: on cluster |;)(\S+)", answer):
            self._clusters[placed[1]] = placed[2]
            return placed[1]
        for pattern in r"batch job (\d+)", r"(?m)^(\d+)\S*$", r"(\d+)":
            if number := re.search(pattern, answer):
                return number[1]
        raise ComputationError(answer.strip() or "it gave no job number")

    def listed(self) -> set[str] | None:
        """This user's jobs that wait or run; None if the batch system does not say."""
        try:
            user = getpass.getuser()
            if self.is_slurm:
                options = "--all", "--noheader", "--format=%i", f"--user={user}"
                clusters = _cluster_option(",".join(sorted({*self._clusters.values()})))
                lines = _call("squeue", *options, *clusters).splitlines()
            else:
                # The last column but one is the state. Torque goes on listing completed jobs.
                table = _call("qstat", "-u", user).splitlines()
                lines = [line for line in table if line.split()[-2:-1] not in (["C"], ["F"])]
        except (ComputationError, KeyError, OSError):
            return None
        return {number[1] for line in lines if (number := re.match(r"\s*(\d+)", line))}

    def cancel(self, numbers: Collection[str]) -> None:
        """End jobs, of which some may have ended already."""
        for cluster in {self._clusters.get(number, "") for number in numbers}:
            there = [number for number in numbers if self._clusters.get(number, "") == cluster]
            with suppress(ComputationError):
                _call("scancel" if self.is_slurm else "qdel", *_cluster_option(cluster), *there)

    def last_output(self, number: str) -> str:
        """A sentence with the end of a job's log, if that is in its default place."""
        log = Path(f"slurm-{number}.out" if self.is_slurm else f"epi.e{number}")
        try:
            lines = log.read_text("utf-8", "replace").strip().splitlines()
        except OSError:
            lines = []
        if not lines:
            return f"The last was job {number}."
        return f"{log} ends with:" + _indented("\n".join(lines[-LOG_LINES:]))
