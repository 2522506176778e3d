"""The keys under `predict`."""

import re
from datetime import date, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from epi_cli.errors import InputError, Key, quoted
from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Count,
    Identifier,
    Moment,
    Positive,
    Section,
    Text,
)


class BacktestSpec(Section):
    """The origins of `epi predict --backtest`. With `hub.reference_date`, they are the rounds' dates."""

    durations = ("every",)
    last_rows = ("first", "last")

    first: Moment | None = Field(default=None, alias="from")
    """The first origin. By default, a third of the way through the data, or 26 weeks before the last
    round."""
    last: Moment | None = Field(default=None, alias="to")
    """The last origin. By default, as late as leaves a whole horizon to score, or the
    reference date."""
    every: Positive | None = None
    """The time between origins. By default 7 days, or the data's months or years."""


class TasksSpec(Section):
    """Where a hub's tasks.json is."""

    source: str | None = None
    """A published file: see `epi data list`."""
    path: str | None = None
    """A file, relative to the config, or a URL."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.source is None) == (self.path is None):
            raise InputError("this needs exactly one origin.", "Give one of `source` and `path`.")
        return self


class TargetSpec(Section):
    """A hub's target that is worked out from the forecast's paths."""

    name: Text
    """The hub's name for it."""
    value: Text | None = None
    """An expression of series, outcomes and inputs, such as `peak(cases)`. By default the series or
    the outcome that has this target's key as its name."""
    categories: dict[Text, Text] = {}
    """A condition for each of the hub's categories, in which the target's key stands for its value. A
    path is in the first that it meets."""


class SeasonSpec(Section):
    """The periods over which a hub's peaks and totals are taken."""

    first: Moment = Field(alias="from")
    """A day of the first."""
    last: Moment = Field(alias="to")
    """A day of the last."""


Targets = dict[
    Identifier, Annotated[Annotated[Text, SCALAR] | Annotated[TargetSpec, MAPPING], BY_KIND]
]
DaysFromRound = Annotated[int, Field(ge=-366, le=366)]
Due = Annotated[
    Annotated[DaysFromRound, SCALAR] | Annotated[dict[Moment, DaysFromRound], MAPPING], BY_KIND
]
OutputKind = Literal["quantile", "mean", "median", "sample", "pmf", "cdf"]
LONGEST_NAME = 16
"""The most characters that hubs take in a team's name, and in a model's."""


