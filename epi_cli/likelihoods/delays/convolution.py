"""From the flows in a path's steps to the delayed counts in any periods, and back for the adjoint.

It takes three linear stages:

1. Each step's flow is shared out among the bins that it covers.
2. The bins are convolved with the delay's weights, which gives the *arrivals*. Where all periods are
   whole ticks (see `Timeline.tick`), only whole ticks' arrivals are computed.
3. Each period adds up the arrivals that it covers.

A flow may have had a steady rate before the start. That rate is taken out of the steps, and passes to the
periods unchanged, as any delay leaves it.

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
from epi_cli.spec.timeline import Timeline, snap

FINEST = 8
"""The number of bins in a tick, unless the solver's step calls for another."""


def spacing_for(dt: float | None, timeline: Timeline) -> float:
    """The days between the times at which a path's flows are needed. A fixed step is never cut."""
    if dt is None:
        return timeline.tick / FINEST
    return float(snap(dt * math.ceil(0.1 * timeline.tick / dt - 1e-9)))


class Overlaps(NamedTuple):
    """Span i covers `shares[j]` of the bin `bins[j]`, for j from `firsts[i]` up to `firsts[i + 1]`."""

    firsts: IntVector
    bins: IntVector
    shares: Vector


def _overlaps(starts: Floats, ends: Floats, per_day: float) -> Overlaps:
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
    step_days: Vector
    period_days: Vector
    stride: int
    """The number of bins that one arrival covers."""
    bins: Vector
    """The flows by bin, from the last to the first, and then zeros."""
    bins_bar: Vector
    arrivals: Vector


def _resolution(spacing: float, periods: tuple[Floats, Floats], tick: float) -> tuple[int, int]:
    """The number of bins in a tick, and in an arrival."""
    spacing, (starts, ends) = round(spacing / tick, 9), np.array(periods) / tick
    is_uneven = (1 / spacing) % 1 > 1e-6 and spacing % 1
    per_tick = FINEST if is_uneven else max(round(1 / spacing), 1)
    edges = np.round([starts, ends], 9)
    # The calendar's months and years miss the ticks by a little, which so long a period does not feel.
    is_long = tick > 1 and np.all((ends - starts)[ends > starts] > 3.5)
    if is_long or not np.any(edges % 1):
        return per_tick, per_tick
    if np.any(np.round(edges * per_tick, 6) % 1):
        per_tick *= 4  # A period that cuts a bin takes its share of that bin's arrivals.
    return per_tick, 1


def make_convolution(
    counts: Sequence[DelayedCount],
    times: Floats,
    spacing: float,
    periods: tuple[Floats, Floats],
    layout: Layout,
    timeline: Timeline,
) -> Convolution:
    """The convolution for paths at `times`, which begin at 0, and `periods` with these starts and ends.

    A step is numbered by the time at which it ends, so that step 0 is empty.
    """
    per_tick, stride = _resolution(spacing, periods, timeline.tick)
    per_day = per_tick / timeline.tick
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
        periods=_overlaps(*periods, per_day / stride),
        step_days=times - starts,
        period_days=np.maximum(periods[1] - periods[0], 0.0),
        stride=stride,
        bins=np.zeros(size + WIDTH),
        bins_bar=np.zeros(size + WIDTH),
        arrivals=np.zeros(arrivals),
    )


@helper
def fill_bins(record: Convolution, flows: Vector, before: float) -> None:
    """Stage 1: share out `flows` (steps,) among the bins, less their rate `before` the start."""
    steps = record.steps
    for place in range(len(record.bins)):
        record.bins[place] = 0.0
    for step in range(len(flows)):
        flow = flows[step] - before * record.step_days[step]
        for at in range(steps.firsts[step], steps.firsts[step + 1]):
            record.bins[steps.bins[at]] += steps.shares[at] * flow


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
def count_in(record: Convolution, period: int, before: float) -> float:
    """Stage 3: the sum of the arrivals that a period covers. A diffusion's could be negative."""
    periods, count = record.periods, before * record.period_days[period]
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
