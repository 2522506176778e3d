"""The delayed counts that `observe` reads at each row of data: of one path, or of each particle.

A likelihood calls these by their addresses, so a model without delays compiles none of them.
"""

from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.convolution import (
    Convolution,
    convolve,
    count_in,
    fill_bins,
    make_convolution,
    pull_back_bins,
    pull_back_period,
)
from epi_cli.likelihoods.delays.weights import pull_back_weights, update_weights
from epi_cli.likelihoods.parts.counters import Counters, counter_name
from epi_cli.model.delays import DelayedCount
from epi_cli.model.structure import Model
from epi_cli.solvers.system import System
from epi_cli.spec.tree import names_in

_FIRST_SOURCE, _LAST_SOURCE, _FIRST_PERIOD = range(3)


class DelayedRows(NamedTuple):
    """What a likelihood's record holds. Without delays, all three are 0."""

    fill: int
    """The address of `fill_rows` or of `fill_particles`."""
    pull_back: int
    context: int


NO_DELAYS = DelayedRows(0, 0, 0)


class Placement(NamedTuple):
    """Where a likelihood keeps the flows, and where it wants the delayed counts."""

    path_width: int
    """The length of a row of its path, which ends with the transitions."""
    row_width: int
    """The length of a row of what `observe` reads, which ends with the delayed counts."""
    particles: int = 0


class _Record(NamedTuple):
    convolution: Convolution
    """It has a delayed count for each quantity, and the periods of each counter in turn."""
    quantities: IntMatrix
    """(quantities, 3): its part of `sources`, and its first period."""
    sources: IntVector
    """The columns of the path that each quantity adds up."""
    rate_slots: IntVector
    """Where the values have the rates of those before the start. Empty if nothing happened then."""
    before: Vector
    """(quantities,): the sums of those rates in the last call."""
    rows: int
    path_width: int
    row_width: int
    flows: Vector
    """(steps,)."""
    particles: int
    ancestors: IntVector
    """(GROUP,)."""


def delayed_quantities(model: Model, counters: Counters) -> dict[str, tuple[DelayedCount, int]]:
    """Each delayed count that `observe` reads, with its counter, by its name there."""
    mentioned = set(names_in(*counters.arguments))
    named = {
        counter_name(count.name, counter): (count, counter)
        for counter in range(len(counters.starts))
        for count in model.delayed
    }
    return {name: quantity for name, quantity in named.items() if name in mentioned}


def source_columns(model: Model, counts: list[DelayedCount], path_width: int) -> list[list[int]]:
    """The columns of a path that each delayed count adds up."""
    first = path_width - len(model.transitions)
    columns = {name: column for column, name in enumerate(model.transition_names, first)}
    return [[columns[name] for name in count.sources] for count in counts]


def compile_delayed_rows(
    system: System,
    counters: Counters,
    ends: Floats,
    times: Floats,
    spacing: float,
    placement: Placement,
) -> DelayedRows:
    """The delayed counts for rows of data at `ends`, from a path at `times`."""
    quantities = list(delayed_quantities(system.model, counters).values())
    if not quantities:
        return NO_DELAYS
    counts, past_slots = [count for count, _ in quantities], system.past_rate_slots
    sources = source_columns(system.model, counts, placement.path_width)
    bounds = np.cumsum([0, *map(len, sources)])
    periods = np.concatenate(counters.starts), np.tile(ends, len(counters.starts))
    first_periods = [counter * len(ends) for _, counter in quantities]
    columns = np.array([column for columns in sources for column in columns], np.int64)
    record = _Record(
        convolution=make_convolution(
            counts, times, spacing, periods, system.layout, system.model.timeline
        ),
        quantities=np.column_stack([bounds[:-1], bounds[1:], first_periods]),
        sources=columns,
        rate_slots=past_slots[columns - placement.path_width] if len(past_slots) else past_slots,
        before=np.zeros(len(quantities)),
        rows=len(ends),
        path_width=placement.path_width,
        row_width=placement.row_width,
        flows=np.zeros(len(times)),
        particles=placement.particles,
        ancestors=np.zeros(GROUP, np.int64),
    )
    context = Context(partial(deepcopy, record))
    if placement.particles:
        return DelayedRows(address_of(fill_particles), 0, context)
    return DelayedRows(address_of(fill_rows), address_of(pull_back_rows), context)


@helper
def _rate_before(record: _Record, quantity: int, values: Pointer) -> float:
    entry, rate = record.quantities[quantity], 0.0
    if len(record.rate_slots):
        for source in range(entry[_FIRST_SOURCE], entry[_LAST_SOURCE]):
            rate += values[record.rate_slots[source]]
    return rate


