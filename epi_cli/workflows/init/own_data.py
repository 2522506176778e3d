"""`epi init --data`: a config that forecasts a user's own table."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.inspection.choosing import SERIES
from epi_cli.data.inspection.draft import Answer, Options, Question, setting, spec_of
from epi_cli.data.inspection.reading import Reading, inspect_table
from epi_cli.data.inspection.sequences import LINEAGE, inspect_sequences
from epi_cli.data.periods.wording import describe_periods
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.build import build_dataset, landmarks
from epi_cli.data.series.extent import ANY_DATES, extent_of
from epi_cli.data.strata.splitting import build_stratified
from epi_cli.data.tables.readers import read_table, reading_once
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, listing, quoted
from epi_cli.findings import Severity, with_severity
from epi_cli.inference.plan import plan_fit
from epi_cli.model.build import LIBRARY
from epi_cli.progress import Progress
from epi_cli.spec.config import load_config
from epi_cli.spec.dimensions import Dimension
from epi_cli.spec.document import Entry, parse_document
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.workflows.init.config_text import DraftModel, config_text
from epi_cli.workflows.init.rt_model import RtTimes, rt_model
from epi_cli.workflows.init.sequences_model import sequences_model
from epi_cli.workflows.init.starter import write_new
from epi_cli.workflows.init.trend_model import fitted_days, trend_model
from epi_cli.workflows.shared.job import Job

_MARGIN = 400
"""The days around the rows, when all are read: enough for a period of a year."""
_OF_ALL_ROWS = ("totals-left-out", "copied-rows", "rows-left-out", "extra-week")
"""The notes that say what the total leaves out. Others are shown only if they concern the fitted rows."""
_ONSET = re.compile(r"onset|sympt|s[ií]ntom|erkrank", re.IGNORECASE)
_BETWEEN_REMEDIES = re.compile(r"(?<=[.;]) (?=[A-Z]|or )|, or (?=`data)|(?<=`) or (?=`data)")
_KEY_AND_VALUE = re.compile(r"`data\.(\w+): ([^`]+)`")


@dataclass(frozen=True)
class Overview:
    """The whole series as it was read, over all strata."""

    ends: Floats
    values: Floats
    """Counts are scaled to the usual length of a period."""
    first: str
    last: str
    words: str


@dataclass(frozen=True)
class DraftConfig:
    """A config that is known to read a table."""

    keys: dict[str, Any]
    """Those under `data`."""
    choices: list[str]
    model: DraftModel
    overview: Overview

    def text(self, path: str | None) -> str:
        """The config, with this under `data.path`."""
        others = {key: value for key, value in self.keys.items() if key != "path"}
        return config_text({"path": path} | others if path else others, self.choices, self.model)

    def write(self, config: Path, file: Path) -> Path:
        """Save it, with the file's path from the config's folder unless that is absolute."""
        if not file.is_absolute():
            file = Path(os.path.relpath(file.resolve(), config.parent.resolve()))
        return write_new(config, self.text(file.as_posix()), {})


def draft_for_data(
    file: Path, options: Options, progress: Progress, rt_times: RtTimes | None = None
) -> DraftConfig:
    """A config that follows a table's trend; or with `rt_times`, one that estimates Rt."""
    given = _given_keys(file, options.overrides)
    options = replace(options, has_delay=bool(rt_times))
    with _as_questions(), reading_once():
        expected = [*landmarks(given, Needs([SERIES])), *filter(None, [options.column, options.by])]
        table = read_table(file, expected, given.encoding, given.sheet)
        reading = inspect_table(table.without_notes(), given, options)
        if rt_times and given.last is None:
            _ask_if_complete(reading)
        reading, request, dataset = _read_as_far_as_possible(table, reading)
        total = _over_strata(dataset, reading)
        last_row = extent_of(table, request.spec, request.needs)[1]
        make = partial(rt_model, times=rt_times) if rt_times else trend_model
        model = make(reading, total, request.timeline, request.timeline.day(last_row))
        found = with_severity(request.progress.findings, Severity.NOTE)
        choices = [*reading.choices, *(note.text for note in found if note.code in _OF_ALL_ROWS)]
        choices += model.choices
        checked = Progress()
        _check(config_text(reading.keys, choices, model), checked)
    progress.report(*(finding for finding in checked.findings if finding.text not in choices))
    return DraftConfig(reading.keys, choices, model, _overview(reading, total, request.timeline))


