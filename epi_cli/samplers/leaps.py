"""Metropolis moves of one coordinate at a time, about as far as its prior is wide.

A coordinate that the data now hold tightly and now leave free suits no one metric. Trajectories that are
tuned to the first state only creep through the second, which one leap can cross.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Vector
from epi_cli.compiler.pointers import call
from epi_cli.density.density import VALUE, BoundDensity
from epi_cli.jit import helper

LEAPS = 24
"""Before each trajectory, and again after it, so that the whole is reversible."""
SHORTEST, LONGEST = 0.2, 2.0
"""The range of a leap's standard deviation, whose log is uniform."""
LEAST_RATE = 0.05
"""A coordinate is chosen in proportion to this plus the share of its leaps that warm-up accepted."""
MEMORY = 200


class Leaps(NamedTuple):
    coordinates: IntVector
    rates: Vector


def leaps_of(arrays: Mapping[str, Any]) -> Leaps:
    """The leaps in a chain's arrays, if there are any."""
    return Leaps(
        arrays.get("leaping", np.zeros(0, np.int64)), arrays.get("leap_rates", np.zeros(0))
    )


@helper
def _choose(rates: Vector, rng: np.random.Generator) -> int:
    while True:
        index = int(rng.random() * len(rates))
        if rng.random() * (1.0 + LEAST_RATE) < rates[index] + LEAST_RATE:
            return index


@helper
def leap(
    density: BoundDensity, leaps: Leaps, position: Vector, tunes: bool, rng: np.random.Generator
) -> None:
    """Move `position` in place."""
    if not len(leaps.coordinates):
        return
    value = call(density.address, density.context, position, position, VALUE)
    for _ in range(LEAPS):
        index = _choose(leaps.rates, rng)
        at, sd = leaps.coordinates[index], SHORTEST * math.pow(LONGEST / SHORTEST, rng.random())
        before = position[at]
        position[at] += sd * rng.standard_normal()
        found = call(density.address, density.context, position, position, VALUE)
        is_accepted = found - value > -rng.standard_exponential()
        if is_accepted:
            value = found
        else:
            position[at] = before
        if tunes:
            leaps.rates[index] += (is_accepted - leaps.rates[index]) / MEMORY
