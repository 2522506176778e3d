"""The keys under `solver`."""

from typing import Annotated, Literal

from epi_cli.spec.fields import (
    BY_KIND,
    MAPPING,
    SCALAR,
    Expression,
    Fraction,
    Identifier,
    Limit,
    Positive,
    Section,
)


class GraphSpec(Section):
    """Who is in contact with whom."""

    path: str
    """A table with the columns `from` and `to`, relative to the config."""


class SolverSpec(Section):
    """How the model moves in time."""

    durations = ("dt",)

    method: str | None = None
    """The solver. By default `rk45` when simulating and the likelihood's own when fitting; or
    `rosenbrock`, for fast and slow rates together."""
    dt: Positive | None = None
    """The step of a fixed-step solver. By default the longest that suits the rates, up to the solver's
    own."""
    tolerance: Fraction | None = None
    """Relative error per step of `rk45` and `rosenbrock`. By default 1e-8."""
    noise_precision: Expression | None = None
    """Divides the variance of `euler_maruyama`. By default 1, which matches the Markov chain."""
    epsilon: Fraction | None = None
    """The relative change that `tau_leap` allows in one leap. By default 0.03."""
    max_events: Limit | None = None
    """Where an event-by-event solver gives up on a path. By default 250,000,000."""
    periods: dict[Identifier, Expression] | None = None
    """For `sellke`: the sojourn time in a compartment, as a distribution or a number. By default
    exponential."""
    graph: (
        Annotated[Annotated[Literal["lattice"], SCALAR] | Annotated[GraphSpec, MAPPING], BY_KIND]
        | None
    ) = None
    """For `network`: `lattice`, or `{path: FILE}` for a list of edges."""
