"""The delayed rates of a filter's particles, from the events of each one's ancestors."""

from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Pointer
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.likelihoods.delays.rates import (
    DelayedRates,
    begins_bin,
    bins_per_day,
    make_delayed_rates,
    update_delays,
    weight_at,
)
from epi_cli.solvers.system import System
from epi_cli.spec.timeline import Timeline

MOST_BINS = 4
"""In a tick. A filter's cost grows with their square."""


def filter_bins_per_day(dt: float | None, timeline: Timeline) -> float:
    """As many as there may be that cut no step, if a tick is whole steps."""
    finest = round(bins_per_day(dt, timeline) * timeline.tick)
    fitting = [count for count in range(2, MOST_BINS + 1) if finest % count == 0]
    return max(fitting, default=min(finest, MOST_BINS)) / timeline.tick


class _Record(NamedTuple):
    rates: DelayedRates
    particles: int
    ancestors: IntVector
    """(GROUP,)."""


def particle_rates_context(
    system: System, stops: Floats, dt: float | None, particles: int
) -> Context:
    per_day = filter_bins_per_day(dt, system.model.timeline)
    rates = make_delayed_rates(system, stops, per_day, system.path_width)
    return Context(partial(deepcopy, _Record(rates, particles, np.zeros(GROUP, np.int64))))


def fill_particle_rates(
    context: IntPointer,
    values: Pointer,
    stop: int,
    history: Pointer,
    parents: IntPointer,
    first: int,
    members: int,
    points: Pointer,
    counts: Pointer,
) -> float:
    """Set the cells in a group's `points`, if a bin begins at this stop. Return 0 if a delay is invalid.

    `counts` (transitions, GROUP) are the events since the last stop, and `history` has those before.
    """
    record = unpack(context, _Record)
    rates, ancestors, count = record.rates, record.ancestors, record.particles
    if not begins_bin(rates, stop):
        return 1.0
    if not update_delays(rates, values):
        return 0.0
    first_count = rates.first_cell + len(rates.flows)
    for cell in range(len(rates.flows)):
        at, length = (
            (1 + rates.first_cell + cell) * GROUP,
            rates.weights.lengths[rates.weight_rows[cell]],
        )
        sources = rates.sources[rates.first_sources[cell] : rates.first_sources[cell + 1]]
        weight = weight_at(rates, cell, 1)
        for particle in range(members):
            points[at + particle], ancestors[particle] = 0.0, first + particle
            for source in sources:
                points[at + particle] += weight * counts[(source - first_count) * GROUP + particle]
        for earlier in range(stop - 1, 0, -1):
            lag = rates.bins[stop] - rates.bins[earlier - 1]
            if lag >= max(length, 3):
                break
            weight = weight_at(rates, cell, lag)
            for particle in range(members):
                ancestors[particle] = parents[earlier * count + ancestors[particle]]
                row = (earlier * count + ancestors[particle]) * rates.width
                for source in sources:
                    points[at + particle] += weight * history[row + source]
        for particle in range(members):
            points[at + particle] = max(points[at + particle], 0.0)
    return 1.0
