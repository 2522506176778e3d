"""What the two filters share: the times at which they stop, and what they see there."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntMatrix, IntVector, Matrix, Vector
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.likelihoods.parts.counters import Counters, open_period_starts
from epi_cli.likelihoods.parts.scoring import Observed
from epi_cli.model.structure import Model
from epi_cli.spec.timeline import with_multiples


class Stops(NamedTuple):
    """The times at which a filter stops: to weigh a row of data, reset a counter or record its state."""

    times: Vector
    """(stops,), from 0 to the last row."""
    rows: IntVector
    """(stops,): the row of data at each, or -1 for none."""
    resets: IntMatrix
    """(stops, counters): whether a counter's period begins there."""
    low: Matrix
    high: Matrix
    """The ends of each observed value's range, by row and series.

    A whole has its total in the place of its first member, and nothing in those of the others.
    """
    counts: Matrix
    """`low` with each member of a whole in its own place."""


def make_stops(
    model: Model, dataset: Dataset, counters: Counters, spacing: float | None = None
) -> Stops:
    """Stops at the output times, the rows and the events, and where periods and phases begin.

    With a `spacing`, also at each multiple of it.
    """
    resets = []
    for starts, is_used in zip(counters.starts, counters.is_used, strict=True):
        if np.any(starts[is_used][1:] < dataset.times[is_used][:-1]):
            raise InputError(
                "a filter cannot take counts over periods that overlap.",
                "Keep one row per period, or use `fit.likelihood: trajectory`.",
                key=("data", "interval"),
            )
        resets.append(starts[is_used])
    events = [event.time for event in model.events]
    marks = np.array([*model.timeline.output_times(), *model.phases.values(), *events])
    marks = marks[(marks > 0) & (marks < dataset.times[-1])]
    times = np.unique(
        [0.0, *marks, *counters.all_starts, *dataset.times, *open_period_starts(model, dataset)]
    )
    times = with_multiples(times, spacing) if spacing else times
    observed = Observed.of(dataset, model.observations)
    low, high = (_with_totals(model, side) for side in observed)
    return Stops(
        times=times,
        rows=np.where(np.isin(times, dataset.times), np.searchsorted(dataset.times, times), -1),
        resets=np.column_stack([np.isin(times, starts) for starts in resets]).astype(np.int64),
        low=low,
        high=high,
        counts=observed.low,
    )


def _with_totals(model: Model, values: Matrix) -> Matrix:
    position, values = {name: at for at, name in enumerate(model.observations)}, values.copy()
    for whole in model.wholes:
        members = [position[name] for name in whole.members]
        totals = np.nansum(values[:, members], axis=1)
        values[:, members] = np.nan
        values[totals > 0, members[0]] = totals[totals > 0]
    return values
