"""Running any solver bin by bin, for a model with `delayed(...)` in its rates.

`likelihoods/delays/rates.py` has the formula.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import call, offset, unpack
from epi_cli.likelihoods.delays.rates import (
    DelayedRates,
    add_flows,
    arrival_rate,
    begins_bin,
    bins_per_day,
    clear,
    end_of_bin,
    make_delayed_rates,
    update_delays,
)
from epi_cli.solvers.faults import BAD_DELAY, OK, record_fault
from epi_cli.solvers.solver import SolverInputs


class _Record(NamedTuple):
    rates: DelayedRates
    run: int
    context: int
    """These two are the solver's own."""
    carried: Matrix
    """(times, cells): the rates that follow from events before the path began."""
    fault: Vector


def prepare_bins(inputs: SolverInputs, run: int, context: int) -> _Record:
    system, per_day = inputs.system, bins_per_day(inputs.spec.dt, inputs.system.model.timeline)
    return _Record(
        rates=make_delayed_rates(system, inputs.times, per_day, system.path_width),
        run=run,
        context=context,
        carried=np.zeros((len(inputs.times), len(system.model.delayed_rates))),
        fault=inputs.dynamics.fault,
    )


def run_by_bins(
    context: IntPointer, values: Pointer, first: int, last: int, path: Pointer
) -> float:
    """`Solver.run`, for calls in order from row 0. Until then, the cells of all rows hold `carried`."""
    record = unpack(context, _Record)
    rates, start = record.rates, first
    if first == 0:
        clear(rates.flows)
        if not update_delays(rates, values):
            return record_fault(record.fault, BAD_DELAY, 0.0, 0, 0.0)
        for row in range(len(rates.bins)):
            for cell in range(len(rates.flows)):
                record.carried[row, cell] = path[row * rates.width + rates.first_cell + cell]
    while start < last:
        end = end_of_bin(rates, start, last)
        status = call(
            record.run,
            record.context,
            values,
            start,
            end,
            offset(path, (start - first) * rates.width),
        )
        if status != OK:
            return status
        for row in range(start + 1, end + 1):
            add_flows(rates, row, path, (row - first) * rates.width)
        if begins_bin(rates, end):
            for cell in range(len(rates.flows)):
                rate = record.carried[end, cell] + arrival_rate(rates, cell, end)
                path[(end - first) * rates.width + rates.first_cell + cell] = rate
        start = end
    return OK
