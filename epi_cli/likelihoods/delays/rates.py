"""`delayed(...)` in a rate: the cells of the state that hold it, and their adjoint.

Time is cut into bins of h days, and a solver runs through one at a time. Before it does, each cell is set
to the mean rate of arrivals in that bin. With the flows f[m] of the earlier bins and the weights w of
`weights.py`, that is

    cell[n] = (sum(w[k] f[n - k], k >= 1) + w[0] f[n - 1] + c (f[n - 1] - f[n - 2])) / h

The bin's own flow is not yet known, so the last two terms extrapolate it. With c = min(w[0], w[2]), no
flow has a negative weight. Every event arrives once, and the error is of second order in h.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.lanes import WIDTH, load, repeated, store, total
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.convolution import spacing_for
from epi_cli.likelihoods.delays.rows import source_columns
from epi_cli.likelihoods.delays.weights import Weights, make_weights, update_weights
from epi_cli.solvers.system import System
from epi_cli.spec.timeline import Timeline

QUADRATURE_ERROR = 1e-4
"""Weights that add up to over 1 by less than this are scaled down, so that no more arrive than left."""


def bins_per_day(dt: float | None, timeline: Timeline) -> float:
    """So many that a tick is whole bins."""
    return math.ceil(timeline.tick / spacing_for(dt, timeline) - 1e-6) / timeline.tick


def bins_at(times: Floats, per_day: float) -> IntVector:
    """The bin that holds from each time on, counted from that of the first."""
    bins = np.floor(np.round(times * per_day, 6)).astype(np.int64)
    return np.asarray(bins - bins[0])


class DelayedRates(NamedTuple):
    """A model's delayed rates, for paths at some times. Those include the start of every bin."""

    weights: Weights
    weight_rows: IntVector
    """(cells,): each one's row of the weights."""
    scales: Vector
    """(rows of the weights,): the factor from weighted flows to a rate."""
    sources: IntVector
    """The columns of the path that each cell adds up."""
    first_sources: IntVector
    """(cells + 1,): where each one's part of `sources` begins."""
    first_cell: int
    """The column of the path at which the cells begin."""
    width: int
    """The length of a row of the path."""
    bins: IntVector
    """(times,): the bin that holds from each."""
    flows: Matrix
    """(cells, bins and some room): by bin from the last to the first, and then zeros."""
    flows_bar: Matrix


def make_delayed_rates(system: System, times: Floats, per_day: float, width: int) -> DelayedRates:
    """For a path whose rows have this `width`, and end with the states and the transitions."""
    counts, bins = list(system.model.delayed_rates), bins_at(times, per_day)
    chains = [count.delays for count in counts]
    weights, rows = make_weights(chains, per_day, 1, int(bins[-1]) + 3, system.layout)
    sources = source_columns(system.model, counts, width)
    flows = np.zeros((len(counts), bins[-1] + 3 + WIDTH))
    return DelayedRates(
        weights=weights,
        weight_rows=rows,
        scales=np.zeros(len(weights.weights)),
        sources=np.array([column for columns in sources for column in columns], np.int64),
        first_sources=np.cumsum([0, *map(len, sources)]),
        first_cell=width - len(system.model.transitions) - len(counts),
        width=width,
        bins=bins,
        flows=flows,
        flows_bar=np.zeros_like(flows),
    )


@helper
def update_delays(record: DelayedRates, values: Floats) -> bool:
    """Bring the weights and their scales up to date. Return False if a delay is out of range."""
    weights = record.weights
    is_valid = update_weights(weights, values)
    for row in range(len(record.scales)):
        if weights.is_new[row]:
            whole = 0.0
            for lag in range(weights.lengths[row]):
                whole += weights.weights[row, lag]
            record.scales[row] = weights.per_day / (
                whole if 1.0 < whole < 1.0 + QUADRATURE_ERROR else 1.0
            )
    return is_valid


@helper
def clear(flows: Matrix) -> None:
    for cell in range(len(flows)):
        for place in range(flows.shape[1]):
            flows[cell, place] = 0.0


@helper
def place_of(record: DelayedRates, row: int) -> int:
    """Where in `flows` the bin is that holds from a row on."""
    return int(record.bins[len(record.bins) - 1] - record.bins[row])


@helper
def add_flows(record: DelayedRates, row: int, path: Floats, at: int) -> None:
    """Count the events of the step that ends at a row, which begins at `path[at]`."""
    place = place_of(record, row - 1)
    for cell in range(len(record.flows)):
        for source in range(record.first_sources[cell], record.first_sources[cell + 1]):
            record.flows[cell, place] += path[at + record.sources[source]]


@helper
def weight_at(record: DelayedRates, cell: int, lag: int) -> float:
    """What an event adds to a cell so many bins later, for a lag of 1 or more."""
    row = record.weight_rows[cell]
    weights = record.weights.weights[row]
    weight, slope = weights[lag], min(weights[0], weights[2])
    if lag <= 2:
        weight += weights[0] + slope if lag == 1 else -slope
    return float(weight * record.scales[row])


@helper
def arrival_rate(record: DelayedRates, cell: int, row: int) -> float:
    """A cell's value in the bin that begins at a row, while that bin has no flow yet."""
    weight_row, flows, place = record.weight_rows[cell], record.flows[cell], place_of(record, row)
    weights, terms = record.weights.weights[weight_row], repeated(0.0)
    for lag in range(0, min(record.weights.lengths[weight_row], record.bins[row] + 1), WIDTH):
        terms += load(weights, lag) * load(flows, place + lag)
    last, earlier = flows[place + 1], flows[place + 2]
    within = weights[0] * last + min(weights[0], weights[2]) * (last - earlier)
    return float(max(total(terms) + within, 0.0) * record.scales[weight_row])


@helper
def pull_back_rate(record: DelayedRates, cell: int, row: int, rate_bar: float) -> None:
    """The adjoint of `arrival_rate`: it adds to `flows_bar` and to the weights' adjoint.

    Call it from the last bin to the first, once the adjoint of that bin's own flow has been used.
    """
    weight_row, place = record.weight_rows[cell], place_of(record, row)
    weights, weights_bar = (
        record.weights.weights[weight_row],
        record.weights.weights_bar[weight_row],
    )
    flows, flows_bar = record.flows[cell], record.flows_bar[cell]
    bar, is_estimated = rate_bar * record.scales[weight_row], record.weights.is_active[weight_row]
    own_flow, flows[place] = flows[place], 0.0
    for lag in range(0, min(record.weights.lengths[weight_row], record.bins[row] + 1), WIDTH):
        store(flows_bar, place + lag, load(flows_bar, place + lag) + bar * load(weights, lag))
        if is_estimated:
            store(weights_bar, lag, load(weights_bar, lag) + bar * load(flows, place + lag))
    flows[place] = own_flow
    lesser = 0 if weights[0] < weights[2] else 2
    flows_bar[place + 1] += bar * (weights[0] + weights[lesser])
    flows_bar[place + 2] -= bar * weights[lesser]
    if is_estimated:
        weights_bar[0] += bar * flows[place + 1]
        weights_bar[lesser] += bar * (flows[place + 1] - flows[place + 2])


@helper
def end_of_bin(record: DelayedRates, row: int, last: int) -> int:
    """The next row at which a bin begins, or `last` if that comes first."""
    end = row + 1
    while end < last and record.bins[end] == record.bins[row]:
        end += 1
    return end


@helper
def begins_bin(record: DelayedRates, row: int) -> bool:
    return bool(record.bins[row] != record.bins[row - 1])
