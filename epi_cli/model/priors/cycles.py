"""`smooth_cycle(first_distribution, sd)`: a prior for the knots of a shape that repeats.

The log of the value is a level plus a sum of waves, with 1, 2, 3, ... periods in the cycle. Wave h has
normal coefficients whose sd falls as h^-2.5, so that the cycle is smooth and joins up at its ends. `sd`
is that of their sum. The first knot has the given distribution, which sets the level.
"""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.distribution import Distribution, check_arguments
from epi_cli.model.families import FAMILIES
from epi_cli.model.priors.joint_normal import conditionals
from epi_cli.model.priors.plain import first_priors, prior_argument
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.shapes import SHAPES
from epi_cli.spec.broadcasting import written_out
from epi_cli.spec.dimensions import element_names
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.tree import Call, Name, Node, Number, apply

DECAY = 2.5


def cycle_priors(name: str, tree: Call, scope: Scope) -> list[Distribution]:
    """For each stratum in turn, the prior of each knot given those before it."""
    written = scope.spec.parameters.get(name)
    is_cycle = isinstance(written, ShapeSpec) and SHAPES[written.shape].is_periodic
    if not is_cycle or len(tree.arguments) != 2:
        raise InputError(
            "smooth_cycle(first_distribution, sd) is a prior for a shape that repeats.",
            f"For example `{name}: smooth_cycle(lognormal(0, 1), 0.5)`, with "
            f"`{name}: {{shape: yearly}}` under `parameters`.",
        )
    dims, count = scope.parameters.declared_dims[name], len(scope.parameters.knots[name])
    firsts = first_priors(tree.arguments[0], dims, scope, "cycle")
    sds = written_out(prior_argument(tree.arguments[1], dims, scope), dims)
    logs = [apply("log", Name(knot)) for knot in element_names(name, dims, count)]
    covariance, priors = _covariance_given_first(count), []
    for stratum, (first, sd) in enumerate(zip(firsts, sds, strict=True)):
        level, *later = logs[stratum * count : (stratum + 1) * count]
        check_arguments(Distribution(FAMILIES["lognormal"], (level, sd)))
        rises: list[Node] = [apply("-", log, level) for log in later]
        priors.append(first)
        for rise in conditionals(rises, np.zeros(count - 1), covariance):
            arguments = apply("+", level, rise.mean), apply("*", sd, Number(rise.sd))
            priors.append(Distribution(FAMILIES["lognormal"], arguments))
    return priors


def _covariance_given_first(count: int) -> Floats:
    """(count - 1, count - 1): the covariance of the later knots' rises from the first, for an sd of 1."""
    waves = np.arange(1, count // 2 + 1)
    variances = waves ** (-2 * DECAY) / np.sum(waves ** (-2 * DECAY))
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    whole = np.cos(2 * np.pi * lags[..., None] * waves / count) @ variances
    return np.asarray((whole - whole[:1] - whole[:, :1] + whole[0, 0])[1:, 1:])
