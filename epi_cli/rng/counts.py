"""Poisson and binomial counts for compiled code.

numba's own Poisson allocates memory, which compiled code here may not. Both use inversion for small
means, and Hörmann's transformed rejection (1993) for large ones.
"""

import math

import numpy as np

from epi_cli.arrays import IntPointer
from epi_cli.jit import helper
from epi_cli.rng.variates import uniform

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_INVERSION_BELOW = 30.0
TAILS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - HALF_LOG_2PI for k in range(30)]
)
_RECIPROCALS = 1 / np.arange(1.0, 257.0)


@helper
def _stirling_tail(k: float) -> float:
    """What Stirling's formula in k + 1 leaves out of log k!."""
    if k < len(TAILS):
        return float(TAILS[int(k)])
    r = 1.0 / (k + 1.0)
    return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))


@helper
def _invert(state: IntPointer, first: float, numerator: float, fall: float) -> float:
    """A count for which P(0) = first and P(k + 1) / P(k) = (numerator - fall * k) / (k + 1)."""
    while True:
        left, chance = uniform(state), first
        for count in range(len(_RECIPROCALS)):
            if left < chance:
                return float(count)
            left -= chance
            chance *= (numerator - fall * count) * _RECIPROCALS[count]


@helper
def poisson(state: IntPointer, mean: float) -> float:
    """A Poisson count. For large means this is Hörmann's algorithm PTRS, with his constants."""
    if mean < _INVERSION_BELOW:
        return _invert(state, math.exp(-mean), mean, 0.0) if mean > 0.0 else 0.0
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, safe = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2.0)
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        margin = 0.5 - abs(u)
        k = float(np.floor((2.0 * a / margin + b) * u + mean + 0.43))
        if margin >= 0.07 and v <= safe:
            return k
        if k >= 0.0 and (margin >= 0.013 or v <= margin):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b) * math.sqrt(mean)
            excess = k + 1.0 - mean
            log_mass = excess - (k + 0.5) * math.log1p(excess / mean) - _stirling_tail(k)
            if math.log(height) + HALF_LOG_2PI <= log_mass:
                return k


@helper
def binomial(state: IntPointer, n: float, chance: float) -> float:
    """The successes in `n` trials, each with this chance."""
    p = min(chance, 1.0 - chance)
    if n == 0.0 or not p > 0.0:
        count = 0.0
    elif n * p < _INVERSION_BELOW:
        odds = p / (1.0 - p)
        count = min(_invert(state, math.exp(n * math.log1p(-p)), n * odds, odds), n)
    else:
        count = _reject(state, n, p)
    return n - count if chance > 0.5 else count


@helper
def hypergeometric(state: IntPointer, marked: float, others: float, chosen: float) -> float:
    """How many are marked, of `chosen` people drawn without replacement from `marked` and `others`.

    Each round picks everyone with the chance that would give `chosen` on average. If that picks too few,
    they are kept and the rest come from those left; if too many, the draw goes on among them.
    """
    found = 0.0
    while chosen > 0.0:
        chance = min(chosen / (marked + others), 1.0)
        some_marked, some_others = binomial(state, marked, chance), binomial(state, others, chance)
        if some_marked + some_others > chosen:
            marked, others = some_marked, some_others
        else:
            found, chosen = found + some_marked, chosen - some_marked - some_others
            marked, others = marked - some_marked, others - some_others
    return found


@helper
def _reject(state: IntPointer, n: float, p: float) -> float:
    """A binomial count for p <= 1/2 and a large mean: Hörmann's algorithm BTRS, with his constants."""
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a, safe = -0.0873 + 0.0248 * b + 0.01 * p, 0.92 - 4.2 / b
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        margin = 0.5 - abs(u)
        k = float(np.floor((2.0 * a / margin + b) * u + n * p + 0.5))
        if margin >= 0.07 and v <= safe:
            return k
        if 0.0 <= k <= n:
            mode, odds = np.floor((n + 1.0) * p), p / (1.0 - p)
            log_ratio = (
                (mode + 0.5) * math.log((mode + 1.0) / (odds * (n - mode + 1.0)))
                + (n + 1.0) * math.log1p((k - mode) / (n - k + 1.0))
                + (k + 0.5) * math.log(odds * (n - k + 1.0) / (k + 1.0))
                + (_stirling_tail(mode) + _stirling_tail(n - mode))
                - (_stirling_tail(k) + _stirling_tail(n - k))
            )
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)) <= log_ratio:
                return k
