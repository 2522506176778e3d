"""The keys under `parameters` and `phases`."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Expression,
    Identifier,
    Identifiers,
    KnotTime,
    Moment,
    Nested,
    Positive,
    Section,
    kind_of,
    leaves,
)
from epi_cli.spec.schema.splines import KNOT_SPACING, SPLINE

SHAPES_WITH_OWN_KNOTS = ("phases", "weekdays", "yearly")


class ShapeSpec(Section):
    """A time-varying parameter, given by its values at knots."""

    durations = ("every", "after")

    shape: str
    """`linear` between knots, constant `steps` from each knot on, a smooth `spline`, a value for each of
    `phases` or `weekdays`, or a smooth `yearly` cycle through a value for the start of each month."""
    every: Positive | None = None
    """The time between knots, from the start to strictly before the end. A `spline` has two more. By
    default 3 for a `spline`; the others need this or `at`."""
    after: Positive | None = None
    """With `every`: the time from the start to the first knot. The value is flat before that. By default
    0."""
    at: list[KnotTime] | None = Field(default=None, min_length=1)
    """The knots: dates, numbers, or expressions of parameters, which may be estimated."""
    by: Identifiers = []
    """The dimensions by which it differs."""
    values: Nested = None
    """One value per knot. With `by`, such a list for all strata or one for each, as for any parameter
    by stratum. A parameter that has a prior can do without."""

    @model_validator(mode="after")
    def _has_knots(self) -> Self:
        if self.shape == SPLINE:
            if self.at:
                raise InputError(
                    "a spline's knots are evenly spaced.", "Give `every`.", key=("at",)
                )
            if self.every is None:
                return self.model_validate(
                    self.model_dump(exclude_unset=True) | {"every": KNOT_SPACING}
                )
        given = [key for key in (self.every, self.at) if key is not None]
        if len(given) != (0 if self.shape in SHAPES_WITH_OWN_KNOTS else 1):
            raise InputError(
                "the knots are not clear.",
                "Give one of `every` and `at`; or, for `phases`, `weekdays` and `yearly`, neither.",
            )
        if self.after and not self.every:
            raise InputError("this goes with `every`.", "Remove it.", key=("after",))
        if isinstance(self.values, str) or (isinstance(self.values, dict) and not self.by):
            raise InputError("this must be a list.", "Write `[a, b]`.", key=("values",))
        return self


class StratifiedSpec(Section):
    """A parameter with a value for each stratum."""

    by: Identifiers
    """The dimensions by which it differs."""
    values: Nested = None
    """A mapping by label, a list in the order of the labels, or one value for all. With several
    dimensions these nest, in the order of `by`. A parameter that has a prior can do without."""


Definition = str | ShapeSpec | StratifiedSpec
"""What a config can write for a parameter."""


def texts_of(written: Definition | None) -> list[str]:
    """The expressions in a parameter's definition."""
    if isinstance(written, ShapeSpec):
        return [*leaves(written.values), *(at for at in written.at or () if isinstance(at, str))]
    return leaves(written.values if isinstance(written, StratifiedSpec) else written)


def _kind_of_parameter(given: Any) -> str:
    is_stratified = isinstance(given, dict) and "by" in given and "shape" not in given
    return "<by>" if is_stratified or isinstance(given, StratifiedSpec) else kind_of(given)


def _list_as_text(given: Any) -> Any:
    """A list of a delay's daily shares, as the expression that it would be in quotes."""
    is_flat = isinstance(given, list) and all(isinstance(each, str | float | int) for each in given)
    return f"[{', '.join(map(str, given))}]" if is_flat else given


Parameter = Annotated[
    Annotated[Expression, SCALAR]
    | Annotated[ShapeSpec, MAPPING]
    | Annotated[StratifiedSpec, Tag("<by>")],
    Discriminator(_kind_of_parameter),
    BeforeValidator(_list_as_text),
]


class PhaseSpec(Section):
    """A period that lasts until the next one starts."""

    start: Moment | None = None
    """When it begins. A date means the end of that day. By default, for the first phase, `time.start`."""
    clock: Identifier | None = None
    """A name for the time since then, for use in this phase's formulas."""
    parameters: dict[Identifier, Expression] = {}
    """Formulas that hold in this phase."""
    restart: Annotated[
        Annotated[bool, SCALAR] | Annotated[dict[Identifier, Identifier], MAPPING], BY_KIND
    ] = False
    """Sets compartments from the first day's data: those that have a series, or as mapped."""
