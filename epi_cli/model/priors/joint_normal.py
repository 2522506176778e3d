"""A joint normal distribution as a chain of single ones, each given those before it."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.spec.tree import Node, Number, apply, total


class Conditional(NamedTuple):
    mean: Node
    sd: float


def conditionals(variables: list[Node], means: Floats, covariance: Floats) -> list[Conditional]:
    """Each variable's normal distribution given the earlier ones, from their joint one.

    With the Cholesky factor L, x = means + L e for independent e. So row k of
    diag(L) inv(L) (x - means) is variable k's own noise, and the rest of that row is its regression.
    """
    factor = np.linalg.cholesky(covariance)
    sds = np.diag(factor)
    weights = np.tril(-sds[:, None] * np.linalg.inv(factor), -1)
    found = []
    for row, mean, sd in zip(weights, means - weights @ means, sds, strict=True):
        terms = [apply("*", Number(float(row[k])), variables[k]) for k in np.flatnonzero(row)]
        found.append(Conditional(total([Number(float(mean)), *terms]), float(sd)))
    return found
