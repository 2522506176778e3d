"""Mixtures of multivariate t distributions, which stand in for a posterior's modes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, Matrix, Vector
from epi_cli.density.vectors import add_product, copy_vector
from epi_cli.jit import helper

DEGREES = 8.0
"""The degrees of freedom. With heavier tails than a normal's, a mixture also covers a skewed mode."""


class Mixture(NamedTuple):
    """A component's values are its centre + axes @ z, for z with the standard t distribution."""

    log_factors: Vector
    """(components,): the log of each one's weight times its density at its centre."""
    centres: Matrix
    """(components, dimension)."""
    axes: Cube
    """(components, dimension, dimension)."""
    inverses: Cube
    """Those of the axes."""
    offsets: Matrix
    """(components, dimension): z at the last position. This and `terms` are working space."""
    terms: Vector


def mixture_arrays(
    prefix: str, weights: Floats, centres: Floats, axes: Floats
) -> dict[str, Floats]:
    """A mixture as a chain's state holds it."""
    parts = {"weights": weights / weights.sum(), "centres": centres, "axes": axes}
    return {
        f"{prefix}_{name}": np.array(part, np.float64, order="C") for name, part in parts.items()
    }


def mixture_in(arrays: Mapping[str, Floats], prefix: str) -> Mixture:
    weights, centres, axes = (arrays[f"{prefix}_{name}"] for name in ("weights", "centres", "axes"))
    size = centres.shape[1]
    constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
    constant -= size / 2 * math.log(DEGREES * math.pi)
    return Mixture(
        log_factors=np.log(weights) + constant - np.linalg.slogdet(axes)[1],
        centres=centres,
        axes=axes,
        inverses=np.ascontiguousarray(np.linalg.inv(axes)),
        offsets=np.zeros_like(centres),
        terms=np.zeros(len(weights)),
    )


@helper
def set_offsets(mixture: Mixture, position: Floats) -> None:
    for component in range(len(mixture.terms)):
        centre, inverse = mixture.centres[component], mixture.inverses[component]
        for row in range(len(centre)):
            total = 0.0
            for column in range(len(centre)):
                total += inverse[row, column] * (position[column] - centre[column])
            mixture.offsets[component, row] = total


@helper
def normalise(terms: Vector) -> float:
    """Turn the logs of some weights into the logs of their shares. Return the log of their sum."""
    largest, total = -math.inf, 0.0
    for term in terms:
        largest = max(largest, term)
    for term in terms:
        total += math.exp(term - largest)
    for index in range(len(terms)):
        terms[index] -= largest + math.log(total)
    return largest + math.log(total)


@helper
def pick(log_shares: Vector, rng: np.random.Generator) -> int:
    left = rng.random()
    for index in range(len(log_shares) - 1):
        left -= math.exp(log_shares[index])
        if left < 0.0:
            return index
    return len(log_shares) - 1


@helper
def _squared_length(vector: Vector) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return total


@helper
def log_density(mixture: Mixture, position: Floats) -> float:
    """The log density. It leaves the log of each component's share of that in `terms`."""
    set_offsets(mixture, position)
    power = 0.5 * (DEGREES + mixture.centres.shape[1])
    for component in range(len(mixture.terms)):
        distance = _squared_length(mixture.offsets[component])
        mixture.terms[component] = mixture.log_factors[component] - power * math.log1p(
            distance / DEGREES
        )
    return normalise(mixture.terms)


@helper
def add_gradient(mixture: Mixture, scale: float, gradient: Vector) -> None:
    """Straight after `log_density`: add a multiple of its gradient."""
    for component in range(len(mixture.terms)):
        offsets = mixture.offsets[component]
        pull = (DEGREES + len(offsets)) / (DEGREES + _squared_length(offsets))
        share = math.exp(mixture.terms[component])
        add_product(mixture.inverses[component], offsets, -scale * share * pull, gradient)


@helper
def draw(mixture: Mixture, weights: Vector, rng: np.random.Generator, position: Vector) -> None:
    """Fill `position` with a random value. `weights` are the components'."""
    for component in range(len(weights)):
        mixture.terms[component] = math.log(weights[component])
    component = pick(mixture.terms, rng)
    stretch = math.sqrt(DEGREES / rng.chisquare(DEGREES))
    copy_vector(mixture.centres[component], position)
    for column in range(len(position)):
        offset = stretch * rng.standard_normal()
        for row in range(len(position)):
            position[row] += mixture.axes[component, row, column] * offset
