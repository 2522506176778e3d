"""The keys under `policies` and `compare`."""

from typing import Self

from pydantic import model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import Count, Expression, Identifier, Section, Text


class PolicySpec(Section):
    """A rule that follows the state. Its name is 1 in any expression while it is on, and otherwise 0."""

    when: Expression
    """The condition that switches it on, such as `U > 80`. In it, a transition stands for its rate."""
    until: Expression = ""
    """The condition that switches it off. By default it stays on, unless it has `lasts`."""
    lasts: Expression = ""
    """In place of `until`: a fixed term, which is renewed if `when` holds at its end."""
    delay: Expression = ""
    """The time from when `when` is met until it comes on. It goes off without delay. By default 0."""
    times: Count | None = None
    """The most times that it comes on or is renewed. By default there is no limit."""

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.until and self.lasts:
            raise InputError(
                "this cannot go with `until`.",
                "Give one of them. To drop an inherited one, set it to null.",
                key=("lasts",),
            )
        return self


class CompareSpec(Section):
    """How the scenarios' outcomes are set against each other."""

    against: Text | None = None
    """The scenario from which the others differ. By default `base`, or else the first."""
    cost: Identifier | None = None
    """The outcome that is a cost. With `harm`, it gives the cost for each unit of that which is
    averted."""
    harm: Identifier | None = None
    """The outcome that is to be averted. By default the report leads with the first."""

    @model_validator(mode="after")
    def _has_harm_with_cost(self) -> Self:
        if self.cost and self.harm in (None, self.cost):
            raise InputError(
                "a cost needs another outcome to be set against.",
                "Name the outcome that is to be averted, as in `harm: deaths`.",
                key=("harm",),
            )
        return self
