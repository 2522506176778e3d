"""The keys under `data`."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import (
    BY_KIND,
    LIST,
    MAPPING,
    SCALAR,
    Identifier,
    Interval,
    Moment,
    Positive,
    Section,
    Text,
    Texts,
    Timezone,
    Whole,
    as_list,
)


class SyntheticSpec(Section):
    """Data drawn from this config's own values."""

    seed: Whole | None = None
    """Keeps the data the same when the run's seed changes. By default the run's own."""
    set: dict[str, Any] = {}
    """Dotted overrides that apply to the simulation alone."""


class Stretch(Section):
    """A stretch of days to ignore, with both ends."""

    first_rows = ("first",)
    last_rows = ("last",)

    first: Moment = Field(alias="from")
    """The first day of a stretch to ignore."""
    last: Moment = Field(alias="to")
    """The last day of a stretch to ignore."""


Days = Annotated[Annotated[Moment, SCALAR] | Annotated[Stretch, MAPPING], BY_KIND]
Ignored = Annotated[
    Annotated[Literal["auto"], SCALAR] | Annotated[dict[Identifier, list[Days]], MAPPING], BY_KIND
]
Synthetic = Annotated[Annotated[bool, SCALAR] | Annotated[SyntheticSpec, MAPPING], BY_KIND]
Intervals = Annotated[
    Annotated[Interval, SCALAR] | Annotated[dict[Identifier, Interval], MAPPING], BY_KIND
]
Repair = Literal["missing", "carry_forward"]
Repairs = Annotated[
    Annotated[Repair, SCALAR] | Annotated[dict[Identifier, Repair], MAPPING], BY_KIND
]


