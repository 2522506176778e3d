"""The linear noise approximation: a normal spread about the ODE's solution."""

from functools import partial
from itertools import pairwise

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.work_limit import WorkLimitError, limited
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.model.structure import Event, EventKind
from epi_cli.solvers.parts.grid import window_length

MAX_EVALUATIONS, EVALUATIONS_PER_DAY = 100_000, 50
"""The work limit between two breaks of the rates: so many evaluations, and so many more a day."""


def linear_noise(linear: Linearisation, times: Floats, precision: float) -> tuple[Floats, Floats]:
    """The mean and the covariance at each time, from C' = J C + C J' + sum(v v' a) / nu."""
    from scipy.integrate import solve_ivp

    system, model = linear.system, linear.model
    changes, size = model.stoichiometry, len(model.compartments)

    def drift(time: float, both: Floats, within: float) -> Floats:
        rates, slopes = linear.at(np.maximum(both[:size], 0), time, within)
        stretch = changes.T @ slopes @ both[size:].reshape(size, size)
        noise = changes.T * rates @ changes / precision
        return np.append(changes.T @ rates, stretch + stretch.T + noise)

    marks = [0.0, *system.rates.breaks, *(event.time for event in model.events), times[-1]]
    both = np.append(linear.initial, np.zeros(size * size))
    found = np.empty((len(times), len(both)))
    for start, end in pairwise(np.unique(np.clip(marks, 0, times[-1]))):
        for event, slot in zip(model.events, system.event_slots, strict=True):
            if event.time == start:
                both = _after_event(both, size, event, linear.values[slot], precision)
        longest = window_length(model) or np.inf
        calls = MAX_EVALUATIONS + round(EVALUATIONS_PER_DAY * (end - start))
        bounded = limited(calls)(partial(drift, within=start))
        try:
            solution = solve_ivp(
                bounded,
                (start, end),
                both,
                method="DOP853",
                dense_output=True,
                rtol=1e-9,
                atol=1e-10,
                max_step=longest,
            )
        except WorkLimitError:
            raise ComputationError(
                f"the approximation takes too many steps after {model.timeline.label(start)}.",
                "It needs rates that do not jump with the state. Remove this key.",
                key=("simulate", "linear_noise"),
            ) from None
        if not solution.success:
            raise ComputationError(
                f"the approximation breaks down on {model.timeline.label(solution.t[-1])}.",
                "Look for runaway growth.",
                key=("simulate", "linear_noise"),
            )
        if (inside := (times >= start) & (times <= end)).any():
            found[inside] = solution.sol(times[inside]).T
        both = solution.y[:, -1]
    return found[:, :size], found[:, size:].reshape(-1, size, size)


def _after_event(both: Floats, size: int, event: Event, amount: float, precision: float) -> Floats:
    """The means and the covariance after an event.

    Under a share, each person moves with that chance. A count is the same, given the number who move.
    """
    sources = [move.source for move in event.moves for _ in move.targets]
    weights = np.array([1 / len(move.targets) for move in event.moves for _ in move.targets])
    selection = np.eye(size)[sources]
    changes, there = np.eye(size)[event.targets] - selection, weights * both[sources]
    is_limited = event.kind is EventKind.COUNT and amount < there.sum()
    chance = (
        amount / there.sum() if is_limited else amount if event.kind is EventKind.SHARE else 1.0
    )
    moved, slopes = chance * there, chance * weights[:, None] * selection
    noise = np.diag(moved) - np.equal.outer(sources, sources) * np.outer(moved, chance * weights)
    if is_limited and amount > 0:
        slopes -= np.outer(there / there.sum(), slopes.sum(axis=0))
        noise -= np.outer(noise.sum(axis=1), noise.sum(axis=0)) / noise.sum()
    mapping = np.eye(size) + changes.T @ slopes
    covariance = mapping @ both[size:].reshape(size, size) @ mapping.T
    return np.append(
        both[:size] + moved @ changes, covariance + changes.T @ noise @ changes / precision
    )
