"""The keys of a cluster file."""

from typing import Literal

from pydantic import Field

from epi_cli.spec.fields import Count, Section


class ClusterSpec(Section):
    """The file that `--cluster` names: batch jobs for dask-jobqueue to submit."""

    kind: Literal["slurm", "pbs"]
    """The batch system."""
    workers: Count = Field(default=4, le=10_000)
    """How many jobs."""
    cores: Count = 1
    """Per job."""
    memory: str = "2GB"
    """Per job."""
    walltime: str = "01:00:00"
    """Per job. Tasks of a job that is cut off move to the others."""
    queue: str | None = None
    """The queue or partition."""
    account: str | None = None
    """The account to charge."""
    setup: list[str] = Field(default_factory=list)
    """Shell lines that each job runs first."""
    directives: list[str] = Field(default_factory=list)
    """More options for the batch system."""
    host: str | None = None
    """The address of this machine that the jobs should connect to."""
