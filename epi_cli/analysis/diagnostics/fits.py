"""Posterior predictive checks: what shows a fit to be wrong, however well its chains mixed."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epi_cli.analysis.diagnostics.outliers import outliers, outliers_in_words
from epi_cli.analysis.diagnostics.residuals import poor_fit, quantile_residuals
from epi_cli.analysis.diagnostics.spikes import odd_runs
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.tree import names_in

CHECKED_DRAWS = 500
FEWEST_DAYS_OF_A_CYCLE = 330


def some_draws(values: Floats) -> Floats:
    return values[:: max(1, len(values) // CHECKED_DRAWS)]


def poor_fits(fitted: Dataset, replicated: Mapping[str, Floats], seed: int) -> list[str]:
    """One sentence for each series that the model plainly fails to follow."""
    rng = generator(seed, Purpose.CHECKS)
    found = {name: some_draws(values) for name, values in replicated.items() if len(values) >= 100}
    residuals = {
        name: quantile_residuals(values, found[name], rng)
        for name, values in fitted.aligned.items()
        if name in found and values.is_present.any()
    }
    return [
        text
        for name, errors in residuals.items()
        if (text := poor_fit(name, errors[~np.isnan(errors)]))
    ]


def odd_rows(model: Model, fitted: Dataset, replicated: Mapping[str, Floats]) -> list[str]:
    """A remark if some values stand far from their neighbours."""
    found = []
    for name, observed in fitted.aligned.items():
        if name in replicated and len(replicated[name]) >= 100 and name not in model.share_series:
            runs = odd_runs(observed, replicated[name])
            found += outliers(name, observed, runs, model.timeline)
    return outliers_in_words(found)


def population_drift(model: Model, paths: PathSummary) -> list[str]:
    """A sentence if a closed model's latent paths do not keep the population constant.

    That happens when the data pull a Kalman filter's mean below 0, where it is cut off.
    """
    if not model.is_closed:
        return []
    totals = paths.statistics["mean"][:, : len(model.compartments)].sum(axis=1)
    if (gap := np.abs(totals - totals[0]).max()) <= 10 + 1e-3 * totals[0]:
        return []
    return [
        "The likelihood's approximation has broken down: to follow the data, its paths "
        f"change the population by {gap:,.0f}, where the model keeps it constant. Bring the model "
        "closer to the data first, with a rate that changes."
    ]


def unseen_seasons(model: Model, dataset: Dataset) -> list[str]:
    """A sentence for each yearly cycle that is learnt from much less than a year of rows."""
    spec = model.spec
    carried = spec.fit.priors_from.parameters if spec.fit.priors_from else []
    # A cycle whose size is estimated shrinks to as much as the rows support.
    shrunk = {
        parameter.parameter
        for parameter in model.estimated
        if any(
            base_name(name) != parameter.parameter for name in names_in(*parameter.prior.arguments)
        )
    }
    cycles = [
        name
        for name in dict.fromkeys(parameter.parameter for parameter in model.estimated)
        if isinstance(written := spec.parameters.get(name), ShapeSpec)
        and written.shape == "yearly"
        and name not in carried
        and name not in shrunk
    ]
    seen = np.concatenate(
        [series.ends[series.is_present] for series in dataset.observations.values()]
    )
    if not len(seen) or np.ptp(seen) >= FEWEST_DAYS_OF_A_CYCLE:
        return []
    return [
        f"The yearly cycle {name} is learnt from only {np.ptp(seen):.0f} days of data, so in the other "
        "months it is little more than its prior. Give it a year or more of rows."
        for name in cycles
    ]
