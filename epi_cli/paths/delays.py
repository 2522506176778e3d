"""The delayed counts of simulated paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Cube, Floats, Matrix
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.native import kernel
from epi_cli.likelihoods.delays.convolution import (
    Convolution,
    convolve,
    count_in,
    fill_bins,
    make_convolution,
    spacing_for,
)
from epi_cli.likelihoods.delays.rates import bins_at
from epi_cli.likelihoods.delays.rows import source_columns
from epi_cli.likelihoods.delays.weights import update_weights
from epi_cli.model.structure import Model
from epi_cli.paths.blocks import rows_for
from epi_cli.solvers.system import System
from epi_cli.spec.timeline import snap


@kernel
def _delay(record: Convolution, values: Matrix, flows: Cube, before: Matrix, out: Cube) -> None:
    """From `flows` (paths, delayed counts, steps) to `out` (paths, periods, delayed counts).

    `before` (paths, delayed counts) has their rates before the start. `values` has a row for each path or
    one for all. A delay that is out of range gives NaN.
    """
    for path in range(len(flows)):
        is_valid = update_weights(record.weights, values[min(path, len(values) - 1)])
        for count in range(flows.shape[1]):
            rate = before[path, count]
            fill_bins(record, flows[path, count], rate)
            convolve(record, count)
            for period in range(out.shape[1]):
                out[path, period, count] = count_in(record, period, rate) if is_valid else np.nan


@dataclass(frozen=True, kw_only=True)
class Flows:
    """The events that a model's delayed counts follow, over some span."""

    model: Model
    draws: Floats
    times: Floats
    values: Floats
    """(paths, delayed counts, times): the events since the time before."""
    before: Floats
    """(paths, delayed counts): the rate of those events before the start, if the span begins there."""
    spacing: float
    """The length of the bins within which a flow is taken as even."""

    def of_block(self, block: range) -> "Flows":
        return replace(
            self,
            draws=rows_for(block, self.draws),
            values=self.values[block.start : block.stop : block.step],
            before=self.before[block.start : block.stop : block.step].copy(),
        )

    def delayed_counts(self, ends: Floats) -> Floats:
        """What follows from these flows alone since the end before, as (paths, ends, delayed counts)."""
        times, flows = np.union1d(self.times, [0.0, ends[-1]]), self.values
        if len(times) > len(self.times):
            flows = np.zeros((*self.values.shape[:2], len(times)))
            flows[..., np.searchsorted(times, self.times)] = self.values
        layout, periods = Layout(self.model.estimated_names), (np.append(ends[0], ends[:-1]), ends)
        record = make_convolution(
            self.model.delayed, times, self.spacing, periods, layout, self.model.timeline
        )
        counts = np.zeros((len(flows), len(ends), len(self.model.delayed)))
        _delay(record, layout.values(self.draws), flows, self.before, counts)
        return counts


def flows_of(
    system: System, draws: Floats, times: Floats, paths: Floats, dt: float | None
) -> tuple[Flows, ...]:
    """The flows of `paths` (paths, times, columns) from a solver with step `dt`, if any is delayed."""
    model = system.model
    if not model.delayed:
        return ()
    rates = np.zeros((1, len(model.transitions)))
    if model.endemic and times[0] == 0:
        rates = system.layout.values(draws)[:, system.past_rate_slots]
    before = np.zeros((len(paths), len(model.delayed)))
    values = np.zeros((len(paths), len(model.delayed), len(times)))
    for index, columns in enumerate(source_columns(model, list(model.delayed), paths.shape[2])):
        values[:, index] = paths[..., columns].sum(axis=2)
        before[:, index] = rates[:, np.array(columns, int) - paths.shape[2]].sum(axis=1)
    spacing = spacing_for(dt, model.timeline)
    return (
        Flows(model=model, draws=draws, times=times, values=values, before=before, spacing=spacing),
    )


def carried_rates(model: Model, past: Sequence[Flows], times: Floats, per_day: float) -> Floats:
    """(paths, times, delayed rates): what past flows give in the bin that holds from each time."""
    if not past:
        return np.zeros((1, len(times), len(model.delayed_rates)))
    bins = bins_at(times, per_day)
    edges = snap((np.floor(np.round(times[0] * per_day, 6)) + np.arange(bins[-1] + 2)) / per_day)
    edges[0] = times[0]
    counts = np.sum([flows.delayed_counts(edges) for flows in past], axis=0)
    rates = counts[:, 1:, [count in model.delayed_rates for count in model.delayed]]
    return np.asarray((rates / np.diff(edges)[:, None])[:, bins])
