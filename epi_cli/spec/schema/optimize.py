"""The keys under `optimize`."""

from typing import Literal

from pydantic import Field

from epi_cli.spec.fields import Expression, Identifier, Number, Positive, Section


class ControlSpec(Section):
    """A parameter whose path is to be chosen."""

    durations = ("every",)

    every: Positive
    """The time between its knots."""
    low: Number
    """Its least value."""
    high: Number
    """Its greatest value."""
    shape: Literal["steps", "linear"] = "steps"
    """How it moves between knots."""


class OptimizeSpec(Section):
    """Settings of `epi optimize`."""

    controls: dict[Identifier, ControlSpec] = Field(min_length=1)
    """The parameters to choose. Their values under `parameters` stand for doing nothing."""
    running_cost: Expression = "0"
    """The cost per unit of time, as an expression of the state and the controls."""
    terminal_cost: Expression = "0"
    """The cost of the state at `time.end`."""
    limits: list[Expression] = []
    """Inequalities that must hold throughout."""
