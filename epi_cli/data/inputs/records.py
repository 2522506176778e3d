"""Dimensions and inputs, once they have been read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import Key
from epi_cli.findings import Finding
from epi_cli.spec.dimensions import Dims


@dataclass(frozen=True)
class Schedule:
    """When each row of a series in time holds. Times are days since `time.start`."""

    shape: str
    knots: Floats
    """For `steps`, when each row begins to hold; for `linear`, when it is reached."""
    known_on: Floats
    """When each row could first have been known. It is -inf for a series that is known ahead."""
    last: float
    """Up to when the rows say what the value is. After that the last one is held."""
    has_periods: bool
    """Whether each row is for a period, such as a week, and not for a moment."""
    first: float
    """From when the rows say what the value is. Before that the first one holds."""
    gap: float
    """The first time between them that has no row, or inf."""
    absent: str | None
    """What holds where there is no row, if the config says."""
    has_hidden_rows: bool = False
    """Whether later rows are left out, as not yet known."""


@dataclass(frozen=True)
class Input:
    dims: Dims
    """A matrix has its dimension, and then that dimension's `columns`."""
    values: Floats
    """(rows in time, strata). An input that is no series has one row."""
    schedule: Schedule | None = None
    negative_at: str = ""
    """The place of the first negative number, if there is one."""
    notes: list[str] = field(default_factory=list)

    @property
    def is_matrix(self) -> bool:
        return any(dimension.is_columns for dimension in self.dims)

    def as_known_on(self, day: float) -> "Input":
        """The input as if its file ended with the rows known on a day. The first row always stays."""
        if self.schedule is None or self.schedule.known_on[-1] <= day:
            return self
        schedule = self.schedule
        count = max(int(np.sum(schedule.known_on <= day)), 1)
        last = float(schedule.known_on[count - 1])
        values = self.values[:count]
        if schedule.absent == "zero" and count < len(self.values):
            values = np.pad(values, ((0, 1), (0, 0)))
        known = replace(
            schedule,
            knots=schedule.knots[: len(values)],
            known_on=schedule.known_on[: len(values)],
            last=last,
            has_hidden_rows=True,
        )
        return replace(self, values=values, schedule=known)


@dataclass(frozen=True)
class File:
    """A file that was read, for the run folder to keep."""

    name: str
    content: bytes
    provenance: dict[str, Any]


@dataclass(frozen=True)
class Inputs:
    """All that a config's `dimensions` and `inputs` come to."""

    dimensions: Dims = ()
    by_name: Mapping[str, Input] = field(default_factory=dict)
    files: Mapping[Key, File] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
