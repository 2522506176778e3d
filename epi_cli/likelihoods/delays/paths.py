"""The delayed counts of simulated paths."""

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
from epi_cli.likelihoods.delays.rows import source_columns
from epi_cli.likelihoods.delays.weights import update_weights
from epi_cli.model.structure import Model
from epi_cli.solvers.ensemble import Ensemble, thin_out
from epi_cli.spec.timeline import with_multiples


@kernel
def _delay(record: Convolution, values: Matrix, flows: Cube, out: Cube) -> None:
    """From `flows` (paths, delayed counts, steps) to `out` (paths, periods, delayed counts).

    `values` has a row for each path or one for all. A delay that is out of range gives NaN.
    """
    for path in range(len(flows)):
        is_valid = update_weights(record.weights, values[min(path, len(values) - 1)])
        for count in range(flows.shape[1]):
            fill_bins(record, flows[path, count])
            convolve(record, count)
            for period in range(out.shape[1]):
                out[path, period, count] = count_in(record, period) if is_valid else np.nan


def source_flows(model: Model, paths: Floats) -> Floats:
    """What each delayed count follows, as (paths, delayed counts, times)."""
    flows = np.zeros((len(paths), len(model.delayed), paths.shape[1]))
    for index, columns in enumerate(source_columns(model, list(model.delayed), paths.shape[2])):
        flows[:, index] = paths[..., columns].sum(axis=2)
    return flows


def delayed_counts(
    model: Model, draws: Floats, flows: Floats, times: Floats, spacing: float, ends: Floats
) -> Floats:
    """From source flows at `times`, the counts (paths, ends, delayed counts) since the end before."""
    counts = np.zeros((len(flows), len(ends), len(model.delayed)))
    if model.delayed:
        layout, periods = Layout(model.unknown_names), (np.append(ends[0], ends[:-1]), ends)
        record = make_convolution(model.delayed, times, spacing, periods, layout)
        _delay(record, layout.values(draws), flows, counts)
    return counts


def at_flow_times(ensemble: Ensemble) -> Ensemble:
    """The ensemble with times that are close enough for its model's delays, if it has any."""
    if not ensemble.system.model.delayed:
        return ensemble
    return ensemble.at(with_multiples(ensemble.times, spacing_for(ensemble.spec.dt)))


def with_delayed(ensemble: Ensemble, draws: Floats, paths: Floats, kept: Floats) -> Floats:
    """Paths of an ensemble `at_flow_times`, at the `kept` times, with the delayed counts last."""
    model = ensemble.system.model
    thinned = thin_out(len(model.compartments), paths, ensemble.times, kept)
    if not model.delayed:
        return thinned
    flows, spacing = source_flows(model, paths), spacing_for(ensemble.spec.dt)
    counts = delayed_counts(model, draws, flows, ensemble.times, spacing, kept)
    return np.concatenate([thinned, counts], axis=2)


def run_with_delayed(ensemble: Ensemble, draws: Floats, states: Floats | None = None) -> Floats:
    """An ensemble's first path, as (1, times, columns), with the delayed counts last."""
    fine = at_flow_times(ensemble)
    return with_delayed(fine, draws, fine.run(range(1), draws, states), ensemble.times)
