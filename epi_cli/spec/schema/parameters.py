"""The keys under `parameters` and `phases`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Expression,
    Identifier,
    KnotTime,
    Moment,
    Positive,
    Section,
)

SHAPES_WITH_OWN_KNOTS = ("phases", "weekdays")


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
        given = [key for key in (self.every, self.at) if key is not None]
        if len(given) != (0 if self.shape in SHAPES_WITH_OWN_KNOTS else 1):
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


Parameter = Annotated[Annotated[Expression, SCALAR] | Annotated[ShapeSpec, MAPPING], BY_KIND]


class PhaseSpec(Section):
    """A period that lasts until the next one starts."""

    start: Moment | None = None
    """Its first day. The first phase can do without."""
    clock: Identifier | None = None
    """A name for the days since then, for use in this phase's formulas."""
    parameters: dict[Identifier, Expression] = {}
    """Formulas that hold in this phase."""
    restart: Annotated[
        Annotated[bool, SCALAR] | Annotated[dict[Identifier, Identifier], MAPPING], BY_KIND
    ] = False
    """Sets compartments from the first day's data: those that have a series, or as mapped."""
