"""The keys of a config. The JSON Schema for editors is generated from these classes."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from epi_cli.errors import InputError, Key
from epi_cli.spec.fields import (
    Count,
    Expression,
    Fraction,
    Identifier,
    Interval,
    KnotTime,
    Limit,
    Moment,
    Number,
    Positive,
    Section,
    Text,
    Timezone,
    Whole,
    as_list,
    kind_of,
)

MAX_COMPARTMENTS = 200
MAX_TRANSITIONS = 1000

_BY_KIND = Discriminator(kind_of)
_Scalar, _List, _Mapping = Tag("<scalar>"), Tag("<list>"), Tag("<mapping>")


class TransitionSpec(Section):
    """A kind of event, which moves one individual."""

    source: Identifier | None = Field(None, alias="from")
    """The compartment left. Without it the transition is an inflow."""
    target: Identifier | None = Field(None, alias="to")
    """The compartment entered. Without it the transition is an outflow."""
    rate: Expression
    """Events per day for the whole transition."""


class ModelSpec(Section):
    """Compartments and the transitions between them."""

    compartments: list[Identifier] = Field(min_length=1, max_length=MAX_COMPARTMENTS)
    """The first takes whatever part of the population `initial` leaves over."""
    transitions: dict[Identifier, TransitionSpec] = Field(min_length=1, max_length=MAX_TRANSITIONS)
    """The transitions, by name."""
    derived: dict[Identifier, Expression] = {}
    """Expressions that belong to the model, reported like the config's own."""
    infected: list[Identifier] = []
    """The compartments whose members count as infected. By default they are found from the rates."""
    by_variant: list[Identifier] = []
    """The compartments that each variant has for itself. By default, those that infection leads to."""


class TimeSpec(Section):
    """The span that is modelled. `t` is days since `start`."""

    start: Moment = 0.0
    """A date or a number."""
    end: Moment
    """A date, or a number on the clock of `start`."""
    step: Positive = 1.0
    """Days between outputs."""


class ShapeSpec(Section):
    """A parameter that changes in time, through its values at knots."""

    shape: str
    """`linear` between knots, constant `steps` from each knot on, or a value for each of `phases` or
    `weekdays`."""
    every: Positive | None = None
    """Days between knots, from the start to strictly before the end."""
    at: list[KnotTime] | None = Field(default=None, min_length=1)
    """The knots: dates, numbers, or expressions of parameters, which may be estimated."""
    values: list[Expression] | None = None
    """One value per knot. A shape that has a prior can do without."""

    @model_validator(mode="after")
    def _has_knots(self) -> Self:
        if (self.every is not None) + (self.at is not None) != (
            self.shape not in ("phases", "weekdays")
        ):
            raise InputError(
                "the knots are not clear.",
                "Give one of `every` and `at`; or, for `phases` and `weekdays`, neither.",
            )
        return self


def texts_of(written: str | ShapeSpec | None) -> list[str]:
    """The expressions in a parameter's definition."""
    if isinstance(written, ShapeSpec):
        return [*(written.values or ()), *(at for at in written.at or () if isinstance(at, str))]
    return [] if written is None else [written]


class GraphSpec(Section):
    """Who is in contact with whom."""

    path: str
    """A table with the columns `from` and `to`, relative to the config."""


class SolverSpec(Section):
    """How the model moves in time."""

    method: str | None = None
    """By default `rk45` when simulating and the likelihood's own when fitting."""
    dt: Positive | None = None
    """Days per step of a fixed-step solver."""
    tolerance: Fraction | None = None
    """Relative error per step of `rk45` (default 1e-8)."""
    noise_precision: Expression | None = None
    """Divides the variance of `euler_maruyama`. The default, 1, matches the Markov chain."""
    epsilon: Fraction | None = None
    """The relative change that `tau_leap` allows in one leap (default 0.03)."""
    max_events: Limit | None = None
    """Where an event-by-event solver gives up on a path (default 250,000,000)."""
    periods: dict[Identifier, Expression] | None = None
    """For `sellke`: the length of a stay in a compartment, as a distribution or a number."""
    graph: (
        Annotated[Annotated[Literal["lattice"], _Scalar] | Annotated[GraphSpec, _Mapping], _BY_KIND]
        | None
    ) = None
    """For `network`: `lattice`, or `{path: FILE}` for a list of edges."""


class SyntheticSpec(Section):
    """Data drawn from this config's own values."""

    seed: Whole | None = None
    """Keeps the data the same when the run's seed changes."""
    set: dict[str, Any] = {}
    """Dotted overrides that apply to the simulation alone."""


