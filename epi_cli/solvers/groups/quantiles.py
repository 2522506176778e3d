"""The quantile of a binomial or Poisson count at the level Phi(z). For a normal z, it is an exact draw.

The Cornish-Fisher expansion gives a real number whose nearest whole number is the quantile. Where it lies
too near a half for its error, the probabilities are added up instead. That is about 1 in 100 at a
variance of 6, and 1 in 5,000 at 100. Giles (2016, ACM TOMS 42:7) does likewise for the Poisson.

A distribution is given by its mean and its chance p. A Poisson has p = 0.
"""

import math

from epi_cli.compiler.lanes import Lanes, absolute, floor, greater
from epi_cli.jit import helper

LEAST_VARIANCE = 6.0
"""From here on, the bound on the expansion's error holds."""


@helper
def expanded_quantile(z: Lanes, mean: Lanes, p: Lanes, r: Lanes) -> tuple[Lanes, Lanes]:
    """The quantile, and whether it is borderline. With q = 1 - p, and s = 1 / r the sd, it is the rounded

        mean + s z + (q - p) (z^2 - 1) / 6 + (14 pq - 2 - (1 + 2 pq) z^2) z / (72 s)
             + (q - p) (2 + pq) (3 z^4 + 7 z^2 - 16) / (1620 s^2).

    The bound on its error, (0.025 + 0.01 z^4 + 0.002 z^6) / s^3, was found by computation, and is not
    proved. The tests check it at each step of many distribution functions, for any z that can be drawn.
    """
    skew, pq, z2 = 1.0 - 2.0 * p, p - p * p, z * z
    sd = (mean - mean * p) * r
    first = skew * (z2 * (1 / 6) - 1 / 6) + 0.5
    second = z * (pq * (14 / 72) - 2 / 72 - (1 / 72 + pq * (2 / 72)) * z2)
    third = skew * (2.0 + pq) * (z2 * (z2 * (3 / 1620) + 7 / 1620) - 16 / 1620)
    raised = mean + (sd * z + first + r * (second + r * third))
    bound = (0.025 + z2 * z2 * (0.01 + 0.002 * z2)) * (r * r * r)
    quantile = floor(raised)
    return quantile, greater(absolute(raised - quantile - 0.5), 0.5 - bound)


@helper
def summed_quantile(tail: float, is_upper: bool, mean: float, p: float) -> float:
    """The quantile that cuts off a lower or upper `tail`, by adding up the probabilities from that end.

    They are known up to a factor, by P(k + 1) / P(k) = (mean - p k) / (q (k + 1)). So a first pass finds
    their sum, over all counts whose probability is not lost in rounding.
    """
    q = 1.0 - p
    reach = 12.0 * math.sqrt(mean * q) + 12.0
    low, high = max(math.floor(mean - reach), 0), math.ceil(mean + reach)
    if p * high > mean:
        high = round(mean / p)
    mass = total = 1.0
    for k in range(low, high):
        mass *= (mean - p * k) / (q * (k + 1))
        total += mass
        if mass < 1e-25 * total:
            high = k + 1
            break
    tail *= total
    if not is_upper:
        mass = 1.0
        while tail > mass:
            tail -= mass
            mass *= (mean - p * low) / (q * (low + 1))
            low += 1
        return float(low)
    while tail >= mass:
        tail -= mass
        high -= 1
        mass *= q * (high + 1) / (mean - p * high)
    return float(high)
