"""What `{shape: spline}` takes for granted: its knots' spacing, and a prior for its roughness."""

from collections.abc import Mapping

from epi_cli.spec.parser import parse

SPLINE = "spline"
KNOT_SPACING = 3.0
TREND, DEGREES_OF_FREEDOM = 0.4, 4
"""Of the knots' random walk. Heavy tails let one sharp turn leave the rest of the curve smooth."""
ROUGHNESS, TYPICAL_ROUGHNESS = "lognormal(-2.5, 0.3)", 0.08
BY_THE_MODE = ("map", "laplace")
"""Under these the roughness is held at its typical value. The mode would be at a curve that is flat."""


def with_walks(priors: Mapping[str, str], splines: list[str], method: str) -> dict[str, str]:
    """The priors, with a walk for each spline that has only the distribution of its first knot."""
    written_out = dict(priors)
    for name in splines:
        if name in priors and getattr(parse(priors[name]), "function", "") != "random_walk":
            roughness, options = f"{name}_roughness", f"trend={TREND}, df={DEGREES_OF_FREEDOM}"
            if method in BY_THE_MODE and roughness not in priors:
                roughness = str(TYPICAL_ROUGHNESS)
            else:
                written_out.setdefault(roughness, ROUGHNESS)
            written_out[name] = f"random_walk({priors[name]}, {roughness}, {options})"
    return written_out
