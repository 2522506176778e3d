"""A fit's results phase by phase."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.path_summary import Measure, PathSummary
from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.model.outputs import Kind, outputs_of
from epi_cli.model.structure import Model
from epi_cli.paths.paths import Paths
from epi_cli.spec.evaluate import Variables, evaluate


def phase_totals(paths: Paths) -> Floats:
    """Each transition's count in each phase that has begun, by path, transition and phase.

    The count at a time belongs to the phase of the time before, when its events began.
    """
    times = paths.times
    starts = [day for day in paths.model.phases.values() if day <= times[-1]]
    phase_of = np.searchsorted(starts, times[:-1], "right") - 1
    is_in_phase = phase_of[:, None] == np.arange(len(starts))
    return np.asarray(paths.counts[:, 1:].transpose(0, 2, 1) @ is_in_phase)


def labelled_totals(model: Model, totals: Floats) -> dict[str, Floats]:
    """The `phase_totals` and their sums over strata, each by path, under the labels of `phase_table`."""
    counts = Variables(dict(zip(model.transition_names, np.moveaxis(totals, 1, 0), strict=True)))
    sums = {
        output.name: evaluate(output.tree, counts)
        for output in outputs_of(model)
        if output.tree and output.kind is Kind.COUNT
    }
    return {
        f"{name}\t{phase}": by_phase[:, index]
        for name, by_phase in (counts | sums).items()
        if name not in model.hidden
        for index, phase in enumerate(list(model.phases)[: totals.shape[2]])
    }


def phase_measure(model: Model, times: Floats) -> Measure:
    """Each varying series' mean in each phase."""
    outputs = outputs_of(model)
    phase_of = np.searchsorted(list(model.phases.values()), times, "right") - 1

    def measure(values: Floats) -> dict[str, Floats]:
        return {
            f"{output.name}\t{phase}": values[:, phase_of == index, column].mean(axis=1)
            for column, output in enumerate(outputs)
            if output.tree and output.kind is not Kind.COUNT
            for index, phase in enumerate(model.phases)
            if index in phase_of
        }

    return measure


def phase_table(totals: dict[str, Floats], paths_summary: PathSummary, chains: int) -> pd.DataFrame:
    """`phases.csv`. The totals and the phases' outcomes are labelled by variable, a tab, and phase."""
    outcomes = paths_summary.outcomes.filter(like="\t")
    means = {str(label): column.to_numpy() for label, column in outcomes.items()}
    table = summarise(
        {
            label: draws.reshape(chains if len(draws) % chains == 0 else 1, -1)
            for label, draws in (totals | means).items()
        }
    )
    variables, phases = zip(*(label.split("\t", 1) for label in table.index), strict=True)
    table.insert(0, "phase", phases)
    table.insert(0, "variable", variables)
    return table
