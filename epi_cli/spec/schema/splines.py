"""What `{shape: spline}` takes for granted: its knots' spacing, and a prior for its roughness."""

from collections.abc import Mapping

from epi_cli.spec.parser import parse

SPLINE = "spline"
KNOT_SPACING = 3.0
TREND, DEGREES_OF_FREEDOM = 0.4, 4
"""Of the knots' random walk. Heavy tails let one sharp turn leave the rest of the curve smooth."""
ROUGHNESS = "lognormal(-2.5, 0.3)"


def with_walks(priors: Mapping[str, str], splines: list[str]) -> dict[str, str]:
    """The priors, with a walk for each spline that has only the distribution of its first knot."""
    written_out = dict(priors)
    for name in splines:
        if name in priors and getattr(parse(priors[name]), "function", "") != "random_walk":
            roughness, options = f"{name}_roughness", f"trend={TREND}, df={DEGREES_OF_FREEDOM}"
            written_out[name] = f"random_walk({priors[name]}, {roughness}, {options})"
            written_out.setdefault(roughness, ROUGHNESS)
    return written_out