Synthetic = Annotated[Annotated[bool, _Scalar] | Annotated[SyntheticSpec, _Mapping], _BY_KIND]
Texts = Annotated[
    Annotated[Text, _Scalar] | Annotated[list[Text], _List, Field(min_length=1)], _BY_KIND
]
Intervals = Annotated[
    Annotated[Interval, _Scalar] | Annotated[dict[Identifier, Interval], _Mapping], _BY_KIND
]
Repair = Literal["missing", "carry_forward"]
Repairs = Annotated[
    Annotated[Repair, _Scalar] | Annotated[dict[Identifier, Repair], _Mapping], _BY_KIND
]


class DataSpec(Section):
    """Where the data come from, and the series to take from them."""

    source: str | None = None
    """A published data set: see `epi data list`."""
    path: str | None = None
    """A file, relative to the config, or a URL."""
    simulate: Synthetic = False
    """`true` draws the data from this config's values."""
    where: dict[str, Texts] = {}
    """Keeps the rows that have this value, or one of this list, in each column. Case is ignored, and
    `1` matches `01`."""
    time: Texts | None = None
    """The column of dates, day numbers, weeks, months or years; or a list, such as `[year, week]`,
    `[year, month]` or `[first day, last day]`. By default the one called date, time or day."""
    first: Moment | None = Field(None, alias="from")
    """Leaves out the periods that end earlier."""
    last: Moment | None = Field(None, alias="to")
    """Leaves out the periods that end later. A line list counts as complete up to here."""
    series: dict[Identifier, Text] = {}
    """Expressions of columns and of the series above. By default, the columns that `observe` or the
    model names."""
    interval: Intervals | None = None
    """The period that a value covers, for all series or by name: a number of days, `week`, `month`,
    `year`, `previous` for all since the row before, or a column that gives each row's days."""
    dated_by: Literal["start", "end"] | None = None
    """Which day of its period a row's date names. By default `end`, unless the header says so."""
    weeks: Literal["iso", "mmwr"] | None = None
    """Whether weeks run from Monday (`iso`) or from Sunday (`mmwr`), where labels leave it open."""
    timezone: Timezone | None = None
    """Where the days of time stamps are counted, such as `Europe/Berlin`."""
    missing: Texts = []
    """Further codes for a missing cell, such as `[-99, "-"]`."""
    absent: Literal["zero", "missing"] | None = None
    """What a period or a stratum with no row means: no events, or an unknown number."""
    line_list: Identifier | None = None
    """For a file with one row per case: the name of the column that their counts per `interval`
    (default 1) form. An unfinished last period is left out."""
    sum_rows: bool = False
    """Adds up rows that have the same time, such as the counties of a state."""
    repair: Repairs | None = None
    """For negative counts, of all series or by name: `missing`, or `carry_forward`, which holds the
    running total until it is passed."""
    lookahead: dict[Identifier, Positive] = {}
    """Days by which a series is known late. Forecasts from an earlier origin respect that."""
    sheet: Text | None = None
    """The sheet of a workbook, the file in a zip or the data frame in an R file, if it has several."""
    encoding: str | None = None
    """For a text file that is not in UTF-8, UTF-16 or Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file leaves it in doubt."""
    date_format: str | None = None
    """The form of the dates, such as `%d/%m/%Y`, where the file leaves it in doubt."""

    @property
    def time_columns(self) -> list[str]:
        return as_list(self.time or [])

    def interval_of(self, series: str) -> float | str | None:
        return self.interval.get(series) if isinstance(self.interval, dict) else self.interval

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum((self.source is not None, self.path is not None, self.simulate is not False)) != 1:
            raise InputError(
                "the data need exactly one origin.", "Give one of `source`, `path` and `simulate`."
            )
        return self


Tables = Annotated[
    Annotated[DataSpec, _Mapping] | Annotated[list[DataSpec], _List, Field(min_length=1)], _BY_KIND
]
Values = Annotated[Annotated[Expression, _Scalar] | Annotated[list[Expression], _List], _BY_KIND]
Fixed = Annotated[
    Annotated[list[Identifier], _List] | Annotated[dict[Identifier, Values], _Mapping], _BY_KIND
]


class TablesSpec(Section):
    """Settings of the tables likelihood."""

    basis: Literal["spline", "polynomial", "constant"] = "spline"
    """How the weights vary in time: a cubic `spline` with a knot one day before each later phase, a
    cubic `polynomial` plus a level per phase, or `constant`."""
    prior_sd: Positive = 10.0
    """Of each coefficient."""
    sweeps: Count = Field(default=10, le=10_000)
    """Moves around each cycle of each table, per iteration."""


Start = Annotated[Annotated[str, _Scalar] | Annotated[dict[Identifier, Values], _Mapping], _BY_KIND]
Weights = Annotated[
    Annotated[Literal["relative"], _Scalar] | Annotated[dict[Identifier, Positive], _Mapping],
    _BY_KIND,
]


