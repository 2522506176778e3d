"""The keys that describe a model: `model`, `time`, `introductions` and `variants`."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Expression,
    Identifier,
    Moment,
    Positive,
    Section,
)
from epi_cli.spec.schema.parameters import Parameter, ShapeSpec

MAX_COMPARTMENTS = 200
MAX_TRANSITIONS = 1000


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
    """When the model starts: a date or a number."""
    end: Moment
    """When the model ends: a date, or a number on the clock of `start`."""
    step: Positive = 1.0
    """Days between outputs."""


class IntroductionSpec(Section):
    """Individuals who move from the first compartment to another at a set time."""

    at: Moment
    """When they move: a date or a day number."""
    to: Identifier
    """The compartment that they enter."""
    count: Expression
    """How many; but no more than the first compartment then holds."""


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
    """When those cases appear, if not at the start."""

    @property
    def parameters(self) -> dict[str, str | ShapeSpec]:
        return self.__pydantic_extra__
