"""The exact likelihood of an SIR outbreak's removal times, with the infection times summed out.

Between two removals the hidden state is the number of infections so far. It is a pure birth process,
which is killed at the rate of removal, since none was seen. Its distribution is carried forward by
uniformisation (Jensen 1953), which adds only positive terms and so keeps small probabilities precise.
"""

import math

import numpy as np

from epi_cli.arrays import Floats

_MOST_EVENTS = 100.0
"""The expected number of events in one uniformised step, at most."""


def removal_log_likelihood(
    removals: Floats, susceptible: float, infectious: float, contact: float, recovery: float
) -> float:
    """The log density of these times of removal and of no other, from the initial counts at time 0.

    The rates are `contact` S I and `recovery` I.
    """
    if not (contact >= 0 and recovery > 0):
        return -math.inf
    infections = np.arange(len(removals) - round(infectious) + 1)
    chances, total = np.where(infections == 0, 1.0, 0.0), 0.0
    for removed, wait in enumerate(np.diff(removals, prepend=0.0)):
        ill = np.maximum(infectious + infections - removed, 0)
        births = contact * (susceptible - infections) * ill
        rates = births + recovery * ill
        pieces = max(1, math.ceil(rates.max() * wait / _MOST_EVENTS))
        for piece in range(pieces):
            chances = _carry(chances, births * wait / pieces, rates * wait / pieces)
            if piece == pieces - 1:
                chances = chances * recovery * ill
            if not chances.sum() > 0:
                return -math.inf
            total += math.log(chances.sum())
            chances = chances / chances.sum()
    return total


def _carry(chances: Floats, births: Floats, rates: Floats) -> Floats:
    """The chances after one unit of time, at these rates of a birth and of any event."""
    bound = rates.max()
    term, result = chances, chances.copy()
    for events in range(1, math.ceil(bound + 12 * math.sqrt(bound)) + 30):
        born = np.append(0.0, (term * births)[:-1])
        term = (term * (bound - rates) + born) / events
        result += term
    return np.asarray(result * math.exp(-bound))