class FitSpec(Section):
    """Settings of `epi fit`."""

    likelihood: str | None = None
    """By default the one that goes with the solver."""
    method: str = "auto"
    """`auto` is the first of the likelihood's methods that applies."""
    chains: Count = Field(default=4, le=1000)
    """Independent chains, run on threads. At most 1,000."""
    warmup: Whole | None = None
    """Iterations per chain spent on tuning: 1000, or 2000 for `metropolis` and `gibbs`."""
    draws: Count | None = None
    """Kept per chain: 1000, doubled up to 8000 while unconverged with R-hat at most 1.1."""
    thin: Count | None = None
    """Iterations per kept draw: 1 for `nuts`, 10 for `metropolis` and `gibbs`, and for the others
    twice the unknowns plus 2."""
    until: Moment | None = None
    """Fits the rows up to this day or date and holds out the rest."""
    fixed: Fixed = []
    """Parameters not to estimate: `[gamma]` keeps its value, and `{nu: 1}` gives one."""
    start: Start = {}
    """Values to search from, or the run folder or config of a fit that gives them."""
    particles: Count | None = Field(default=None, le=100_000)
    """Of the particle filter. By default, enough for a log likelihood with an sd near 1."""
    starts: Count = Field(default=12, le=10_000)
    """How many points `least_squares` sets out from."""
    weights: Weights = {}
    """For `least_squares`: by series, multiplying its squares; or `relative`, dividing each error by
    its value. By default, 1/sd² where the distribution has a fixed sd."""
    tables: TablesSpec = TablesSpec()
    """Settings of the tables likelihood."""
    target_acceptance: Fraction | None = None
    """What warm-up tunes the steps to: 0.9 for `nuts`, 0.35 for `metropolis` and `gibbs`, 0.25 for
    `block_metropolis` and 0.15 for `pmmh`."""
    max_tree_depth: Count = Field(default=10, le=30)
    """A `nuts` iteration takes fewer than 2 to this power steps."""


class BifurcationSpec(Section):
    """The equilibria over a range of one parameter."""

    parameter: Identifier
    """The parameter to vary."""
    low: Number = Field(alias="from")
    """Its first value."""
    high: Number = Field(alias="to")
    """Its last value."""
    points: Count = Field(default=101, le=10_000)
    """How many evenly spaced values to take. At most 10,000."""


class SimulateSpec(Section):
    """Settings of `epi simulate`."""

    replicates: Count | None = None
    """Paths of a stochastic solver (default 100)."""
    linear_noise: bool = False
    """Also give the mean and sd by the linear noise approximation."""
    bifurcation: BifurcationSpec | None = None
    """Also draw a bifurcation diagram."""
    phase_plane: list[Identifier] | None = None
    """Also draw the ODE's flow in the plane of these two compartments."""


class BacktestSpec(Section):
    """The origins of `epi predict --backtest`."""

    first: Moment | None = Field(default=None, alias="from")
    """By default, a third of the way through the data."""
    last: Moment | None = Field(default=None, alias="to")
    """By default, as late as leaves a whole horizon to score."""
    every: Positive | None = None
    """Days between origins. By default 7, or the data's months or years."""


class HubSpec(Section):
    """The forecast in the format of forecast hubs."""

    location: Text | None = None
    """By default, the run's name."""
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
    final_size: bool = False
    """Also run each path until the outbreak ends. Initial cases count."""
    cap: Positive = Field(default=1000.0, le=10_000)
    """Days after which a path that has not ended is counted as still alive."""
    hub: Annotated[Annotated[bool, _Scalar] | Annotated[HubSpec, _Mapping], _BY_KIND] = False
    """Also write `hub.csv`."""
    backtest: BacktestSpec = BacktestSpec()
    """The origins of `epi predict --backtest`."""


class DiagnoseSpec(Section):
    """Settings of `epi diagnose`."""

    calibrations: Count = Field(default=100, le=100_000)
    """How many data sets `--calibrate` simulates and fits."""


class SweepSpec(Section):
    """Settings of `epi sweep`. Every case is run at every point of the grid."""

    command: Literal["fit", "simulate", "predict"] = "fit"
    """What each task runs."""
    cases: dict[str, dict[str, Any]] = {}
    """Named sets of dotted overrides."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """For each dotted key, the values to try."""


class OutputSpec(Section):
    """What goes into the run folder."""

    paths: Whole = 100
    """The most single paths kept in `trajectories.nc`."""
    figures: Literal["png", "pdf", "svg"] = "png"
    """The format of the figures."""


Parameter = Annotated[Annotated[Expression, _Scalar] | Annotated[ShapeSpec, _Mapping], _BY_KIND]


class PhaseSpec(Section):
    """A period that lasts until the next one starts."""

    start: Moment | None = None
    """Its first day. The first phase can do without."""
    clock: Identifier | None = None
    """A name for the days since then, for use in this phase's formulas."""
    parameters: dict[Identifier, Expression] = {}
    """Formulas that hold in this phase."""
    restart: Annotated[
        Annotated[bool, _Scalar] | Annotated[dict[Identifier, Identifier], _Mapping], _BY_KIND
    ] = False
    """Sets compartments from the first day's data: those that have a series, or as mapped."""


