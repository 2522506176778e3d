"""What the steps from a table to its series share: the config's keys and the model's needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.tables.numbers import NumberFormat
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import Timeline


@dataclass(frozen=True)
class Needs:
    """What a model asks of the data."""

    names: list[str]
    """The series to take from columns of the same name, if `data.series` names none."""
    counted: frozenset[str] = frozenset()
    """The series that count events over a period. The others, such as prevalence, hold at its end."""
    whole: frozenset[str] = frozenset()
    """The series whose distributions give whole numbers only."""
    covariates: frozenset[str] = frozenset()
    """The series that expressions under `observe` read."""
    shares: frozenset[str] = frozenset()
    """The series of which only each label's share of a row's total is fitted."""
    events: str | None = None
    """A series of exact event times. Unless the table has counts of it, each row is one event."""
    has_history: bool = True
    """Whether revised series are wanted as they stood on each day, and not only as they stand."""

    def without_labels(self) -> "Needs":
        """The same needs by the names that a config has, such as `cases` for `cases[60+]`."""
        return Needs(
            names=list(by_base_name(self.names)),
            counted=frozenset(by_base_name(self.counted)),
            whole=frozenset(by_base_name(self.whole)),
            covariates=frozenset(by_base_name(self.covariates)),
            shares=frozenset(by_base_name(self.shares)),
            events=self.events,
            has_history=self.has_history,
        )


@dataclass(frozen=True)
class Publication:
    """When the rows of a table became known, for all of its strata."""

    by_cell: dict[str, float]
    """The day that each cell of the `as_of` or `reported_on` column names."""
    days: Floats
    """The days on which the table was published. The last is that of the newest values."""


@dataclass(frozen=True)
class Request:
    """One table's keys, and where the steps that read it leave their remarks."""

    spec: DataSpec
    timeline: Timeline
    needs: Needs
    progress: Progress
    publication: Publication | None = None
    known_times: dict[tuple[Any, ...], Any] | None = None
    """While strata are read, most of which have the same times: `read_times` by the cells read."""

    @property
    def first(self) -> float:
        """The earliest end of a period that is used."""
        with at_key("data", "from"):
            given = self.spec.first
            return 0.0 if given is None else max(0.0, self.timeline.day(given))

    @property
    def complete_to(self) -> float | None:
        """The day of `data.to`; or, if it is earlier and no row says when it was known, `known_on`."""
        with at_key("data", "to"):
            last = None if self.spec.last is None else self.timeline.day(self.spec.last)
        if self.known_on is None or self.spec.published:
            return last
        return self.known_on if last is None else min(last, self.known_on)

    @property
    def known_on(self) -> float | None:
        with at_key("data", "known_on"):
            return None if self.spec.known_on is None else self.timeline.day(self.spec.known_on)

    @property
    def last(self) -> float:
        """The latest end of a period that is used."""
        return min(self.timeline.duration, np.inf if self.complete_to is None else self.complete_to)

    @cached_property
    def missing_codes(self) -> list[str]:
        return as_list(self.spec.missing)

    def number_format(self, is_whole: bool = False, is_percent: bool = False) -> NumberFormat:
        spec = self.spec
        return NumberFormat(spec.decimal, self.missing_codes, is_whole, is_percent, spec.read_as)

    def is_inside(self, ends: Floats) -> Mask:
        """Which of the periods with these ends are used."""
        return (ends >= self.first) & (ends <= self.last)

    def up_to(self, day: float) -> "Request":
        """The same request with `data.to` on this day, unless that is earlier."""
        last = min(day, np.inf if self.complete_to is None else self.complete_to)
        return self.with_keys(last=self.timeline.clock(last))

    def with_keys(self, **keys: Any) -> "Request":
        """The same request with other values for some fields of its `spec`."""
        return replace(self, spec=self.spec.model_copy(update=keys))

    def quiet(self) -> "Request":
        """The same request with its warnings kept apart, and not shown."""
        return replace(self, progress=Progress())
