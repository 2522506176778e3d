"""The keys that describe a model: `model`, `time`, `introductions` and `variants`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, model_validator

from epi_cli.errors import InputError, Key
from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Count,
    Expression,
    Identifier,
    Identifiers,
    Interval,
    Moment,
    Positive,
    Section,
)
from epi_cli.spec.schema.parameters import Definition, Parameter

MAX_COMPARTMENTS = 200
MAX_TRANSITIONS = 1000
MAX_STAGES = 50


def variant_name(name: str, variant: str) -> str:
    """The name of a variant's copy of a compartment, a transition or a parameter."""
    return f"{name}_{variant}"


class TransitionSpec(Section):
    """A kind of event, which moves one individual."""

    sources: Identifiers | None = Field(None, alias="from")
    """The compartment left, or with `per_person` a list of them. Without it the transition is an
    inflow."""
    target: Identifier | None = Field(None, alias="to")
    """The compartment entered. Without it the transition is an outflow, or with `along` or `across`
    stays in its compartment."""
    rate: Expression = ""
    """Events per unit of time for the whole transition."""
    per_person: Expression = ""
    """In place of `rate`: events per unit of time for each member of the compartment left."""
    noise: Expression = ""
    """The sigma of gamma white noise on the rate. Over a time dt the rate is multiplied by G / dt, where
    G has the mean dt and the variance sigma² dt."""
    along: Identifier | None = None
    """A dimension along which the individual moves to the next label. Nobody leaves the last."""
    across: Identifier | None = None
    """A matrix under `inputs`. The individual moves from label a to label b at the rate times its
    entry [a, b]."""

    _key: Key = PrivateAttr(())

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.rate or self.per_person):
            raise InputError("this key is required.", "Add it, or `per_person`.", key=("rate",))
        if self.rate and (self.per_person or isinstance(self.sources, list)):
            raise InputError(
                "this cannot go with `per_person`, or with a list under `from`.",
                "Give only `per_person`: the rate for each member of a compartment.",
                key=("rate",),
            )
        if self.along and self.across:
            raise InputError("a transition has `along` or `across`, not both.", "Make it two.")
        if not self.sources and (self.per_person or self.along or self.across):
            raise InputError("nobody is there to move.", "Name a compartment under `from`.")
        return self

    @property
    def source(self) -> str | None:
        """The compartment left, once any list has been written out."""
        assert not isinstance(self.sources, list)
        return self.sources

    @property
    def is_move(self) -> bool:
        """Whether the individual changes stratum."""
        return bool(self.along or self.across)

    @property
    def key(self) -> Key:
        """Where the config gives the rate, which is elsewhere for a transition that was written out."""
        return self._key

    def written_at(self, key: Key) -> Self:
        copy = self.model_copy()
        copy._key = key
        return copy


class ModelSpec(Section):
    """Compartments and the transitions between them."""

    compartments: list[Identifier] = Field(min_length=1, max_length=MAX_COMPARTMENTS)
    """The first takes whatever part of the population `initial` leaves over."""
    transitions: dict[Identifier, TransitionSpec] = Field(min_length=1, max_length=MAX_TRANSITIONS)
    """The transitions, by name."""
    derived: dict[Identifier, Expression] = {}
    """As the config's own `derived`, for a model that is kept in a file of its own."""
    infected: list[Identifier] = []
    """The compartments whose members count as infected. By default they are found from the rates."""
    by_variant: list[Identifier] = []
    """The compartments that each variant has for itself. By default, those that infection leads to."""
    by: dict[Identifier, Identifiers] = {}
    """The dimensions of compartments that do not have them all. By default each has all."""
    stages: dict[Identifier, Annotated[Count, Field(le=MAX_STAGES)]] = {}
    """For a compartment, a number of stages, which makes its sojourn time Erlang with the same mean. By
    default 1."""

    _parts: dict[str, list[str]] = PrivateAttr({})

    @property
    def parts(self) -> dict[str, list[str]]:
        """For each name that was written out as several compartments or transitions, their names."""
        return self._parts

    def parts_of(self, name: str) -> list[str]:
        """The compartments or transitions that a name stands for."""
        if name not in self._parts:
            return [name]
        return [inner for part in self._parts[name] for inner in self.parts_of(part)]

    def with_parts(self, parts: dict[str, list[str]], **changes: Any) -> Self:
        copy = self.model_copy(update=changes)
        copy._parts = parts
        return copy


class TimeSpec(Section):
    """The span that is modelled. `t` is the time since `start`."""

    start: Moment = 0.0
    """When the model starts: a date, a number, or a time from a row of the data or a hub's round, as in
    `first_row - 21` or `reference_date - 84`."""
    end: Moment
    """When the model ends: a date, a number on the clock of `start`, or as in `last_row + 7`."""
    step: Positive = 1.0
    """The time between outputs."""
    unit: Literal["day", "week", "month", "year"] = "day"
    """The unit of rates, `t`, steps, delays and durations. With `year`, a time from 1000 on is a calendar
    year."""


class IntroductionSpec(Section):
    """Individuals who move from one compartment to another at a set time."""

    durations = ("every",)

    at: Moment
    """When they move: a date or a number."""
    source: Identifier | None = Field(None, alias="from")
    """The compartment that they leave. By default the first."""
    to: Identifier
    """The compartment that they enter."""
    count: Expression = ""
    """How many; but no more than there then are."""
    share: Expression = ""
    """In place of `count`: the share of those in the compartment left. With integer counts, each moves
    with this chance."""
    every: Interval | None = None
    """Repeats it up to the end: every so many units of time, or each `week`, `month` or `year`. By
    default it happens once."""

    @model_validator(mode="after")
    def _has_one_amount(self) -> Self:
        if not (self.count or self.share):
            raise InputError("this key is required.", "Add it, or `share`.", key=("count",))
        if self.count and self.share:
            raise InputError("this cannot go with `count`.", "Give one of them.", key=("share",))
        if isinstance(self.every, str) and self.every not in ("week", "month", "year"):
            raise InputError(
                "this is no period.", "Give a number, or week, month or year.", key=("every",)
            )
        return self


Seeds = Annotated[
    Annotated[Expression, SCALAR] | Annotated[dict[Identifier, Expression], MAPPING], BY_KIND
]


class VariantSpec(BaseModel):
    """A competing variant. Any other key gives its own value of that parameter."""

    model_config = Section.model_config | ConfigDict(extra="allow")
    __pydantic_extra__: dict[Identifier, Parameter] = Field(init=False)

    initial: Seeds
    """Its first cases: a count, or counts by compartment."""
    introduced: Moment | None = None
    """When those cases appear. By default at the start."""

    @property
    def parameters(self) -> dict[str, Definition]:
        return self.__pydantic_extra__
