"""What the two filters share: the times at which they stop, and what they see there."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Matrix, Vector
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.likelihoods.observations import counted_from
from epi_cli.model.structure import Model


class Stops(NamedTuple):
    times: Vector
    rows: IntVector
    """The row of data at each time, or -1."""
    resets: IntVector
    """Whether a reporting interval begins there."""
    observed: Matrix


def make_stops(model: Model, dataset: Dataset) -> Stops:
    """At the output times, the rows, and the starts of the rows' intervals."""
    starts = counted_from(model, dataset)
    if np.any(starts[1:] < dataset.times[:-1]):
        raise InputError(
            "a filter cannot take counts over intervals that overlap.",
            "Keep one row per interval, or use `fit.likelihood: trajectory`.",
            key=("data", "interval"),
        )
    outputs = model.timeline.output_times()
    times = np.unique([*outputs[outputs < dataset.times[-1]], 0.0, *starts, *dataset.times])
    rows = np.where(np.isin(times, dataset.times), np.searchsorted(dataset.times, times), -1)
    observed = np.column_stack(list(dataset.series.values()))
    return Stops(times, rows, np.isin(times, starts).astype(np.int64), observed)
