"""The ODE's flow in the plane of two compartments."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.path_summary import PathSummary
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.errors import InputError, listing
from epi_cli.lazy import pd
from epi_cli.paths.scenarios import Scenario

POINTS = 41


def check_phase_plane(scenario: Scenario) -> None:
    names, model = scenario.config.spec.simulate.phase_plane, scenario.model
    if names is None:
        return
    key, others = ("simulate", "phase_plane"), set(model.compartments) - set(names)
    with scenario.config.locating():
        if len(names) != 2 or len(others) != len(model.compartments) - 2:
            raise InputError(
                "this must name two compartments.",
                f"Choose from {listing(model.compartments)}.",
                key=key,
            )
        if len(others) != model.is_closed or not model.is_autonomous:
            raise InputError(
                "this model's flow does not lie in a plane.",
                "That needs constant rates, and either three compartments with a fixed total or two "
                "without one.",
                key=key,
            )


def phase_plane_table(name: str, scenario: Scenario, paths_summary: PathSummary) -> pd.DataFrame:
    """The drift on a grid around the median path. It is missing where the total would be passed."""
    model, linear = scenario.model, Linearisation(scenario.simulator.system)
    across, up = scenario.config.spec.simulate.phase_plane or []
    columns = [model.compartments.index(across), model.compartments.index(up)]
    path, total = paths_summary.statistics["median"][:, columns], linear.initial.sum()
    margin = 0.3 * np.maximum(np.ptp(path, axis=0), 1.0)
    low = np.maximum(path.min(axis=0) - margin, 0)
    high = np.minimum(path.max(axis=0) + margin, total if model.is_closed else np.inf)
    rows = []
    for x in np.linspace(low[0], high[0], POINTS):
        for y in np.linspace(low[1], high[1], POINTS):
            state = np.full(len(model.compartments), total - x - y)
            state[columns] = x, y
            drift = linear.drift(state)[0][columns] if state.min() >= 0 else [np.nan] * 2
            rows.append((name, across, up, x, y, *drift))
    return pd.DataFrame(rows, columns=["scenario", "across", "up", "x", "y", "dx", "dy"])