class HubSpec(Section):
    """The forecast in the format of forecast hubs."""

    location: Text | None = None
    """The hub's code for the place, or the dimension whose labels are such codes. By default, the
    run's name."""
    total: Text | None = None
    """The hub's code for all of that dimension together. Its forecast is their sum, path by path."""
    not_in_total: list[Text] = []
    """The locations of the hub that are no part of the total, and are not forecast."""
    targets: Targets = {}
    """The hub's name for each series or outcome, in which a * stands for any text. A mapping gives a
    target that is worked out from these. By default the series' own."""
    scenarios: dict[Text, Text] = {}
    """The hub's `scenario_id` for each scenario, `base` among them. By default, its own name."""
    outputs: list[OutputKind] = []
    """Of the types of output that the hub takes and does not require, write only these. By default all
    that the values can give."""
    season: SeasonSpec | None = None
    """For a target's `peak`, `peak_time` and `total`. By default, as in `tasks`."""
    weekly: bool = False
    """Forecast weeks that end on Saturdays, or on Sundays if those under `tasks` do."""
    reference_date: Moment | None = None
    """The date that names the round. Only what was known by its deadline is used. By default the end of
    the period that holds the origin."""
    horizon_zero: DaysFromRound | None = None
    """Days from the reference date to the end of horizon 0. By default 0; or -1 where the round is
    named by the first day of horizon 1."""
    due: Due | None = None
    """Days from the reference date to the deadline, or a mapping that gives them for some rounds'
    dates. By default as in `tasks`, or else -1."""
    tasks: Annotated[Annotated[str, SCALAR] | Annotated[TasksSpec, MAPPING], BY_KIND] | None = None
    """The hub's tasks.json, by its path or the name of its source. It gives the horizons, the quantiles
    and the deadline, and the file is checked against it."""
    model: Text | None = None
    """The name `team-model`, under which the file is also written to `model-output/`."""
    format: Literal["csv", "parquet"] | None = None
    """Of that file. By default `csv`, unless `tasks` allows only Parquet."""

    @model_validator(mode="after")
    def _is_a_round(self) -> Self:
        if self.reference_date is not None and not isinstance(self.reference_date, date):
            raise InputError("this must be a date.", "Write YYYY-MM-DD.", key=("reference_date",))
        for key in ("tasks", "due", "horizon_zero"):
            if getattr(self, key) is not None and self.reference_date is None:
                raise InputError(
                    "this is for a round, and none is given.", "Add `reference_date`.", key=(key,)
                )
        if self.model is not None:
            check_model_name(self.model, ("model",))
        if self.model and self.tasks and max(map(len, self.model.split("-"))) > LONGEST_NAME:
            raise InputError(
                f"hubs take at most {LONGEST_NAME} characters in a team's name and in a model's.",
                "Shorten it.",
                key=("model",),
            )
        moments = [*self.due] if isinstance(self.due, dict) else []
        for key, days in (
            ("due", moments),
            ("season", self.season and [self.season.first, self.season.last]),
        ):
            if not all(isinstance(day, date) for day in days or ()):
                raise InputError("this needs dates.", "Write YYYY-MM-DD.", key=(key,))
        return self

    @property
    def due_in_round(self) -> int | None:
        """What `due` says of this round."""
        if isinstance(self.due, dict) and self.reference_date is not None:
            return self.due.get(self.reference_date)
        return None if isinstance(self.due, dict) else self.due

    @property
    def days_to_deadline(self) -> int:
        return -1 if self.due_in_round is None else self.due_in_round

    @property
    def deadline(self) -> date | None:
        if not isinstance(self.reference_date, date):
            return None
        return self.reference_date + timedelta(self.days_to_deadline)


def check_model_name(name: str, key: Key = ()) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_+]{1,60}-[A-Za-z0-9_+]{1,60}", name):
        raise InputError(
            f"{quoted(name)} is not a name that hubs take.",
            "Write team-model: two words of letters, digits and _, joined by one hyphen.",
            key=key,
        )


class PredictSpec(Section):
    """Settings of `epi predict`."""

    durations = ("horizon", "cap")
    last_rows = ("cutoffs",)

    horizon: Positive | None = Field(default=None, le=10_000)
    """How far to forecast. In a hub's round it counts from the reference date. By default to `time.end`;
    14 days if the data reach that, or in a backtest; and in a round, to the hub's last horizon."""
    cutoffs: list[Moment] = []
    """Fit up to each of these days, and forecast from there. The results are labelled `base@DAY`. By
    default the last fitted row."""
    series: list[Identifier] = []
    """The series to draw, score and send to a hub. By default, all that are fitted."""
    window: Count | None = Field(default=None, le=1000)
    """Also report and score each count's sums over this many days, as `cases_7d`."""
    final_size: bool = False
    """Also run each path until the outbreak ends. Initial cases count."""
    cap: Positive = Field(default=1000.0, le=10_000)
    """The time after which a path that has not ended counts as still alive. By default 1000 days."""
    hub: Annotated[Annotated[bool, SCALAR] | Annotated[HubSpec, MAPPING], BY_KIND] = False
    """Also write `hub.csv`."""
    backtest: BacktestSpec = BacktestSpec()
    """The origins of `epi predict --backtest`."""

    @property
    def hub_settings(self) -> HubSpec | None:
        return HubSpec() if self.hub is True else self.hub or None

    @property
    def target_names(self) -> dict[str, str]:
        """The hub's name for each target."""
        targets = self.hub.targets if isinstance(self.hub, HubSpec) else {}
        return {
            key: given if isinstance(given, str) else given.name for key, given in targets.items()
        }

    @property
    def deadline(self) -> date | None:
        """The last day of which a hub's round knows anything, if the config is for one."""
        return self.hub.deadline if isinstance(self.hub, HubSpec) else None
