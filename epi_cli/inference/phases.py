"""A fit's results phase by phase."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.model.structure import Model
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.workflows.shared.paths import Measure, PathSummary


def phase_totals(model: Model, times: Floats, paths: Floats) -> Floats:
    """Each transition's count in each phase that has begun, by path, transition and phase.

    The count at a time belongs to the phase of the time before, when its events began.
    """
    starts = [day for day in model.phases.values() if day <= times[-1]]
    phase_of = np.searchsorted(starts, times[:-1], "right") - 1
    is_in_phase = phase_of[:, None] == np.arange(len(starts))
    return np.asarray(paths[:, 1:, len(model.compartments) :].transpose(0, 2, 1) @ is_in_phase)


def labelled_totals(model: Model, totals: Floats) -> dict[str, Floats]:
    """The same counts and their sums over strata, each by path, under the labels of `phase_table`."""
    counts = Variables(dict(zip(model.transition_names, np.moveaxis(totals, 1, 0), strict=True)))
    sums = {
        name: evaluate(own, counts)
        for name, own in model.derived.items()
        if name in model.count_sums
    }
    return {
        f"{name}\t{phase}": own[:, index]
        for name, own in (counts | sums).items()
        if name not in model.routes
        for index, phase in enumerate(list(model.phases)[: totals.shape[2]])
    }


def phase_measure(model: Model, times: Floats) -> Measure:
    """Each varying series' mean in each phase."""
    first_column = len(model.compartments) + len(model.transitions)
    phase_of = np.searchsorted(list(model.phases.values()), times, "right") - 1

    def measure(values: Floats) -> dict[str, Floats]:
        return {
            f"{name}\t{phase}": values[:, phase_of == index, column].mean(axis=1)
            for column, name in enumerate(model.varying, first_column)
            for index, phase in enumerate(model.phases)
            if index in phase_of and name not in model.count_sums
        }

    return measure


def phase_table(totals: dict[str, Floats], paths_summary: PathSummary, chains: int) -> pd.DataFrame:
    """`phases.csv`. The totals and the phases' outcomes are labelled by variable, a tab, and phase."""
    outcomes = paths_summary.outcomes.filter(like="\t")
    means = {str(label): own.to_numpy() for label, own in outcomes.items()}
    table = summarise(
        {
            label: own.reshape(chains if len(own) % chains == 0 else 1, -1)
            for label, own in (totals | means).items()
        }
    )
    variables, phases = zip(*(label.split("\t", 1) for label in table.index), strict=True)
    table.insert(0, "phase", phases)
    table.insert(0, "variable", variables)
    return table
