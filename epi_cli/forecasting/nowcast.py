"""The eventual values of the periods that are still being reported."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epi_cli.analysis.nowcasting.eventual import draw_eventual
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.inference.plan import FitPlan
from epi_cli.model.distribution import Distribution
from epi_cli.model.late_reports import error_name
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate


def open_rows(plan: FitPlan) -> dict[str, Observations]:
    """The fitted rows that may still change. All strata of a series have the same ones."""
    found = {}
    for completeness in plan.completeness.values():
        ends = np.unique(np.concatenate([part.ends for part in completeness.by_stratum.values()]))
        rows = {name: plan.binding.dataset.aligned[name] for name in completeness.by_stratum}
        rows = {name: series.take(np.isin(series.ends, ends)) for name, series in rows.items()}
        starts = np.fmax.reduce(
            [np.where(series.is_present, series.starts, np.nan) for series in rows.values()]
        )
        starts = np.where(starts >= 0, starts, rows[next(iter(rows))].ends)
        for name, series in rows.items():
            filled = np.where(series.is_present & (series.starts >= 0), series.starts, starts)
            found[name] = replace(series, starts=filled)
    return found


def draw_nowcast(
    plan: FitPlan,
    name: str,
    rows: Observations,
    eventual: Distribution,
    variables: Mapping[str, Floats],
    draws: Floats,
    seed: int,
) -> Floats:
    """One stratum's eventual values (paths, rows). `variables` are the paths' at those rows."""
    series, shape = base_name(name), (len(draws), len(rows.ends))
    shares, rng = plan.shares_of(name), generator(seed, Purpose.NOWCAST, *name.encode())
    assert shares is not None
    most = 1.0 if plan.completeness[series].only_rises else np.inf
    errors = np.zeros(len(draws))
    if error_name(series) in plan.model.estimated_names:
        errors = draws[:, plan.model.estimated_names.index(error_name(series))]
    arguments = [np.broadcast_to(evaluate(tree, variables), shape) for tree in eventual.arguments]
    values = np.empty(shape)
    for row, (end, reported) in enumerate(zip(rows.ends, rows.values, strict=True)):
        at_row = [argument[:, row] for argument in arguments]
        if np.isnan(reported):
            values[:, row] = _without_a_report(eventual, at_row, rows.low[row], most, rng)
            continue
        at = int(np.searchsorted(shares.ends, end))
        loading = shares.loadings[at]
        share = shares.means[at] * np.exp(loading * (errors - loading / 2))
        values[:, row] = draw_eventual(
            eventual, at_row, reported, share, shares.row_errors[at], most, rng
        )
    return values


def _without_a_report(
    eventual: Distribution,
    arguments: list[Floats],
    low: float,
    most: float,
    rng: np.random.Generator,
) -> Floats:
    """A missing or censored value as the model expects it, but no less than what it is known to be."""
    values = eventual.family.in_scipy(*arguments).rvs(len(arguments[0]), random_state=rng)
    return np.asarray(np.fmax(values, low) if most == 1 else values, np.float64)
