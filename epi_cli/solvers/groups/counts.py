"""Exact Poisson and binomial counts for a group of particles, in vector instructions.

The algorithms are those of `rng/counts.py`. Small means are drawn by inversion, all lanes in lockstep.
Large ones take Hörmann's transformed rejection (1993), whose quick test accepts most proposals. The rest
are listed in `pending`, and packed into full sets of lanes for the slow test, and for a new proposal if
they fail it.

One body of code serves both distributions. A Poisson is written as `size` = its mean and `odds` = 1.
"""

import numpy as np

from epi_cli.arrays import IntPointer
from epi_cli.compiler.lane_bits import gather, mask, uniforms
from epi_cli.compiler.lane_math import ALL, bounded_exp, larger, lesser, log1p, positive_log
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    absolute,
    equal,
    floor,
    greater,
    greater_equal,
    less,
    less_equal,
    load,
    repeated,
    sqrt,
    store,
    where,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.rng.counts import HALF_LOG_2PI, TAILS
from epi_cli.solvers.groups.draws import Draws

_REJECTION_FROM = 10.0
"""The least mean for which the rejection methods hold."""
_INVERSION_BELOW = 40.0
"""A set of lanes whose means are all below this is quicker by inversion."""
_RECIPROCALS = 1 / np.arange(1.0, 257.0)
_SERIES_FROM = 10.0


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
def _propose(
    draws: Draws, size: Lanes, odds: Lanes, is_binomial: bool
) -> tuple[Lanes, Lanes, Lanes, int]:
    """A proposal, its distance from the edge, its height, and the lanes that fail the quick test."""
    u, v = uniforms(draws.random) - 0.5, uniforms(draws.random)
    margin = 0.5 - absolute(u)
    mean, _, a, b = _hat(size, odds, is_binomial)
    k = floor((2.0 * a / margin + b) * u + mean + (0.5 if is_binomial else 0.43))
    if is_binomial:
        is_low = less_equal(v * b, 0.92 * b - 4.2)
    else:
        is_low = less_equal(v * (b - 2.0), 0.9277 * (b - 2.0) - 3.6224)
    return k, margin, v, ALL & ~(mask(is_low) & mask(greater_equal(margin, 0.07)))


@helper
def _hat(size: Lanes, odds: Lanes, is_binomial: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The mean and the sd, and Hörmann's constants a and b."""
    if is_binomial:
        failure = 1.0 / (1.0 + odds)
        mean = size * odds * failure
        sd = sqrt(mean * failure)
        b = 1.15 + 2.53 * sd
        return mean, sd, -0.0873 + 0.0248 * b + 0.01 * odds * failure, b
    sd = sqrt(size)
    b = 0.931 + 2.53 * sd
    return size, sd, -0.059 + 0.02483 * b, b


@helper
def _stirling_tail(draws: Draws, k: Lanes) -> Lanes:
    """What Stirling's formula in k + 1 leaves out of log k!."""
    r = 1.0 / (k + 1.0)
    q = r * r
    series = r * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))
    if not mask(less(k, _SERIES_FROM)):
        return series
    store(draws.scratch, 0, lesser(k, _SERIES_FROM))
    for lane in range(WIDTH):
        draws.scratch[lane] = TAILS[int(draws.scratch[lane])]
    return where(less(k, _SERIES_FROM), load(draws.scratch, 0), series)


@helper
def _is_accepted(
    draws: Draws,
    size: Lanes,
    odds: Lanes,
    proposal: Lanes,
    margin: Lanes,
    v: Lanes,
    is_binomial: bool,
) -> Lanes:
    """The slow test: whether a proposal's height lies under the distribution."""
    mean, sd, a, b = _hat(size, odds, is_binomial)
    k = larger(proposal, 0.0)
    square = margin * margin
    if is_binomial:
        k, mode = lesser(k, size), floor(mean + mean / size)
        height = v * (2.83 * b + 5.1) * sd * square / (b * (a + b * square))
        per_failure = 1.0 / (size - k + 1.0)
        # log P(k) / P(mode), by Stirling's formula. Each log is near 0 or has a small factor.
        log_mass = (
            (mode + 0.5) * log1p((mode - k) / (k + 1.0))
            + (size - mode + 0.5) * log1p((k - mode) * per_failure)
            + (mode - k) * positive_log((k + 1.0) * per_failure / odds)
            + (_stirling_tail(draws, mode) + _stirling_tail(draws, size - mode))
            - (_stirling_tail(draws, k) + _stirling_tail(draws, size - k))
        )
    else:
        height = v * (1.1239 * (b - 3.4) + 1.1328) * sd * square / ((b - 3.4) * (a + b * square))
        excess = k + 1.0 - mean
        log_mass = (
            excess - (k + 0.5) * log1p(excess / mean) - _stirling_tail(draws, k) - HALF_LOG_2PI
        )
    return where(equal(k, proposal), less_equal(positive_log(height), log_mass), 0.0)