class ControlSpec(Section):
    """A parameter whose path is to be chosen."""

    every: Positive
    """Days between its knots."""
    low: Number
    """Its least value."""
    high: Number
    """Its greatest value."""
    shape: Literal["steps", "linear"] = "steps"
    """How it moves between knots."""


class OptimizeSpec(Section):
    """Settings of `epi optimize`."""

    controls: dict[Identifier, ControlSpec] = Field(min_length=1)
    """Their values under `parameters` stand for doing nothing."""
    running_cost: Expression = "0"
    """Per day."""
    terminal_cost: Expression = "0"
    """At the end."""
    limits: list[Expression] = []
    """Inequalities that must hold throughout."""


class IntroductionSpec(Section):
    """Individuals who move from the first compartment to another at a set time."""

    at: Moment
    """A date or a day number."""
    to: Identifier
    """The compartment that they enter."""
    count: Expression
    """How many; but no more than the first compartment then holds."""


Seeds = Annotated[
    Annotated[Expression, _Scalar] | Annotated[dict[Identifier, Expression], _Mapping], _BY_KIND
]


class VariantSpec(BaseModel):
    """A competing variant. Any other key gives its own value of that parameter."""

    model_config = Section.model_config | ConfigDict(extra="allow")
    __pydantic_extra__: dict[Identifier, Parameter] = Field(init=False)

    initial: Seeds
    """Its first cases: a count, or counts by compartment."""
    introduced: Moment | None = None
    """When those cases appear, if not at the start."""

    @property
    def parameters(self) -> dict[str, str | ShapeSpec]:
        return self.__pydantic_extra__


class Spec(Section):
    """A model, its data, and what to do with them."""

    name: Text | None = None
    """The run's name. By default the stem of the config's file name."""
    model: ModelSpec
    """A library name, the path of a model file, or the model itself."""
    population: Positive | None = None
    """`N` in expressions."""
    time: TimeSpec
    """The span that is modelled."""
    initial: dict[str, Expression] = {}
    """Counts at the start. Unnamed compartments are 0; the first takes the remainder of `N`."""
    introductions: list[IntroductionSpec] = []
    """Cases that appear at later times."""
    variants: dict[Identifier, VariantSpec] = Field(default={}, max_length=30)
    """Competing variants, each with its own copy of the model's infected compartments."""
    parameters: dict[Identifier, Parameter] = {}
    """Numbers, expressions of `t` and other parameters, or shapes."""
    priors: dict[Identifier, Expression] = {}
    """A distribution for each parameter to estimate. A shape's applies to each knot."""
    phases: dict[str, PhaseSpec] = Field(default={}, max_length=500)
    """Named periods, in order."""
    derived: dict[Identifier, Expression] = {}
    """Expressions reported with the results."""
    solver: SolverSpec = SolverSpec()
    """How the model moves in time."""
    data: Tables | None = None
    """The data to fit: one table, or a list of tables that each take these keys."""
    observe: dict[Identifier, Expression] = {}
    """A distribution for each series, in terms of the state."""
    fit: FitSpec = FitSpec()
    """Settings of `epi fit`."""
    simulate: SimulateSpec = SimulateSpec()
    """Settings of `epi simulate`."""
    predict: PredictSpec = PredictSpec()
    """Settings of `epi predict`."""
    diagnose: DiagnoseSpec = DiagnoseSpec()
    """Settings of `epi diagnose`."""
    sweep: SweepSpec | None = None
    """Settings of `epi sweep`."""
    optimize: OptimizeSpec | None = None
    """Settings of `epi optimize`."""
    scenarios: dict[str, dict[str, Any]] = {}
    """Named sets of dotted overrides, simulated side by side with paired random streams."""
    output: OutputSpec = OutputSpec()
    """What goes into the run folder."""
    seed: Whole | None = None
    """By default one is drawn and recorded."""

    @property
    def tables(self) -> dict[Key, DataSpec]:
        """Each table under `data`, by its key in the config."""
        if isinstance(self.data, list):
            return {("data", index): table for index, table in enumerate(self.data)}
        return {("data",): self.data} if self.data else {}
