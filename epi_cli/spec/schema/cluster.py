"""The keys of a cluster file."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from epi_cli.errors import InputError, quoted
from epi_cli.spec.fields import Count, Section

MIN_MEMORY_BYTES = 10**8
"""Less than this cannot hold a worker. As megabytes, it would be more than any node has."""

_AMOUNT = re.compile(r"(?i)((?:\d+\.?\d*|\.\d+)(?:e\+?\d\d?)?)(?:([kmgt])i?)?(b?)")


def _memory(text: str) -> str:
    """An amount of memory as Dask reads it. As for Slurm, 1G is 1024M and a plain number is M."""
    remedy = "Give a number and a unit, such as 4GB. A plain number is megabytes."
    amount = _AMOUNT.fullmatch(re.sub(r"[ _]", "", text))
    if amount is None:
        raise InputError(f"{quoted(text)} is not an amount of memory.", remedy)
    number, prefix, byte_mark = amount.groups()
    size = float(number)
    if prefix:
        size *= 1024 ** ("kmgt".index(prefix.lower()) + 1)
    elif not byte_mark and size < MIN_MEMORY_BYTES:
        size *= 2**20
    if size < MIN_MEMORY_BYTES:
        raise InputError(f"{size / 2**20:.2g} MB is too little memory for a job.", remedy)
    return f"{size / 2**20:.0f}MiB"


def _walltime(text: str) -> str:
    if not re.fullmatch(r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}|UNLIMITED|INFINITE", text):
        raise InputError(
            f"{quoted(text)} is not a time limit that a batch system takes.",
            'Write hours, minutes and seconds, as in "02:00:00". Slurm also takes "1-12:00:00" for days.',
        )
    return text


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise InputError("this must be one line.", "Take out the line break.")
    return text


Line = Annotated[str, AfterValidator(_one_line)]


class ClusterSpec(Section):
    """The file that `--cluster` names: batch jobs that run Dask workers."""

    kind: Literal["slurm", "pbs"]
    """The batch system."""
    workers: Count = Field(default=4, le=10_000)
    """How many jobs, at most."""
    cores: Count = 1
    """The cores of each job."""
    memory: Annotated[str, AfterValidator(_memory)] = Field(default="2GB", validate_default=True)
    """The memory of each job. A plain number is megabytes."""
    walltime: Annotated[str, AfterValidator(_walltime)] = "01:00:00"
    """The time limit of each job. A job that is cut off is replaced, and its tasks start again."""
    queue: Line | None = None
    """The queue or partition."""
    account: Line | None = None
    """The account to charge."""
    setup: list[str] = Field(default_factory=list)
    """Shell lines that each job runs first."""
    directives: list[Line] = Field(default_factory=list)
    """More options for the batch system."""
    host: str | None = None
    """The address of this machine that the jobs should connect to."""
