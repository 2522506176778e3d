"""Posterior predictive checks: what shows a fit to be wrong, however well its chains mixed."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.outliers import doubt_of_suspects, suspects
from epi_cli.analysis.residuals import poor_fit, quantile_residuals
from epi_cli.analysis.spikes import odd_runs
from epi_cli.arrays import Floats
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.workflows.shared.paths import BASE_SCENARIO, PathSummary

CHECKED_DRAWS = 500
FEWEST_DAYS_OF_A_CYCLE = 330


def _some(values: Floats) -> Floats:
    return values[:: max(1, len(values) // CHECKED_DRAWS)]


def one_step_ahead(plan: FitPlan, draws: Floats, seed: int) -> dict[str, Floats]:
    """Each series (draws, rows) given the row before, if the fit's own replicates are whole paths."""
    if plan.binding.one_step is None:
        return {}
    some = _some(draws) if len(draws) > 1 else np.repeat(draws, CHECKED_DRAWS, axis=0)
    found = plan.binding.one_step(some, generator(seed, Purpose.CHECKS, 1))
    return {name: own for name, own in found.items() if name in plan.binding.dataset.series}


def bands_table(plan: FitPlan, replicated: dict[str, Floats]) -> pd.DataFrame:
    """Replicates (draws, rows) of each series, laid out like `trajectories.csv`, with the data."""
    dataset, names = plan.binding.dataset, list(replicated)
    statistics = statistics_of(np.stack(list(replicated.values()), axis=-1))
    table = trajectory_table(BASE_SCENARIO, names, dataset.times, plan.model.timeline, statistics)
    table["observed"] = np.concatenate([dataset.series[name] for name in names])
    is_present = np.concatenate([dataset.aligned[name].is_present for name in names])
    return with_labels(table[is_present], "variable", plan.model.strata)


def poor_fits(plan: FitPlan, draws: Floats, replicated: dict[str, Floats], seed: int) -> list[str]:
    """One sentence for each series that the model plainly fails to follow."""
    binding, rng = plan.binding, generator(seed, Purpose.CHECKS)
    if len(draws) < 100:
        return []
    found = {name: _some(own) for name, own in replicated.items()}
    residuals = {
        name: quantile_residuals(values, found[name], rng)
        for name, values in binding.dataset.aligned.items()
        if name in found and values.is_present.any()
    }
    return [
        text for name, own in residuals.items() if (text := poor_fit(name, own[~np.isnan(own)]))
    ]


def odd_rows(plan: FitPlan, replicated: dict[str, Floats]) -> list[str]:
    """A remark if some values stand far from their neighbours."""
    found = []
    for name, observed in plan.binding.dataset.aligned.items():
        if name in replicated and len(replicated[name]) >= 100:
            runs = odd_runs(observed, replicated[name])
            found += suspects(name, observed, runs, plan.model.timeline)
    return doubt_of_suspects(found)


def population_drift(plan: FitPlan, paths: PathSummary) -> list[str]:
    """A problem to report, if a closed model's latent paths do not keep the population constant.

    That happens when the data pull a Kalman filter's mean below 0, where it is cut off.
    """
    model = plan.model
    if not model.is_closed or plan.binding.path_times is None:
        return []
    totals = paths.statistics["mean"][:, : len(model.compartments)].sum(axis=1)
    if (gap := np.abs(totals - totals[0]).max()) <= 10 + 1e-3 * totals[0]:
        return []
    return [
        f"The {plan.likelihood.name} approximation has broken down: to follow the data, its paths "
        f"change the population by {gap:,.0f}, where the model keeps it constant. Bring the model "
        "closer to the data first, with a rate that changes."
    ]


def unseen_seasons(plan: FitPlan) -> list[str]:
    """A sentence for each yearly cycle that is learnt from much less than a year of rows."""
    spec, dataset = plan.config.spec, plan.binding.dataset
    carried = spec.fit.priors_from.parameters if spec.fit.priors_from else []
    cycles = [
        name
        for name in dict.fromkeys(own.parameter for own in plan.model.unknowns)
        if isinstance(written := spec.parameters.get(name), ShapeSpec)
        and written.shape == "yearly"
        and name not in carried
    ]
    seen = np.concatenate([own.ends[own.is_present] for own in dataset.observations.values()])
    if not len(seen) or np.ptp(seen) >= FEWEST_DAYS_OF_A_CYCLE:
        return []
    return [
        f"The yearly cycle {name} is learnt from only {np.ptp(seen):.0f} days of data, so in the other "
        "months it is little more than its prior. Give it a year or more of rows."
        for name in cycles
    ]
