"""An epidemic that is small enough for its likelihood to be summed exactly."""

import numpy as np
from scipy import stats
from support import SIR

SMALL = SIR | {
    "population": 12,
    "initial": {"I": 2},
    "priors": {"beta": "lognormal(0, 1)"},
    "data": {"path": "counts.csv"},
    "observe": {"ill": "poisson(I + 0.1)", "new": "binomial(infection, 0.6)"},
    "fit": {"likelihood": "particle", "particles": 40},
}


def exact_forward(method, beta, rows):
    """By the forward algorithm over (S, I), two steps to a row."""
    distribution = {(10, 2, 10): 1.0}
    for ill, new in rows:
        distribution = {
            (s, i, s): sum(p for k, p in distribution.items() if k[:2] == (s, i))
            for s, i, _ in distribution
        }
        for _ in range(2):
            after = {}
            for (s, i, before), chance in distribution.items():
                exits = []
                for size, hazard in (s, beta * i / 12), (i, 0.2):
                    own = (
                        stats.binom(size, -np.expm1(-hazard))
                        if method == "binomial"
                        else stats.poisson(size * hazard)
                    )
                    exits.append([*own.pmf(range(size)), own.sf(size - 1)])
                for (a, b), p in np.ndenumerate(np.outer(*exits)):
                    after[s - a, i + a - b, before] = (
                        after.get((s - a, i + a - b, before), 0) + chance * p
                    )
            distribution = after
        distribution = {
            k: p * stats.poisson.pmf(ill, k[1] + 0.1) * stats.binom.pmf(new, k[2] - k[0], 0.6)
            for k, p in distribution.items()
        }
    return sum(distribution.values())
