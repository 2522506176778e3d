"""From the flows in a path's steps to the delayed counts in any periods, and back for the adjoint.

It takes three linear stages:

1. Each step's flow is shared out among the bins that it covers.
2. The bins are convolved with the delay's weights, which gives the *arrivals*. Where all periods are
   whole days, only whole days' arrivals are computed.
3. Each period adds up the arrivals that it covers.

For a flow that grows at the rate r and bins of h days, a count's relative error is at most about
(r h)^2 / 12, and far less if the delay has a smooth density.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Vector
from epi_cli.compiler.lanes import WIDTH, load, repeated, store, total
from epi_cli.compiler.layout import Layout
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.weights import Weights, make_weights
from epi_cli.model.delays import DelayedCount
from epi_cli.spec.timeline import snap

FINEST = 8
"""The number of bins in a day, unless the solver's step calls for another."""


def spacing_for(dt: float | None) -> float:
    """The days between the times at which a path's flows are needed. A fixed step is never cut."""
    return 1 / FINEST if dt is None else float(snap(dt * math.ceil(0.1 / dt - 1e-9)))


class Overlaps(NamedTuple):
    """Span i covers `shares[j]` of the bin `bins[j]`, for j from `firsts[i]` up to `firsts[i + 1]`."""

    firsts: IntVector
    bins: IntVector
    shares: Vector


def _overlaps(starts: Floats, ends: Floats, per_day: int) -> Overlaps:
    starts, ends = (np.round(days * per_day, 6) for days in (starts, ends))
    counts = np.where(starts < ends, np.ceil(ends) - np.floor(starts), 0).astype(np.int64)
    firsts, spans = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(ends)), counts)
    bins = np.floor(starts[spans]).astype(np.int64) + np.arange(len(spans)) - firsts[spans]
    return Overlaps(
        firsts, bins, np.minimum(ends[spans], bins + 1) - np.maximum(starts[spans], bins)
    )


class Convolution(NamedTuple):
    weights: Weights
    rows: IntVector
    """(delayed counts,): each one's row of the weights."""
    steps: Overlaps
    """The share of each step's flow that goes to each place in `bins`."""
    periods: Overlaps
    """The share of each arrival that falls in each period."""
    stride: int
    """The number of bins that one arrival covers."""
    bins: Vector
    """The flows by bin, from the last to the first, and then zeros."""
    bins_bar: Vector
    arrivals: Vector


def make_convolution(
    counts: Sequence[DelayedCount],
    times: Floats,
    spacing: float,
    periods: tuple[Floats, Floats],
    layout: Layout,
) -> Convolution:
    """The convolution for paths at `times`, which begin at 0, and `periods` with these starts and ends.

    A step is numbered by the time at which it ends, so that step 0 is empty.
    """
    per_day = FINEST if (1 / spacing) % 1 > 1e-6 and spacing % 1 else max(round(1 / spacing), 1)
    if np.any(np.round(np.concatenate(periods) * per_day, 6) % 1):
        per_day *= 4  # A period that cuts a bin takes its share of that bin's arrivals.
    stride = 1 if np.any(np.concatenate(periods) % 1) else per_day
    arrivals = max(math.ceil(round(times[-1] * per_day / stride, 6)), 1)
    starts = np.append(0.0, times[:-1])
    steps = _overlaps(starts, times, per_day)
    spans = np.repeat(np.arange(len(times)), np.diff(steps.firsts))
    # A last bin that the path does not fill is taken to go on at the same rate.
    filled = np.bincount(steps.bins, steps.shares)[steps.bins]
    shares = steps.shares / np.bincount(spans, steps.shares)[spans] / filled
    size = arrivals * stride
    weights, rows = make_weights([count.delays for count in counts], per_day, stride, size, layout)
    return Convolution(
        weights=weights,
        rows=rows,
        steps=Overlaps(steps.firsts, size - 1 - steps.bins, shares),
        periods=_overlaps(*periods, per_day // stride),
        stride=stride,
        bins=np.zeros(size + WIDTH),
        bins_bar=np.zeros(size + WIDTH),
        arrivals=np.zeros(arrivals),
    )


@helper
def fill_bins(record: Convolution, flows: Vector) -> None:
    """Stage 1: share out `flows` (steps,) among the bins. A diffusion's may be negative."""
    steps = record.steps
    for place in range(len(record.bins)):
        record.bins[place] = 0.0
    for step in range(len(flows)):
        for at in range(steps.firsts[step], steps.firsts[step + 1]):
            record.bins[steps.bins[at]] += steps.shares[at] * flows[step]


@helper
def convolve(record: Convolution, count: int) -> None:
    """Stage 2: fill `arrivals` from `bins`, by the weights of the delayed count of this number."""
    row, last = record.rows[count], len(record.arrivals) - 1
    weights, length = record.weights.weights[row], record.weights.lengths[row]
    for arrival in range(last + 1):
        place, terms = (last - arrival) * record.stride, repeated(0.0)
        for lag in range(0, min(length, (arrival + 1) * record.stride), WIDTH):
            terms += load(weights, lag) * load(record.bins, place + lag)
        record.arrivals[arrival] = total(terms)


@helper
def count_in(record: Convolution, period: int) -> float:
    """Stage 3: the sum of the arrivals that a period covers."""
    periods, count = record.periods, 0.0
    for at in range(periods.firsts[period], periods.firsts[period + 1]):
        count += periods.shares[at] * record.arrivals[periods.bins[at]]
    return max(count, 0.0)


@helper
def pull_back_period(
    record: Convolution, count: int, period: int, count_bar: float, by_weights: bool
) -> None:
    """The adjoint of `count_in` and `convolve` for one period. It adds to `bins_bar`.

    With `by_weights` it adds to `weights_bar` too, for which `bins` must be filled.
    """
    row, last, periods = record.rows[count], len(record.arrivals) - 1, record.periods
    weights, length = record.weights.weights[row], record.weights.lengths[row]
    weights_bar = record.weights.weights_bar[row]
    for at in range(periods.firsts[period], periods.firsts[period + 1]):
        arrival, arrival_bar = periods.bins[at], periods.shares[at] * count_bar
        place = (last - arrival) * record.stride
        for lag in range(0, min(length, (arrival + 1) * record.stride), WIDTH):
            added = arrival_bar * load(weights, lag)
            store(record.bins_bar, place + lag, load(record.bins_bar, place + lag) + added)
            if by_weights:
                added = arrival_bar * load(record.bins, place + lag)
                store(weights_bar, lag, load(weights_bar, lag) + added)


@helper
def pull_back_bins(record: Convolution, flows_bar: Vector) -> None:
    """The adjoint of stage 1: set `flows_bar` (steps,) from `bins_bar`, and leave that at 0."""
    steps = record.steps
    for step in range(len(flows_bar)):
        flows_bar[step] = 0.0
        for at in range(steps.firsts[step], steps.firsts[step + 1]):
            flows_bar[step] += steps.shares[at] * record.bins_bar[steps.bins[at]]
    for place in range(len(record.bins_bar)):
        record.bins_bar[place] = 0.0
