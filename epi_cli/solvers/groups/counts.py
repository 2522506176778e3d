"""Exact Poisson and binomial counts for a group of particles, in vector instructions.

Every draw is by inversion. A count with a small variance adds up its probabilities from 0, all lanes in
lockstep. A larger one takes the normal quantile z, and an expansion about that (`quantiles.py`).
Neither rejects. The work is in short loops, since a processor overlaps their turns better.

One body of code serves both distributions. A Poisson is written as `size` = its mean and `chance` = 0.
"""

import math

import numpy as np

from epi_cli.arrays import IntPointer
from epi_cli.compiler.lane_bits import gather, mask
from epi_cli.compiler.lane_math import ALL, bounded_exp, larger, lesser, log1p
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    greater,
    greater_equal,
    less,
    load,
    repeated,
    sqrt,
    store,
    where,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.solvers.groups.draws import Draws, fill_normal_quantiles, list_lanes
from epi_cli.solvers.groups.quantiles import LEAST_VARIANCE, expanded_quantile, summed_quantile

_RARE_BELOW = 0.25
"""A group whose means are all below this is quicker by `_draw_rare`."""
_SUMMING_BELOW = 16.0
"""A group whose variances are all below this is quicker without the expansion."""
_RECIPROCALS = 1 / np.arange(1.0, 257.0)


@helper
def _moments(draws: Draws, at: int, is_binomial: bool) -> tuple[Lanes, Lanes, Lanes]:
    """The mean, the chance and the variance, for one set of lanes."""
    if not is_binomial:
        return load(draws.mean, at), repeated(0.0), load(draws.mean, at)
    chance = load(draws.chance, at)
    mean = load(draws.size, at) * chance
    return mean, chance, mean - mean * chance


@helper
def _settle_borderline(draws: Draws, count: int, is_normal: bool, is_binomial: bool) -> None:
    """Add up the probabilities for each particle that `scratch` marks.

    Its level is in `normals`: as a normal draw, or else as the chance of the upper tail.
    """
    for at in range(0, count, WIDTH):
        if not mask(load(draws.scratch, at)):
            continue
        for particle in range(at, at + WIDTH):
            if draws.scratch[particle]:
                p = draws.chance[particle] if is_binomial else 0.0
                mean = draws.size[particle] * p if is_binomial else draws.mean[particle]
                level = draws.normals[particle]
                tail = 0.5 * math.erfc(abs(level) * math.sqrt(0.5)) if is_normal else level
                draws.drawn[particle] = summed_quantile(tail, level > 0.0, mean, p)


@helper
def _draw_large(draws: Draws, count: int, is_binomial: bool) -> None:
    """Fill `drawn` where the variance is at least `LEAST_VARIANCE`. The rest of it gets nonsense."""
    fill_normal_quantiles(draws, count)
    for at in range(0, count, WIDTH):
        variance = _moments(draws, at, is_binomial)[2]
        per_sd = 1.0 / sqrt(variance)
        store(draws.scratch, at, where(greater_equal(variance, LEAST_VARIANCE), per_sd, 0.0))
    any_borderline = 0
    for at in range(0, count, WIDTH):
        mean, chance, _ = _moments(draws, at, is_binomial)
        z, per_sd = load(draws.normals, at), load(draws.scratch, at)
        quantile, is_borderline = expanded_quantile(z, mean, chance, per_sd)
        store(draws.drawn, at, quantile)
        store(draws.scratch, at, is_borderline)
        any_borderline |= mask(is_borderline)
    if any_borderline:
        _settle_borderline(draws, count, True, is_binomial)


@helper
def _draw_rare(draws: Draws, count: int, is_binomial: bool) -> None:
    """Fill `drawn` where the means m are so small that nearly every count is 0 or 1.

    By Bonferroni's inequalities, P(count >= 1) is from m - m^2 / 2 to m, and P(count >= 2) is at most
    m^2 / 2. That settles all but m^2 of the draws.
    """
    any_borderline = 0
    for at in range(0, count, WIDTH):
        mean, tail = _moments(draws, at, is_binomial)[0], 1.0 - load(draws.levels, at)
        is_some, pairs = less(tail, mean), 0.5 * mean * mean
        is_borderline = where(less(lesser(tail, mean - tail), pairs), is_some, 0.0)
        store(draws.normals, at, tail)
        store(draws.drawn, at, is_some)
        store(draws.scratch, at, is_borderline)
        any_borderline |= mask(is_borderline)
    if any_borderline:
        _settle_borderline(draws, count, False, is_binomial)


