"""A fit's results phase by phase."""

import numpy as np
import pandas as pd

from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.model.structure import Model
from epi_cli.workflows.paths import Measure, Summarised, varying_series


def phase_measure(model: Model, times: Floats) -> Measure | None:
    """Each transition's total in each phase, and each varying series' mean."""
    if not model.phases:
        return None
    names = [*model.transition_names, *varying_series(model)]
    phase_of = np.searchsorted(list(model.phases.values()), times, "right") - 1

    def measure(values: Floats) -> dict[str, Floats]:
        return {
            f"{name} {phase}": (np.sum if name in model.transition_names else np.mean)(
                values[:, phase_of == index, column], axis=1
            )
            for column, name in enumerate(names, len(model.compartments))
            for index, phase in enumerate(model.phases)
            if index in phase_of
        }

    return measure


def phase_table(summarised: Summarised, chains: int) -> pd.DataFrame:
    outcomes = summarised.outcomes
    shape = (chains if len(outcomes) % chains == 0 else 1, -1)
    table = summarise(
        {str(label): own.to_numpy().reshape(shape) for label, own in outcomes.items()}
    )
    variables, phases = zip(*(label.split(" ", 1) for label in table.index), strict=True)
    table.insert(0, "phase", phases)
    table.insert(0, "variable", variables)
    return table
