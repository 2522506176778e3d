"""`data.as_of`: rows that replace earlier ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.series.frame import Frame
from epi_cli.data.series.repeats import label_columns
from epi_cli.data.series.reports.kinds import look_added
from epi_cli.data.series.reports.publication import days_known, history_of
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted


class Revisions:
    """Which rows of a table held on each day. The table is in order of time."""

    def __init__(
        self,
        table: Table,
        times: RowTimes,
        titles: list[str],
        values: dict[str, Bounds],
        request: Request,
    ) -> None:
        self.table, self.times, self.request = table, times, request
        self.known = days_known(table, request)
        labels = label_columns(
            table,
            [*titles, str(request.spec.as_of)],
            [name for name in values if table.find(name) is not None],
        )
        subjects = self._subjects(labels)
        order = np.lexsort((self.known, subjects))
        is_same = np.diff(subjects[order]) == 0
        self._refuse_repeats(order, is_same & (np.diff(self.known[order]) == 0), labels)
        if values and look_added(subjects, self.known, next(iter(values.values())).low):
            raise InputError(
                "each time's rows dwindle, so they are new reports, of which only the last would count.",
                f"Write `data.reported_on: {request.spec.as_of}` in its place.",
                key=("data", "as_of"),
            )
        self.replaced = np.full(len(table), np.inf)
        """The day on which each row was revised."""
        self.replaced[order[:-1][is_same]] = self.known[order[1:][is_same]]

    def holding_on(self, day: float) -> Mask:
        return np.asarray((self.known <= day) & ((day < self.replaced) | (self.replaced == np.inf)))

    def _subjects(self, labels: list[int]) -> Integers:
        """A number for what each row is about: its time; and under `sum_rows`, its part of the sum.

        The part is told by as few columns as will do, since a column such as a status may change.
        """

        def joined(subjects: Integers, codes: Floats | Integers) -> Integers:
            return np.asarray(np.unique(subjects + 1j * codes, return_inverse=True)[1])

        def rank(label: int) -> tuple[int, int]:
            cells, codes = self.table.distinct(label)
            return -joined(joined(subjects, codes), self.known).max(), len(cells)

        subjects, left = np.unique(self.times.days, return_inverse=True)[1], list(labels)
        while self.request.spec.sum_rows and left:
            best = min(left, key=rank)
            if -rank(best)[0] == joined(subjects, self.known).max():
                break
            subjects = joined(subjects, self.table.distinct(best)[1])
            self.table.notes.append(
                f"a row revises one with the same {quoted(self.table.header[best])}"
            )
            left.remove(best)
            self._refuse_stale_parts(best)
        return subjects

    def _refuse_stale_parts(self, label: int) -> None:
        cells, codes = self.table.distinct(label)
        newest = np.full(len(cells), -np.inf)
        np.maximum.at(newest, codes, self.known)
        spec = self.request.spec
        if newest.min() < newest.max() and spec.absent != "zero" and spec.known_on is None:
            day, latest = map(self.request.timeline.moment, (newest.min(), newest.max()))
            raise InputError(
                f"{quoted(cells[newest.argmin()])} was last published on {day} and others on {latest}, "
                "so the recent sums may be too low.",
                f"To take all as they stood then, set `data.known_on: {day}`. If its values still hold, "
                f"set `data.known_on: {latest}`. Or fit the parts, with `data.by`.",
                key=("data", "sum_rows"),
            )

    def _refuse_repeats(self, order: Integers, is_repeat: Mask, labels: list[int]) -> None:
        if (at := first_flagged(is_repeat)) is None:
            return
        table, moment = self.table, self.request.timeline.moment
        first, second = order[at], order[at + 1]
        remedy = "Keep the one that is right. If they are from different hours, keep the later."
        if differing := [i for i in labels if table.grid[first, i] != table.grid[second, i]]:
            remedy = (
                f"Column {quoted(table.header[differing[0]])} tells them apart. Choose with `data.where` "
                "or `data.by`; or, if they are parts of one count, set `data.sum_rows: true`."
            )
        raise InputError(
            f"lines {table.lines[first]} and {table.lines[second]} both give the value for "
            f"{moment(self.times.days[first])} as of {moment(self.known[first])}.",
            remedy,
            place=table.place(second),
        )

    def with_history(
        self, frame: Frame, values: dict[str, Bounds], summed: Callable[[Mask, Request], Frame]
    ) -> Frame:
        """The newest frame, with its columns on each day. `summed` adds up some rows, for `sum_rows`."""
        request, size = self.request, len(frame.places)
        assert request.publication is not None
        # A stratum that is missing from a release has not been confirmed by it.
        days = request.publication.days if request.spec.absent == "zero" else np.unique(self.known)
        slots = np.searchsorted(frame.times.days, self.times.days)

        def columns_on(day: float) -> dict[str, Bounds]:
            if day == days[-1]:
                return frame.columns
            rows = self.holding_on(day)
            at = slots[rows]
            given = {name: np.array(bounds)[:, rows] for name, bounds in values.items()}
            if request.spec.sum_rows and rows.any():
                sums = summed(rows, request.quiet())
                at = np.searchsorted(frame.times.days, sums.times.days)
                given = {name: np.array(bounds) for name, bounds in sums.columns.items()}
            columns = {}
            for name, bounds in given.items():
                sides = np.full((2, size), np.nan)
                if request.spec.absent == "zero":
                    sides[:, : at.max(initial=0)] = 0.0
                sides[:, at] = bounds
                columns[name] = Bounds(*sides)
            return columns

        return replace(
            frame, history=history_of(self.table, slots, size, days, columns_on, request)
        )
