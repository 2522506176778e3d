"""The times at which paths must be known for their outcomes to be accurate."""

import math
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.decisions.outcomes import PEAK_TIME, TOTAL
from epi_cli.paths.outcomes.measures import Measures, measures_of
from epi_cli.paths.simulate import Simulator
from epi_cli.spec.timeline import snap, with_multiples
from epi_cli.spec.tree import Piecewise, walk

ODE_SPACING, RANDOM_SPACING, WIDEST_SPACING = 1 / 64, 1 / 8, 4.0
MAX_TIMES = 25_000
PILOT_DRAWS = 8
RELATIVE_ERROR, DAYS_OF_ERROR = 3e-4, 0.02
"""How far a wider spacing may move a value, and the time of a peak."""
JUST_BEFORE = 1e-6


def times_for_outcomes(
    simulator: Simulator, draws: Floats, states: Floats | None = None, share_of_sd: float = 0.0
) -> Floats:
    """The simulator's times, and enough others.

    One path of an ODE gets many. For many paths, a few are tried to see how far apart the times may be.
    Where only an outcome's variation matters, its error may be a `share_of_sd` over the draws.
    """
    if not simulator.model.reductions:
        return simulator.times
    marks, is_stochastic = _marks(simulator), simulator.solver.is_stochastic
    spacing, dt = RANDOM_SPACING if is_stochastic else ODE_SPACING, simulator.settings.dt
    most = min(MAX_TIMES, simulator.most_times // 2 - len(marks))
    spacing *= 2 ** max(math.ceil(math.log2(np.ptp(marks) / max(most, 1) / spacing)), 0)
    if dt:  # These times must cut no step.
        spacing = dt * math.ceil(spacing / dt - 1e-9)
    times = with_multiples(marks, spacing)
    if is_stochastic or len(draws) == 1:
        return times
    some = np.linspace(0, len(draws) - 1, PILOT_DRAWS).astype(int)
    starts = states if states is None or len(states) == 1 else states[some]
    pilot = replace(simulator, times=times).block(range(PILOT_DRAWS), draws[some], starts)
    exact = measures_of(pilot, is_smooth=True)
    while 2 * spacing <= WIDEST_SPACING:
        wider = with_multiples(marks, spacing := 2 * spacing)
        thinned = replace(pilot.thinned(wider), switches=pilot.switches)
        if not _are_close(measures_of(thinned, is_smooth=True), exact, share_of_sd):
            break
        times = wider
    return times


def _marks(simulator: Simulator) -> Floats:
    """The simulator's times, and those at which something jumps, or a reduction begins or ends."""
    model, (first, last) = simulator.model, simulator.times[[0, -1]]
    trees = [reduction.tree for reduction in model.reductions]
    marks = [*simulator.system.rates.breaks, *(event.time for event in model.events)]
    marks += [day for each in model.reductions for day in (each.start, each.end)]
    marks += [
        round(day, 6) for node in walk(*trees) if isinstance(node, Piecewise) for day in node.breaks
    ]
    if not (simulator.solver.is_stochastic and simulator.settings.dt):
        marks += [event.time - JUST_BEFORE for event in model.events]
    times = np.union1d(simulator.times, snap([day for day in marks if first < day < last]))
    reads_counts = any(
        each.function != TOTAL and model.reads_counts(each.tree) for each in model.reductions
    )
    unit = model.timeline.unit_days
    if not reads_counts or (simulator.settings.dt or 0) > unit:
        return times
    ends = model.timeline.multiples(unit, last)
    return np.union1d(times, ends[(first < ends) & (ends < last)])


def _are_close(found: Measures, exact: Measures, share_of_sd: float) -> bool:
    for reduction, one, other in zip(
        exact.model.reductions, found.reduced, exact.reduced, strict=True
    ):
        values, wanted = (np.nan_to_num(each.values) for each in (one, other))
        allowed = RELATIVE_ERROR * (np.abs(wanted) + np.abs(wanted).mean() / 10)
        if reduction.function == PEAK_TIME:
            values, wanted = (np.maximum(each.times, 0) for each in (one, other))
            allowed = np.full_like(wanted, DAYS_OF_ERROR)
        if np.any(np.abs(values - wanted) > np.maximum(allowed, share_of_sd * wanted.std(axis=0))):
            return False
    return True