def draft_for_sequences(
    file: Path, options: Options, progress: Progress, generation_time: float | None
) -> DraftConfig:
    """A config that compares the lineages in a table of sequences."""
    given = _given_keys(file, options.overrides)
    with _as_questions(), reading_once():
        named = filter(None, [options.variants, options.column, options.by])
        table = read_table(
            file, [*landmarks(given, Needs([SERIES])), *named], given.encoding, given.sheet
        )
        reading = inspect_sequences(table.without_notes(), given, options)
        model = sequences_model(reading, generation_time)
        choices = [*reading.choices, *model.choices]
        _check(config_text(reading.keys, choices, model), progress)
    days, totals = reading.days[reading.totals > 0], reading.totals[reading.totals > 0]
    first, last = map(ANY_DATES.moment, days[[0, -1]])
    words = f"In all, {totals.sum():,.0f} sequences of {listing(reading.dimensions[LINEAGE], 13)}."
    return DraftConfig(reading.keys, choices, model, Overview(days, totals, first, last, words))


def _given_keys(file: Path, overrides: Sequence[str]) -> DataSpec:
    for text in overrides:
        if not text.startswith("data.") or text.startswith(("data.path", "data.source", "data.by")):
            raise InputError(
                f"{quoted(text)} does not say how to read the file.",
                "Here --set takes keys under `data`, such as data.to for the last day, and --by names "
                "a column of labels. Change the others in the config that it writes.",
            )
    draft = {"model": "sir", "data": {"path": str(file.absolute())}, "time": {"end": 1}}
    spec = load_config(_unplaced(yaml.safe_dump(draft)), overrides, LIBRARY).spec.data
    assert isinstance(spec, DataSpec)
    return spec


def _unplaced(text: str) -> Entry:
    """A config that the user has not seen, so that errors name no line of it."""
    return parse_document(text, "", Path())


def _check(text: str, progress: Progress) -> None:
    """Plan the fit that a config would make."""
    job = Job.load(_unplaced(text), progress=progress)
    plan_fit(job.config, job.execution)


@contextmanager
def _as_questions() -> Iterator[None]:
    """Turn a reader's refusal into a question, if its remedy gives keys that settle it."""
    try:
        yield
    except Question:
        raise
    except InputError as error:
        answers = []
        for clause in _BETWEEN_REMEDIES.split(error.remedy):
            # Within a shell's single quotes, double ones are easier to read.
            plain = re.sub(r"'([^'\"\\]*)'", r'"\1"', clause)
            settings = tuple(f"data.{key}={value}" for key, value in _KEY_AND_VALUE.findall(plain))
            if settings and not re.search(r"COLUMN|LABEL|DAYS|\.\.\.", " ".join(settings)):
                answers.append(
                    Answer(clause.strip(" ;").removeprefix("or "), Options(overrides=settings))
                )
        if answers:
            raise Question(error.problem, answers, place=error.place) from None
        if "`data." in error.remedy:
            error.remedy += " Give any key under `data` as --set data.KEY=VALUE."
        raise


def _ask_if_complete(reading: Reading) -> None:
    """Counts by onset fall short for some days, which no date of report shows here, and Rt with them."""
    title = str(reading.keys.get("time", ""))
    if not _ONSET.search(title) or reading.keys.keys() & {"reported_on", "as_of"}:
        return
    last = reading.days[-1]
    answers = [
        Answer(words, setting(to=ANY_DATES.moment(last - days)))
        for words, days in (
            ("Nearly all cases are reported within one week of onset", 7),
            ("Within two weeks", 14),
            ("The counts are complete, as of a past outbreak", 0),
        )
    ]
    raise Question(
        f"the cases are dated by {quoted(title)}, so the newest counts may still be too low, and Rt too.",
        answers,
    )


