"""The keys under `fit`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import (
    BY_KIND,
    LIST,
    MAPPING,
    SCALAR,
    Count,
    Fraction,
    Identifier,
    Moment,
    Nested,
    Number,
    Positive,
    Section,
    Whole,
)

Fixed = Annotated[
    Annotated[list[Identifier], LIST] | Annotated[dict[Identifier, Nested], MAPPING], BY_KIND
]


class TablesSpec(Section):
    """Settings of the tables likelihood."""

    basis: Literal["spline", "polynomial", "constant"] = "spline"
    """How weights without a `p_<transition>` vary in time: a cubic `spline` with a knot one day before
    each later phase, a cubic `polynomial` plus an intercept per phase, or `constant`."""
    prior_sd: Positive = 10.0
    """The standard deviation of each coefficient's normal prior."""
    sweeps: Count = Field(default=10, le=10_000)
    """Moves around each cycle of each table, per iteration."""


class JointNormalSpec(Section):
    """An earlier posterior, as a run's own config keeps it."""

    names: list[str]
    """The estimated parameters. One that can take any positive value is given as `log(NAME)`."""
    means: list[Number]
    """The mean of each."""
    sds: list[Positive]
    """The standard deviation of each."""
    correlations: list[list[Number]] = []
    """A row for each. Without these, they are independent."""
    saw_until: Moment | None = None
    """The last day of the earlier fit's data. No forecast may be made from before it."""

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        lengths = {len(self.means), len(self.sds), *map(len, self.correlations)}
        if lengths != {len(self.names)} or len(self.correlations) not in (0, len(self.names)):
            raise InputError("these lists differ in length.", "Give each an entry for each name.")
        return self


class PriorsFromSpec(Section):
    """Priors that an earlier fit has learnt. Give one of `run`, `set` and `normal`."""

    parameters: list[Identifier] = Field(min_length=1)
    """The parameters whose priors are replaced by their joint posterior in the earlier fit."""
    run: str | None = None
    """The earlier fit's run folder, or a config that is then fitted first."""
    set: dict[str, Any] = {}
    """Dotted overrides that turn this config into the earlier fit, such as an earlier `time`."""
    normal: JointNormalSpec | None = None
    """That posterior itself."""
    widen: Positive = 1.0
    """Multiplies the posterior's standard deviations, for what may have changed since."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum(map(bool, (self.run, self.set, self.normal))) != 1:
            raise InputError("this needs exactly one earlier fit.", "Give one of `run` and `set`.")
        return self


class ProfileSpec(Section):
    """A profile likelihood, for `if2`, `map` and `least_squares`."""

    parameter: str
    """What is held at each value in turn, such as `R0` or `beta[2]`."""
    first: Number = Field(alias="from")
    """Its least value."""
    last: Number = Field(alias="to")
    """Its greatest value."""
    points: Count = Field(default=9, gt=4, le=1000)
    """How many values are spread over that range. As many again are then put near the top."""

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if not self.first < self.last:
            raise InputError("`from` must be less than `to`.", "Change them.")
        return self


Start = Annotated[Annotated[str, SCALAR] | Annotated[dict[Identifier, Nested], MAPPING], BY_KIND]
Weights = Annotated[
    Annotated[Literal["relative"], SCALAR] | Annotated[dict[Identifier, Positive], MAPPING], BY_KIND
]


class FitSpec(Section):
    """Settings of `epi fit`."""

    last_rows = ("until",)

    likelihood: str | None = None
    """How the model meets the data. By default the likelihood that goes with the solver."""
    method: str = "auto"
    """The sampler or other method. `auto` is the first of the likelihood's methods that applies,
    or `tempering` in place of `nuts` if there are separate modes."""
    chains: Count = Field(default=4, le=1000)
    """Independent chains, run on threads. At most 1,000."""
    warmup: Whole | None = None
    """Iterations per chain spent on tuning. A number that is given is done in full. By default 2000 for
    `metropolis` and `gibbs`, and else 1000, or fewer if the tuning settles."""
    draws: Count | None = None
    """Draws kept per chain; for `laplace`, the draws in all. By default 1000, doubled up to 8000 while
    unconverged with R-hat at most 1.1."""
    thin: Count | None = None
    """Iterations per kept draw. By default 1 for `nuts` and `tempering`, 10 for `metropolis` and `gibbs`,
    and for the others at most twice the number of estimated parameters plus 2."""
    until: Moment | None = None
    """Fits the rows up to this day or date and holds out the rest. By default all are fitted."""
    nowcast: bool = True
    """With `data.reported_on` or `data.as_of`, allows for what is still to be reported. `false` takes
    recent values as they stand."""
    fixed: Fixed = []
    """Parameters not to estimate: `[gamma]` keeps its value, and `{nu: 1}` gives one."""
    start: Start = {}
    """Values to search from or to `evaluate` at, or the run folder or config of a fit that gives them. By
    default searches set out from the priors."""
    priors_from: PriorsFromSpec | None = None
    """Takes some priors from an earlier fit, such as one of past seasons."""
    empirical_bayes: bool = False
    """For `nuts` or `laplace` on a large hierarchy: first estimates the scales of priors and of
    noise, and then draws the others given those."""
    set_aside_strays: bool = False
    """For 20 or more strata that move together: sets aside each count that leaps away from the others."""
    particles: Count | None = Field(default=None, le=100_000)
    """The filter's number of particles. By default, enough for a log likelihood with an sd near 1."""
    replicates: Count = Field(default=10, gt=1, le=10_000)
    """How many runs of the filter give the log likelihood and its error, in `evaluate` and `if2`."""
    starts: Count | None = Field(default=None, le=10_000)
    """How many points a search sets out from. By default 12 for `least_squares`, and 4 for `if2`."""
    iterations: Count = Field(default=50, le=10_000)
    """The passes in each round of `if2`, which makes two to four. A noisy filter gets fewer passes."""
    profile: ProfileSpec | None = None
    """Also finds one parameter's profile likelihood, and its confidence interval."""
    weights: Weights = {}
    """For `least_squares`: by series, multiplying its squares; or `relative`, dividing each error by
    its value. By default, 1/sd² where the distribution has a fixed sd."""
    tables: TablesSpec = TablesSpec()
    """Settings of the tables likelihood."""
    target_acceptance: Fraction | None = None
    """The acceptance rate that warm-up tunes the steps to. By default 0.9 for `nuts`, which raises it
    after divergences; 0.35 for `metropolis` and `gibbs`; 0.25 for `block_metropolis`; and 0.15 for
    `pmmh`."""
    max_tree_depth: Count = Field(default=10, le=30)
    """A `nuts` iteration takes fewer than 2 to this power steps."""
