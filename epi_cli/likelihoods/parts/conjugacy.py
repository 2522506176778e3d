"""Gamma posteriors for Poisson counts whose means are each in proportion to one estimated parameter."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.structure import EstimatedParameter
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Call, Node, names_in, walk


def gamma_posteriors(
    parameters: Sequence[EstimatedParameter], means: Callable[[Floats], Floats], counts: Floats
) -> tuple[Floats, Floats] | None:
    """The shapes and rates of the parameters' posteriors, or None if they are not independent gammas.

    `means` gives the Poisson means of `counts` from the parameters. Each must be one parameter times an
    exposure, and then a gamma(a, b) prior has the posterior gamma(a + counts, b + exposures). That
    form is found by doubling each parameter in turn, and then checked at scattered points.
    """
    priors = [parameter.prior for parameter in parameters]
    if any(
        p.family.name not in ("gamma", "exponential") or p.is_truncated or not p.is_fixed
        for p in priors
    ):
        return None
    shapes, rates = np.array(
        [[1.0, *(float(evaluate(a)) for a in p.arguments)][-2:] for p in priors]
    ).T
    size = len(priors)
    exposure = means(np.ones(size))
    scales = np.array([means(1 + unit) != exposure for unit in np.eye(size)])
    if scales.sum(axis=0).max() > 1 or not np.all(exposure >= 0) or np.any(counts[exposure == 0]):
        return None
    for point in np.exp(np.random.default_rng(0).normal(size=(8, size))):
        expected = exposure * np.where(scales.any(axis=0), point @ scales, 1)
        if not np.allclose(means(point), expected, rtol=1e-9, atol=0):
            return None
    return shapes + scales @ counts, rates + scales @ exposure


def is_polynomial(tree: Node, parameters: Collection[str]) -> bool:
    """Whether `parameters` are only ever added and multiplied, so that a few points settle the form."""
    for node in walk(tree):
        if isinstance(node, Call) and node.function not in ("+", "-", "*", "neg"):
            bent = node.arguments[1:] if node.function == "/" else node.arguments
            if set(names_in(*bent)) & set(parameters):
                return False
    return True
