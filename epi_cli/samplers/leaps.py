"""Metropolis moves that go where trajectories only creep.

A coordinate that the data now hold tightly and now leave free suits no one metric. A *leap* moves it
alone, about as far as its prior is wide. Where either of two runs of such coordinates can explain the
data, a *swap* lets a stretch of one trade places with the same stretch of the other.

They are callbacks, so that a fit which has none does not compile them.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Integers, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.density.density import FOLLOW, VALUE, BoundDensity
from epi_cli.jit import helper
from epi_cli.samplers.coordinates.warp import unwarp_one, warp_one

LEAPS = 24
"""Before each trajectory, and again after it, so that the whole is reversible."""
SWAPS = 8
SHORTEST, LONGEST = 0.2, 2.0
"""The range of a leap's standard deviation, whose log is uniform."""
LEAST_RATE = 0.05
"""A coordinate is chosen in proportion to this plus the share of its leaps that warm-up accepted."""
MEMORY = 200


class Leaps(NamedTuple):
    """The addresses of `leap` and `swap`, or 0 if the chain has no such moves; and their context."""

    leap: int
    swap: int
    context: int


class _Record(NamedTuple):
    density: BoundDensity
    warp: Matrix
    coordinates: IntVector
    leap_rates: Vector
    swaps: IntMatrix
    """(swaps, 3): as in `Density.swaps`."""
    swap_shares: Vector
    """How often each is tried."""
    tunes: int
    rng: np.random.Generator


def leaps_of(
    arrays: Mapping[str, Any],
    density: BoundDensity,
    warp: Matrix,
    tunes: bool,
    rng: np.random.Generator,
) -> Leaps:
    """The moves in a chain's arrays. `density` is in the chain's coordinates, which have this `warp`."""
    if not len(arrays.get("leaping", ())):
        return Leaps(0, 0, 0)
    record = _Record(
        density=density,
        warp=np.ascontiguousarray(warp),
        coordinates=arrays["leaping"],
        leap_rates=arrays["leap_rates"],
        swaps=arrays["swaps"],
        swap_shares=arrays["swap_shares"],
        tunes=tunes,
        rng=rng,
    )
    return Leaps(
        address_of(leap), address_of(swap) if len(record.swaps) else 0, Context(lambda: record)
    )


def first_leaps(coordinates: Integers, swaps: Integers) -> dict[str, Any]:
    """A chain's arrays, before anything is learnt."""
    return {
        "leaping": coordinates,
        "leap_rates": np.zeros(len(coordinates)),
        "swaps": swaps,
        "swap_shares": np.ones(len(swaps)),
    }


def pool_leaps(chains: list[dict[str, Any]]) -> None:
    """Share the rates of acceptance, and try those swaps most whose runs are both free at times."""
    first = chains[0]
    if not len(first.get("leaping", ())):
        return
    rates, freedom = (
        np.mean([each["leap_rates"] for each in chains], axis=0),
        np.zeros(len(first["position"])),
    )
    freedom[first["leaping"]] = rates + LEAST_RATE
    shares = np.array(
        [freedom[i : i + n].mean() * freedom[j : j + n].mean() for i, j, n in first["swaps"]]
    )
    for arrays in chains:
        arrays |= {"leap_rates": rates.copy(), "swap_shares": shares / shares.max(initial=0)}


@helper
def _choose(rates: Vector, least: float, rng: np.random.Generator) -> int:
    while True:
        index = int(rng.random() * len(rates))
        if rng.random() * (1.0 + least) < rates[index] + least:
            return index


def leap(context: IntPointer, position: Pointer) -> float:
    """Move `position` in place. Return the log density there."""
    record = unpack(context, _Record)
    density, rates, rng = record.density, record.leap_rates, record.rng
    value = call(density.address, density.context, position, position, VALUE)
    for _ in range(LEAPS):
        index = _choose(rates, LEAST_RATE, rng)
        at, sd = record.coordinates[index], SHORTEST * math.pow(LONGEST / SHORTEST, rng.random())
        before = position[at]
        position[at] += sd * rng.standard_normal()
        found = call(density.address, density.context, position, position, VALUE)
        is_accepted = found - value > -rng.standard_exponential()
        if is_accepted:
            value = found
        else:
            position[at] = before
        if record.tunes:
            rates[index] += (is_accepted - rates[index]) / MEMORY
    return value


@helper
def _trade(warp: Matrix, position: Pointer, one: int, other: int, count: int) -> float:
    """Exchange `count` unwarped coordinates from `one` and `other` on. Return the log Jacobian."""
    log_jacobian = 0.0
    for k in range(count):
        i, j = one + k, other + k
        (x, x_slope, _), (y, y_slope, _) = (
            unwarp_one(warp, i, position[i]),
            unwarp_one(warp, j, position[j]),
        )
        position[i], position[j] = warp_one(warp, i, y), warp_one(warp, j, x)
        new_slopes = unwarp_one(warp, i, position[i])[1] * unwarp_one(warp, j, position[j])[1]
        log_jacobian += math.log(x_slope * y_slope / new_slopes)
    return log_jacobian


@helper
def _end_of_stretch(length: int, rng: np.random.Generator) -> int:
    """A place in a run. Its two ends are likelier, since a stretch has no seam there."""
    return min(max(int((1.4 * rng.random() - 0.2) * length), 0), length - 1)


def swap(context: IntPointer, position: Pointer, value: float, may_refuse: int) -> float:
    """Move `position`, whose log density is `value`, in place. Return the log density there.

    If the density `may_refuse`, it is asked to `FOLLOW` each swap.
    """
    if not value > -math.inf:  # The density then has no sample to follow a swap with.
        return value
    record = unpack(context, _Record)
    density, rng = record.density, record.rng
    for _ in range(SWAPS):
        index = _choose(record.swap_shares, 0.0, rng)
        one, other, length = record.swaps[index, 0], record.swaps[index, 1], record.swaps[index, 2]
        cut, other_cut = _end_of_stretch(length, rng), _end_of_stretch(length, rng)
        first, count = min(cut, other_cut), abs(cut - other_cut) + 1
        log_jacobian = _trade(record.warp, position, one + first, other + first, count)
        found = call(density.address, density.context, position, position, VALUE)
        is_accepted = found - value + log_jacobian > -rng.standard_exponential()
        if is_accepted and may_refuse:
            is_accepted = (
                call(density.address, density.context, position, position, FOLLOW) > -math.inf
            )
        if is_accepted:
            value = found
        else:
            _trade(record.warp, position, one + first, other + first, count)
    return value