@helper
def _invert(remainder: Lanes, numerator: Lanes, fall: Lanes) -> Lanes:
    """The count at which a uniform number, divided by P(0), has had P(k) / P(0) all taken from it.

    Here P(k + 1) / P(k) = numerator / (k + 1) - fall.
    """
    count, mass = repeated(0.0), repeated(1.0)
    for first in range(0, len(_RECIPROCALS), 4):
        for k in range(4):
            remainder = remainder - mass
            count = count + greater_equal(remainder, 0.0)
            mass = mass * (numerator * _RECIPROCALS[first + k] - fall)
        if not mask(greater_equal(remainder, mass)):
            break
    return count


@helper
def _draw_small(draws: Draws, count: int, has_hazard: int, is_binomial: bool) -> None:
    """Fill `scratch` with counts of small variance. Where successes are likelier, it draws failures."""
    odds, exponents = draws.more_scratch, draws.normals if is_binomial else draws.mean
    if is_binomial:
        for at in range(0, count, WIDTH):
            rarer = lesser(load(draws.chance, at), 1.0 - load(draws.chance, at))
            store(odds, at, rarer / (1.0 - rarer))
        for at in range(0, count, WIDTH):
            is_known = has_hazard and not mask(greater(load(draws.chance, at), 0.5))
            hazard = load(draws.hazard, at) if is_known else log1p(load(odds, at))
            store(exponents, at, load(draws.size, at) * hazard)
    for at in range(0, count, WIDTH):
        level = load(draws.levels, at)
        if is_binomial:
            level = where(greater(load(draws.chance, at), 0.5), 1.0 - level, level)
        store(draws.scratch, at, level * bounded_exp(load(exponents, at)))
    for at in range(0, count, WIDTH):
        remainder = load(draws.scratch, at)
        if is_binomial:
            size, ratio = load(draws.size, at), load(odds, at)
            drawn = lesser(_invert(remainder, (size + 1.0) * ratio, ratio), size)
            drawn = where(greater(load(draws.chance, at), 0.5), size - drawn, drawn)
        else:
            drawn = _invert(remainder, load(draws.mean, at), repeated(0.0))
        store(draws.scratch, at, drawn)


@helper
def _pack_small(draws: Draws, count: int, is_binomial: bool) -> int:
    """List the particles that `_draw_large` left, move their inputs to the front, and count them."""
    listed, small = draws.listed, 0
    for at in range(0, count, WIDTH):
        small = list_lanes(
            draws, small, at, less(_moments(draws, at, is_binomial)[2], LEAST_VARIANCE)
        )
    for lane in range(WIDTH):  # Copies fill the last set of lanes.
        listed[small + lane] = listed[small - 1]
    for at in range(0, small, WIDTH):
        store(draws.levels, at, gather(draws.levels, listed, at))
        if is_binomial:
            store(draws.size, at, gather(draws.size, listed, at))
            store(draws.chance, at, gather(draws.chance, listed, at))
            store(draws.hazard, at, gather(draws.hazard, listed, at))
        else:
            store(draws.mean, at, gather(draws.mean, listed, at))
    return small


@helper
def _draw(draws: Draws, count: int, has_hazard: int, is_binomial: bool) -> None:
    least, greatest, greatest_mean = repeated(np.inf), repeated(0.0), repeated(0.0)
    for at in range(0, count, WIDTH):
        mean, _, variance = _moments(draws, at, is_binomial)
        least, greatest = lesser(variance, least), larger(variance, greatest)
        greatest_mean = larger(mean, greatest_mean)
    if mask(less(greatest_mean, _RARE_BELOW)) == ALL:
        _draw_rare(draws, count, is_binomial)
        return
    is_all_small = mask(less(greatest, _SUMMING_BELOW)) == ALL
    if not is_all_small:
        _draw_large(draws, count, is_binomial)
        if not mask(less(least, LEAST_VARIANCE)):
            return
        count = _pack_small(draws, count, is_binomial)
    _draw_small(draws, count, has_hazard, is_binomial)
    if is_all_small:
        for at in range(0, count, WIDTH):
            store(draws.drawn, at, load(draws.scratch, at))
    else:
        for index in range(count):
            draws.drawn[np.uint64(draws.listed[index])] = draws.scratch[index]


def draw_poissons(context: IntPointer, count: int) -> float:
    """Fill `drawn` from `levels` and `mean`, which this changes."""
    _draw(unpack(context, Draws), count, 0, False)
    return 0.0


def draw_binomials(context: IntPointer, count: int, has_hazard: int) -> float:
    """Fill `drawn` from `levels`, `size` and `chance`, and `hazard` if it is given. This changes them."""
    _draw(unpack(context, Draws), count, has_hazard, True)
    return 0.0
