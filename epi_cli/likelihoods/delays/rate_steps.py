"""Runge-Kutta steps with delayed rates, bin by bin, and their adjoint. `rates.py` has the formula."""

from copy import deepcopy
from functools import partial
from typing import NamedTuple

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.likelihoods.delays.rates import (
    DelayedRates,
    add_flows,
    arrival_rate,
    begins_bin,
    clear,
    end_of_bin,
    place_of,
    pull_back_rate,
    update_delays,
)
from epi_cli.likelihoods.delays.weights import pull_back_weights
from epi_cli.solvers.parts.integration import Integration


class _Record(NamedTuple):
    rates: DelayedRates
    advance: int
    adjoint: int
    context: int
    """These three are the `Integration`'s that takes the steps within a bin."""


def with_delayed_rates(ode: Integration, rates: DelayedRates) -> Integration:
    """The integration that keeps the cells up to date. A path's calls must come in order, from row 0."""
    record = _Record(rates, ode.advance, ode.adjoint, ode.context)
    return ode._replace(
        advance=address_of(advance),
        adjoint=address_of(adjoint),
        context=Context(partial(deepcopy, record)),
    )


def advance(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    floor: float,
    values: Pointer,
    slots: IntPointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper` describes."""
    record = unpack(context, _Record)
    rates, start = record.rates, first
    if first == 0:
        clear(rates.flows)
        if not update_delays(rates, values):
            return 0.0
    while start < last:
        end = end_of_bin(rates, start, last)
        reached = call(
            record.advance, start, end, path, stages, floor, values, slots, record.context
        )
        if reached < end:
            return reached
        for row in range(start + 1, end + 1):
            add_flows(rates, row, path, row * rates.width)
        if begins_bin(rates, end):
            for cell in range(len(rates.flows)):
                path[end * rates.width + rates.first_cell + cell] = arrival_rate(rates, cell, end)
        start = end
    return float(last)


def adjoint(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    path_bar: Pointer,
    values: Pointer,
    slots: IntPointer,
    values_bar: Pointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper_adjoint` describes. The calls must go on back to row 0.

    It writes to the states in `path_bar` wherever a bin begins, and adds to the sources' flows.
    """
    record = unpack(context, _Record)
    rates, end = record.rates, last
    while end > first:
        start = end - 1
        while start > first and not begins_bin(rates, start):
            start -= 1
        for cell in range(len(rates.flows)):
            if begins_bin(rates, end):
                at = end * rates.width + rates.first_cell + cell
                pull_back_rate(rates, cell, end, path_bar[at])
                path_bar[at] = 0.0
            flow_bar = rates.flows_bar[cell, place_of(rates, start)]
            for source in range(rates.first_sources[cell], rates.first_sources[cell + 1]):
                for row in range(start + 1, end + 1):
                    path_bar[row * rates.width + rates.sources[source]] += flow_bar
        call(
            record.adjoint,
            start,
            end,
            path,
            stages,
            path_bar,
            values,
            slots,
            values_bar,
            record.context,
        )
        end = start
    if first == 0:
        pull_back_weights(rates.weights, values_bar)
        clear(rates.flows_bar)
    return 0.0
