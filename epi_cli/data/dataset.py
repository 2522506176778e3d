"""The observations that a fit sees: series of values, each with its own period."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.data.releases import Reports


@dataclass(frozen=True)
class Observations:
    """One series' rows, in order of time. Times are days since `time.start`."""

    starts: Floats
    """When each period begins: -inf if that is unknown, and NaN for prevalence at uneven times."""
    ends: Floats
    """When each period ends. Prevalence, such as the number in hospital, is taken at this time."""
    low: Floats
    """The least that each value can be, or NaN if it is missing."""
    high: Floats
    """The most that each value can be. Unless it is censored, this equals `low`."""
    places: list[str]
    """The file and line of each row."""
    lookahead: float = 0.0
    """How many days after its end a value is known."""
    reports: Reports | None = None
    """What the values stood at earlier, if the file says."""

    @property
    def is_present(self) -> Mask:
        return ~np.isnan(self.low)

    @property
    def is_censored(self) -> Mask:
        return self.low < self.high

    @property
    def values(self) -> Floats:
        """The values that are known exactly, with NaN for the others."""
        return np.where(self.is_censored, np.nan, self.low)

    @property
    def reported_to(self) -> float:
        """The last day on which the series was published; or inf, if it has no dates of report."""
        return float(self.reports.published.max(initial=-np.inf)) if self.reports else np.inf

    def take(self, rows: Integers | Mask) -> "Observations":
        """These rows, given by position or by a flag for each."""
        chosen = np.arange(len(self.ends))[rows]
        return Observations(
            starts=self.starts[chosen],
            ends=self.ends[chosen],
            low=self.low[chosen],
            high=self.high[chosen],
            places=[self.places[row] for row in chosen.tolist()],
            lookahead=self.lookahead,
            reports=self.reports,
        )

    def without(self, rows: Mask) -> "Observations":
        """The same rows, with the flagged values missing."""
        return replace(
            self, low=np.where(rows, np.nan, self.low), high=np.where(rows, np.nan, self.high)
        )

    def on(self, times: Floats) -> "Observations":
        """A row for each of `times`, which include the ends. The added rows have no value."""
        rows = np.searchsorted(times, self.ends)
        starts, low, high = np.full((3, len(times)), np.nan)
        starts[rows], low[rows], high[rows] = self.starts, self.low, self.high
        places = np.full(len(times), "", dtype=object)
        places[rows] = self.places
        return replace(self, starts=starts, ends=times, low=low, high=high, places=places.tolist())

    def shifted(self, days: float) -> "Observations":
        """The same rows on a clock that starts so many days earlier."""
        reports = self.reports and replace(
            self.reports,
            ends=self.reports.ends + days,
            days=self.reports.days + days,
            published=self.reports.published + days,
        )
        return replace(self, starts=self.starts + days, ends=self.ends + days, reports=reports)

    def as_known_on(self, day: float) -> "Observations":
        """The values that could have been worked out on a day, which may be of a period under way."""
        if self.reports is None:
            return self.without(self.ends > day - self.lookahead).take(self.ends <= day)
        low, high = self.reports.on(self.ends, day)
        known = replace(self, low=low, high=high, reports=self.reports.until(day))
        if self.lookahead:
            known = known.without(self.ends > day - self.lookahead)
        return known.take(known.is_present | (self.ends <= day))


@dataclass(frozen=True)
class Dataset:
    """Observations by series. Likelihoods see them as one table, with a row for each distinct end."""

    observations: dict[str, Observations]
    notes: list[str] = field(default_factory=list)
    """How the files were read."""
    helpers: frozenset[str] = frozenset()
    """Series that serve other series or restarts, so that nobody expects them to be fitted."""
    covariates: frozenset[str] = frozenset()
    """Series that the expressions under `observe` read, such as the number tested."""
    screened: frozenset[str] = frozenset()
    """Series, without their labels, in which a fit looks for faults of reporting."""

    @cached_property
    def times(self) -> Floats:
        """The ends of all periods, rising."""
        return np.unique(np.concatenate([series.ends for series in self.observations.values()]))

    @cached_property
    def aligned(self) -> dict[str, Observations]:
        """Each series with a row for each of `times`."""
        return {name: series.on(self.times) for name, series in self.observations.items()}

    @cached_property
    def series(self) -> dict[str, Floats]:
        """Each series' exact values at `times`. NaN marks one that is missing or censored."""
        return {name: series.values for name, series in self.aligned.items()}

    @cached_property
    def places(self) -> list[str]:
        """A file and line for each of `times`."""
        by_row = zip(*(series.places for series in self.aligned.values()), strict=True)
        return [next(filter(None, places), "") for places in by_row]

    @property
    def last(self) -> float:
        """The end of the last period that has a value. Covariates may run on beyond it."""
        ends = [
            series.ends[series.is_present].max(initial=self.times[0])
            for name, series in self.observations.items()
            if name not in self.covariates
        ]
        return float(max(ends, default=self.times[0]))

    def only(self, names: Iterable[str]) -> "Dataset":
        """These series, in this order. The last row stays, since forecasts begin there."""
        return self.with_only({name: self.observations[name] for name in names})

    def with_only(self, observations: dict[str, Observations]) -> "Dataset":
        """Other observations in place of these, up to the same last row."""
        kept = dict(observations)
        first = next(iter(kept))
        kept[first] = kept[first].on(np.union1d(kept[first].ends, self.times[-1:]))
        return replace(self, observations=kept)

    def until(self, day: float) -> "Dataset":
        """The periods that end by a day."""
        kept = {name: series.take(series.ends <= day) for name, series in self.observations.items()}
        return replace(self, observations=kept)

    def after(self, day: float) -> "Dataset":
        """The periods that end after a day."""
        kept = {name: series.take(series.ends > day) for name, series in self.observations.items()}
        return replace(self, observations=kept)

    def as_known_on(self, day: float) -> "Dataset":
        """The values that could have been worked out on a day."""
        known = {name: series.as_known_on(day) for name, series in self.observations.items()}
        return replace(self, observations=known)