@helper
def _first_pass(draws: Draws, count: int, is_binomial: bool) -> int:
    """Invert the small means, and propose for the large. Return how many proposals are pending."""
    sizes, pending = draws.size if is_binomial else draws.mean, 0
    for at in range(0, count, WIDTH):
        size = load(sizes, at)
        odds = load(draws.odds, at) if is_binomial else repeated(1.0)
        total = 1.0 + odds if is_binomial else repeated(1.0)
        is_all_small = mask(less(size * odds, _INVERSION_BELOW * total)) == ALL
        is_large = (
            repeated(0.0) if is_all_small else greater_equal(size * odds, _REJECTION_FROM * total)
        )
        drawn = repeated(0.0)
        if mask(is_large) != ALL:
            remainder = where(is_large, 0.0, load(draws.remainders, at))
            if is_binomial:
                small_odds = where(is_large, 0.0, odds)
                drawn = lesser(_invert(remainder, (size + 1.0) * small_odds, small_odds), size)
            else:
                drawn = _invert(remainder, where(is_large, 0.0, size), repeated(0.0))
        if not is_all_small:
            k, margin, v, is_open = _propose(draws, size, odds, is_binomial)
            drawn = where(is_large, k, drawn)
            store(draws.margins, at, margin)
            store(draws.heights, at, v)
            is_open &= mask(is_large)
            for lane in range(WIDTH):
                draws.pending[pending] = at + lane
                pending += (is_open >> lane) & 1
        store(draws.drawn, at, drawn)
    return pending


@helper
def _settle_pending(draws: Draws, count: int, is_binomial: bool) -> int:
    """Put the pending proposals to the slow test, and replace any that fail. Return how many are left."""
    sizes, pending, left = draws.size if is_binomial else draws.mean, draws.pending, 0
    # The last set of lanes is filled with copies, which are not written back.
    for lane in range(WIDTH):
        pending[count + lane] = pending[count - 1]
    for at in range(0, count, WIDTH):
        size = gather(sizes, pending, at)
        odds = gather(draws.odds, pending, at) if is_binomial else repeated(1.0)
        old = gather(draws.drawn, pending, at)
        margin, v = gather(draws.margins, pending, at), gather(draws.heights, pending, at)
        is_kept = _is_accepted(draws, size, odds, old, margin, v, is_binomial)
        k, margin, v, is_open = _propose(draws, size, odds, is_binomial)
        is_open &= ~mask(is_kept)
        store(draws.scratch, 0, where(is_kept, old, k))
        store(draws.scratch, WIDTH, margin)
        store(draws.scratch, 2 * WIDTH, v)
        for lane in range(min(WIDTH, count - at)):
            particle = np.uint64(pending[at + lane])
            draws.drawn[particle] = draws.scratch[lane]
            draws.margins[particle] = draws.scratch[WIDTH + lane]
            draws.heights[particle] = draws.scratch[2 * WIDTH + lane]
            pending[left] = particle
            left += (is_open >> lane) & 1
    return left


@helper
def _draw(draws: Draws, count: int, is_binomial: bool) -> None:
    """The inversions' uniform numbers come first, in a loop of their own that has no long waits."""
    for at in range(0, count, WIDTH):
        size = load(draws.size if is_binomial else draws.mean, at)
        odds = load(draws.odds, at) if is_binomial else repeated(1.0)
        total = 1.0 + odds if is_binomial else repeated(1.0)
        if mask(less(size * odds, _INVERSION_BELOW * total)):
            exponent = size * load(draws.hazard, at) if is_binomial else size
            store(
                draws.remainders, at, uniforms(draws.random) * bounded_exp(lesser(exponent, 700.0))
            )
    pending = _first_pass(draws, count, is_binomial)
    while pending:
        pending = _settle_pending(draws, pending, is_binomial)


def draw_poissons(context: IntPointer, count: int) -> float:
    """Fill `drawn` from `mean`."""
    _draw(unpack(context, Draws), count, False)
    return 0.0


def draw_binomials(context: IntPointer, count: int, has_hazard: int) -> float:
    """Fill `drawn` from `size` and `odds`, and from `hazard` if it is given. This changes the last two.

    Where successes are the likelier, the failures are drawn. `mean` then marks which those are.
    """
    draws, any_flipped = unpack(context, Draws), 0
    for at in range(0, count, WIDTH):
        odds = load(draws.odds, at)
        is_flipped = greater(odds, 1.0)
        store(draws.mean, at, is_flipped)
        if mask(is_flipped):
            any_flipped, odds = 1, where(is_flipped, 1.0 / odds, odds)
            store(draws.odds, at, odds)
        if mask(is_flipped) or not has_hazard:
            store(draws.hazard, at, log1p(odds))
    _draw(draws, count, True)
    if any_flipped:
        for at in range(0, count, WIDTH):
            drawn = load(draws.drawn, at)
            store(draws.drawn, at, where(load(draws.mean, at), load(draws.size, at) - drawn, drawn))
    return 0.0