def _read_as_far_as_possible(table: Table, reading: Reading) -> tuple[Reading, Request, Dataset]:
    """The whole series; or only the rows that are to be fitted, if older ones cannot be read."""
    try:
        return reading, *_read(table, reading)
    except InputError as error:
        recent = reading.days[reading.days > reading.days[-1] - fitted_days(reading.days)]
        if len(recent) == len(reading.days) or "from" in reading.keys:
            raise
        first = ANY_DATES.moment(recent[0])
        choice = f"The rows before {first} are left out (data.from), since {error.problem}"
        reading = replace(
            reading, keys=reading.keys | {"from": first}, choices=[*reading.choices, choice]
        )
        return reading, *_read(table, reading)


def _read(table: Table, reading: Reading) -> tuple[Request, Dataset]:
    first, last = reading.days[[0, -1]]
    start = ANY_DATES.date_of(first) - timedelta(_MARGIN)
    spec = spec_of({"from": ANY_DATES.moment(first), "ignore": {}} | reading.keys)
    name = frozenset([reading.series.name])
    needs = Needs(
        [reading.series.name],
        counted=name if reading.series.counts_events else frozenset(),
        whole=name if reading.series.is_whole else frozenset(),
        has_history=False,
    )
    request = Request(spec, Timeline(start, last - first + 2 * _MARGIN, 1.0), needs, Progress())
    table = table.without_notes()
    if reading.dimension is None:
        return request, build_dataset(table, request)
    dimension = Dimension(0, reading.dimension, tuple(reading.labels))
    return request, build_stratified(table, request, {dimension: spec.by[reading.dimension]})


def _over_strata(dataset: Dataset, reading: Reading) -> Observations:
    """The sum of the strata, or their mean if they do not add up, at the times when any has a value."""
    strata = list(dataset.aligned.values())
    # A censored value counts as the middle of its range, from 0 up.
    low, high = np.array([each.low for each in strata]), np.array([each.high for each in strata])
    values = (np.maximum(low, 0) + np.where(np.isinf(high), low, high)) / 2
    counts = np.sum(~np.isnan(values), axis=0)
    if np.count_nonzero(counts) < 2:
        raise InputError(
            f"{reading.series.name} has fewer than two values in the rows that are used.",
            "Choose another column with --column, or other rows with --set data.where.COLUMN=LABEL.",
        )
    sums = np.nansum(values, axis=0) / (1 if reading.series.is_whole else np.maximum(counts, 1))
    starts = np.fmax.reduce([each.starts for each in strata])
    has_period = np.isfinite(starts) | (not reading.series.counts_events)
    return replace(strata[0], starts=starts, low=sums, high=sums).take((counts > 0) & has_period)


def _overview(reading: Reading, total: Observations, timeline: Timeline) -> Overview:
    series, values = reading.series, total.values
    name = series.name
    periods = describe_periods(Dataset({name: total}), [name] * series.counts_events, timeline)
    if series.counts_events:
        size = f"In all, {values.sum():,.0f} in {len(values):,} periods. The last has {values[-1]:,.0f}."
        lengths = total.ends - total.starts
        gaps = np.maximum(total.starts[1:] - total.ends[:-1], 0)
        if lacking := round(gaps.sum() / np.median(lengths)):
            size += f" {lacking:,} more have no value, since a cell or a row is lacking."
        values = values * np.median(lengths) / lengths
    else:
        least, most, last = (f"{value:,.6g}" for value in (values.min(), values.max(), values[-1]))
        size = f"There are {len(values):,} values, from {least} to {most}. The last is {last}."
    first, last = map(timeline.moment, total.ends[[0, -1]])
    return Overview(total.ends, values, first, last, f"{periods}\n{size}")
