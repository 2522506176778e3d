"""The keys under `simulate`."""

from pydantic import Field

from epi_cli.spec.fields import Count, Identifier, Number, Section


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
    """The number of paths. By default 100 for a stochastic solver, and one for each draw of a fit."""
    linear_noise: bool = False
    """Also give the mean and sd by the linear noise approximation."""
    bifurcation: BifurcationSpec | None = None
    """Also draw a bifurcation diagram."""
    phase_plane: list[Identifier] | None = None
    """Also draw the ODE's flow in the plane of these two compartments."""
