"""Exact results for small Markov chains, computed without the product."""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp


def master_equation(start, jumps, end):
    """The law of the state at `end`, as {state: probability}.

    `jumps(t, state)` lists (rate, next state), with the same next states at every time.
    """
    states, index = [start], {start: 0}
    for state in states:
        for _, after in jumps(0.123, state):
            if after not in index:
                index[after] = len(states)
                states.append(after)

    def flow(t, chances):
        change = np.zeros(len(states))
        for state, chance in zip(states, chances, strict=True):
            for rate, after in jumps(t, state):
                change[index[state]] -= rate * chance
                change[index[after]] += rate * chance
        return change

    solution = solve_ivp(
        flow, (0, end), np.eye(len(states))[0], rtol=1e-9, atol=1e-12, max_step=0.2
    )
    return dict(zip(states, solution.y[:, -1], strict=True))


def assert_follows(samples, law):
    """A chi-square test of hashable samples against {value: probability}, at the 1e-5 level."""
    assert len(samples)
    values, counts = np.unique(samples, axis=0, return_counts=True)
    seen = {tuple(v) if np.ndim(v) else v: c for v, c in zip(values.tolist(), counts, strict=True)}
    assert set(seen) <= set(law)
    expected = np.array(list(law.values())) * len(samples)
    observed = np.array([seen.get(value, 0) for value in law])
    rare = expected < 10
    expected = np.append(expected[~rare], max(expected[rare].sum(), 1))
    observed = np.append(observed[~rare], observed[rare].sum())
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1) > 1e-5


def assert_same_law(one, other):
    assert stats.ks_2samp(one, other).pvalue > 1e-5