class DataSpec(Section):
    """Where the data come from, and the series to take from them."""

    durations = ("interval", "lookahead")
    first_rows = ("first",)
    last_rows = ("last", "known_on", "ignore")

    source: str | None = None
    """A published data set: see `epi data list`."""
    path: str | None = None
    """A file, relative to the config, or a URL."""
    simulate: Synthetic = False
    """`true` draws the data from this config's values."""
    where: dict[str, Texts] = {}
    """Keeps the rows that have this value, or one of this list, in each column. Case is ignored, and
    `1` matches `01`."""
    excepted: dict[str, Texts] = Field({}, alias="except")
    """Leaves out the rows that have this value, or one of this list, in any column named."""
    target: Text | None = None
    """For a hub's file of several targets, the column that names each row's. Each series takes the rows
    that have its name under `predict.hub.targets`."""
    time: Texts | None = None
    """The column of dates, day numbers, weeks, months or years; or a list, such as `[year, week]`,
    `[year, month]` or `[first day, last day]`. By default the one called date, time or day."""
    by: dict[Identifier, Text] = {}
    """For each dimension of the series, the column with its labels."""
    others: dict[Identifier, Text] = {}
    """For a dimension under `by`, the label that also takes the rows of any that are not listed."""
    first: Moment | None = Field(None, alias="from")
    """Leaves out the periods that end earlier. By default the start."""
    last: Moment | None = Field(None, alias="to")
    """Leaves out the periods that end later. A line list without `reported_on` counts as complete up to
    here. By default the end."""
    series: dict[Identifier, Text] = {}
    """Expressions of columns and of the series above. By default, the columns that `observe` or the
    model names."""
    interval: Intervals | None = None
    """The period that a value covers, for all series or by name: a number, `week`, `month`, `year`,
    `previous` for all since the row before, or a column that gives each row's days. By default the usual
    gap between values."""
    dated_by: Literal["start", "end", "middle"] | None = None
    """Which day of its period a row's date names. With `middle`, prevalence holds halfway through the
    period that its row gives, as in a survey. By default `end`, unless the header says otherwise."""
    weeks: Literal["iso", "mmwr"] | None = None
    """Whether weeks run from Monday (`iso`) or from Sunday (`mmwr`), where labels leave it open. By
    default `iso`, or it asks."""
    year: Annotated[Whole, Field(ge=1500, le=2199)] | None = None
    """The year of the first row, for times that lack one, such as `03-Mar` or `Week 5`."""
    timezone: Timezone | None = None
    """Where the days of time stamps are counted, such as `Europe/Berlin`. By default the date as
    written."""
    missing: Texts = []
    """Further codes for a missing cell, such as `[-99, "-"]`."""
    read_as: dict[Text, Text] = {}
    """The number or range that a code among the values stands for, as in `{"-": 0, "<LOD": "<50"}`."""
    absent: Literal["zero", "missing"] | None = None
    """What a period or a stratum with no row means: no events, or an unknown number. By default
    `missing`, or it asks."""
    line_list: Identifier | None = None
    """For a file with one row per case: the name of the column that their counts per `interval`
    (default 1) form. Without `reported_on`, an unfinished last period is left out."""
    sum_rows: bool = False
    """Adds up rows that have the same time, such as the counties of a state."""
    average_rows: bool = False
    """Averages rows that have the same time, such as several samples of wastewater."""
    repair: Repairs | None = None
    """For negative counts, of all series or by name: `missing`, or `carry_forward`, which holds the
    running total until it is passed. By default they are refused."""
    ignore: Ignored | None = None
    """For a series, a list of days or stretches whose values are wrong. Each period that holds one
    counts as missing, in every stratum. By default `auto`, which finds pauses, backlogs and spikes."""
    lookahead: dict[Identifier, Positive] = {}
    """The time by which a series is known late. Forecasts from an earlier origin respect that. By default
    0, or as far as `lead` looks."""
    as_of: Text | None = None
    """The column that says when each value was published. A later row revises an earlier one."""
    reported_on: Text | None = None
    """The column with each row's date of report. Rows add up, as in a line list or a triangle."""
    known_on: Moment | None = None
    """Uses only what was published or reported by this day. By default the newest day in the file."""
    sheet: Text | None = None
    """The sheet of a workbook, the file in a zip or the data frame in an R file, if it has several. By
    default the only one, or the sheet with the expected columns."""
    encoding: str | None = None
    """The encoding of a text file. By default UTF-8, UTF-16 or else Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default as the cells show."""
    date_format: str | None = None
    """The form of the dates, such as `%d/%m/%Y`; or `decimal_year`. By default as the cells show."""

    @property
    def time_columns(self) -> list[str]:
        return as_list(self.time or [])

    @property
    def published(self) -> str | None:
        """The column that says when each row became known, if there is one."""
        return self.as_of or self.reported_on

    def days_ignored(self, series: str) -> list[date | float | Stretch]:
        return self.ignore.get(series, []) if isinstance(self.ignore, dict) else []

    def interval_of(self, series: str) -> float | str | None:
        return self.interval.get(series) if isinstance(self.interval, dict) else self.interval

    def has_own_interval(self, series: str) -> bool:
        """Whether `interval` names this very series, which settles what its periods are."""
        return isinstance(self.interval, dict) and series in self.interval

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum((self.source is not None, self.path is not None, self.simulate is not False)) != 1:
            raise InputError(
                "the data need exactly one origin.", "Give one of `source`, `path` and `simulate`."
            )
        if self.as_of and (self.reported_on or self.line_list):
            raise InputError(
                "rows either revise earlier ones or add to them.",
                "For a line list or a triangle of new reports, give only `reported_on`.",
                key=("as_of",),
            )
        if self.average_rows and (self.sum_rows or self.line_list or self.published):
            raise InputError(
                "rows that are averaged cannot also be added up, counted or revised.",
                "Remove this, or `sum_rows`, `line_list`, `reported_on` and `as_of`.",
                key=("average_rows",),
            )
        if self.target and not self.series:
            raise InputError(
                "this needs the series' names and columns.",
                "Add, for example, `series: {cases: observation}`.",
                key=("target",),
            )
        for name in self.others.keys() - self.by.keys():
            raise InputError(
                "this is no dimension under `by`.",
                "Add it there, or remove this.",
                key=("others", name),
            )
        if self.published and self.simulate is not False:
            raise InputError("simulated data have no dates of report.", "Remove that key.")
        return self


Tables = Annotated[
    Annotated[DataSpec, MAPPING] | Annotated[list[DataSpec], LIST, Field(min_length=1)], BY_KIND
]
