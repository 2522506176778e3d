"""The keys under `predict`."""

from typing import Annotated

from pydantic import Field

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
    """The origins of `epi predict --backtest`."""

    first: Moment | None = Field(default=None, alias="from")
    """The first origin. By default, a third of the way through the data."""
    last: Moment | None = Field(default=None, alias="to")
    """The last origin. By default, as late as leaves a whole horizon to score."""
    every: Positive | None = None
    """Days between origins. By default 7, or the data's months or years."""


class HubSpec(Section):
    """The forecast in the format of forecast hubs."""

    location: Text | None = None
    """The hub's code for the place. By default, the run's name."""
    targets: dict[Identifier, Text] = {}
    """The hub's name for each series. By default, its own."""
    weekly: bool = False
    """Forecast weeks that end on Saturdays."""


class PredictSpec(Section):
    """Settings of `epi predict`."""

    horizon: Positive | None = Field(default=None, le=10_000)
    """Days to forecast. By default to `time.end`, or 14 if the data reach it or in a backtest."""
    cutoffs: list[Moment] = []
    """Fit up to each of these days, and forecast from there. The results are labelled `base@DAY`."""
    series: list[Identifier] = []
    """The series to draw, score and send to a hub. By default, all that are fitted."""
    window: Count | None = Field(default=None, le=1000)
    """Also report and score each count's sums over this many days, as `cases_7d`."""
    final_size: bool = False
    """Also run each path until the outbreak ends. Initial cases count."""
    cap: Positive = Field(default=1000.0, le=10_000)
    """Days after which a path that has not ended is counted as still alive."""
    hub: Annotated[Annotated[bool, SCALAR] | Annotated[HubSpec, MAPPING], BY_KIND] = False
    """Also write `hub.csv`."""
    backtest: BacktestSpec = BacktestSpec()
    """The origins of `epi predict --backtest`."""