@helper
def _bin_flows(record: _Record, quantity: int, path: Pointer) -> None:
    entry = record.quantities[quantity]
    for step in range(len(record.flows)):
        record.flows[step] = 0.0
        for source in range(entry[_FIRST_SOURCE], entry[_LAST_SOURCE]):
            record.flows[step] += path[step * record.path_width + record.sources[source]]
    fill_bins(record.convolution, record.flows, record.before[quantity])


def fill_rows(context: IntPointer, values: Pointer, path: Pointer, rows: Pointer) -> float:
    """Write the delayed counts to the last columns of `rows`. Return 0 if a delay is out of range."""
    record = unpack(context, _Record)
    if not update_weights(record.convolution.weights, values):
        return 0.0
    for quantity in range(len(record.quantities)):
        before = record.before[quantity] = _rate_before(record, quantity, values)
        _bin_flows(record, quantity, path)
        convolve(record.convolution, quantity)
        column = record.row_width - len(record.quantities) + quantity
        for row in range(record.rows):
            period = record.quantities[quantity, _FIRST_PERIOD] + row
            rows[row * record.row_width + column] = count_in(record.convolution, period, before)
    return 1.0


def pull_back_rows(
    context: IntPointer, path: Pointer, rows_bar: Pointer, path_bar: Pointer, values_bar: Pointer
) -> float:
    """The adjoint of `fill_rows`. It adds to `path_bar` and to `values_bar`."""
    record = unpack(context, _Record)
    convolution = record.convolution
    for quantity in range(len(record.quantities)):
        entry = record.quantities[quantity]
        is_estimated = convolution.weights.is_active[convolution.rows[quantity]] != 0
        if is_estimated:
            _bin_flows(record, quantity, path)
        column = record.row_width - len(record.quantities) + quantity
        before_bar = 0.0
        for row in range(record.rows):
            period, count_bar = (
                entry[_FIRST_PERIOD] + row,
                rows_bar[row * record.row_width + column],
            )
            pull_back_period(convolution, quantity, period, count_bar, is_estimated)
            before_bar += count_bar * convolution.period_days[period]
        pull_back_bins(convolution, record.flows)
        for step in range(len(record.flows)):
            before_bar -= record.flows[step] * convolution.step_days[step]
            for source in range(entry[_FIRST_SOURCE], entry[_LAST_SOURCE]):
                path_bar[step * record.path_width + record.sources[source]] += record.flows[step]
        if len(record.rate_slots):
            for source in range(entry[_FIRST_SOURCE], entry[_LAST_SOURCE]):
                values_bar[record.rate_slots[source]] += before_bar
    pull_back_weights(convolution.weights, values_bar)
    return 0.0


def fill_particles(
    context: IntPointer,
    values: Pointer,
    stop: int,
    row: int,
    history: Pointer,
    parents: IntPointer,
    first: int,
    members: int,
    points: Pointer,
) -> float:
    """Write the delayed counts to the last rows of a group's `points`, from each particle's ancestors.

    A delayed count is linear in the flows, so its adjoint gives the weight of each earlier stop's.
    """
    record = unpack(context, _Record)
    convolution, ancestors, count = record.convolution, record.ancestors, record.particles
    if not update_weights(convolution.weights, values):
        return 0.0
    for quantity in range(len(record.quantities)):
        entry = record.quantities[quantity]
        pull_back_period(convolution, quantity, entry[_FIRST_PERIOD] + row, 1.0, False)
        pull_back_bins(convolution, record.flows)
        earliest = 1
        while earliest <= stop and record.flows[earliest] == 0.0:
            earliest += 1
        column = record.row_width - len(record.quantities) + quantity
        days_before = convolution.period_days[entry[_FIRST_PERIOD] + row]
        for earlier in range(earliest, stop + 1):
            days_before -= record.flows[earlier] * convolution.step_days[earlier]
        from_before = days_before * _rate_before(record, quantity, values)
        for particle in range(members):
            points[column * GROUP + particle], ancestors[particle] = from_before, first + particle
        for earlier in range(stop, earliest - 1, -1):
            for particle in range(members):
                at, flow = (earlier * count + ancestors[particle]) * record.path_width, 0.0
                for source in range(entry[_FIRST_SOURCE], entry[_LAST_SOURCE]):
                    flow += history[at + record.sources[source]]
                points[column * GROUP + particle] += record.flows[earlier] * flow
                ancestors[particle] = parents[(earlier - 1) * count + ancestors[particle]]
        for particle in range(members):
            points[column * GROUP + particle] = max(points[column * GROUP + particle], 0.0)
    return 1.0
