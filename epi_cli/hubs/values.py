"""A target's values on each path of a forecast, in one place."""

from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.forecasting.forecast import Forecast
from epi_cli.forecasting.windows import paths_at, values_over
from epi_cli.hubs.calendar import summed_days
from epi_cli.hubs.places import Place
from epi_cli.hubs.planning import HubPlan, Target
from epi_cli.inference.plan import FitPlan


def target_values(
    hub: HubPlan, plan: FitPlan, forecast: Forecast, target: Target, place: Place
) -> list[Floats]:
    """The value and then each category's condition (paths, horizons). A season's have one column.

    For a total, the series and the inputs are added up first, so its peak is the peak of the sum.
    """
    formula, periods = target.formula, target.periods
    variables: dict[str, Any] = {}
    for series in formula.series:
        members = plan.model.strata.series_names(series)
        terms = (_series(hub, plan, forecast, members[at], periods.ends) for at in place.strata)
        variables[series] = sum(terms if formula.is_plain else map(_without_gaps, terms))
    for name in formula.outcomes:
        assert forecast.measures is not None
        outcome = forecast.measures.outcomes[name]
        is_of_all = 1 < len(place.strata) == outcome.by_stratum.shape[1]
        values = outcome.total if is_of_all else outcome.by_stratum[:, place.strata].sum(axis=1)
        variables[name] = np.asarray(values)[:, None]
    for name in formula.inputs:
        given = read_inputs(plan.config).by_name[name]
        variables[name] = given.values[0, place.strata if given.dims else 0].sum()
    results = formula.evaluated(variables, periods)
    shape = np.broadcast_shapes(*map(np.shape, (*results, *variables.values())))
    if not formula.is_by_horizon:
        return [np.broadcast_to(values, (shape[0], 1)) for values in results]
    columns = np.searchsorted(periods.horizons, target.horizons)
    return [
        np.broadcast_to(values, (shape[0], len(periods.ends)))[:, columns] for values in results
    ]


def _series(hub: HubPlan, plan: FitPlan, forecast: Forecast, member: str, ends: Floats) -> Floats:
    """One stratum's values (paths, ends). Daily counts are summed by week, with the days already seen."""
    interval, terms = forecast.intervals[member], []
    for lag in range(summed_days(hub.spec, plan, member, interval) or 1):
        values = paths_at(plan, forecast, member, ends - lag)
        if member in hub.earlier:
            known = values_over(hub.earlier[member], member in plan.counted, interval, ends - lag)
            values = np.where(np.isnan(values), known, values)
        terms.append(values)
    return np.asarray(np.sum(terms, axis=0))


def _without_gaps(values: Floats) -> Floats:
    """Paths (paths, periods) that go straight across the periods in which they have no value."""
    known = np.flatnonzero(~np.isnan(values).any(axis=0))
    if len(known) in (0, values.shape[1]):
        return values
    places = np.interp(np.arange(values.shape[1]), known, np.arange(len(known)))
    before, after = known[np.floor(places).astype(int)], known[np.ceil(places).astype(int)]
    lines = values[:, before] + places % 1 * (values[:, after] - values[:, before])
    return np.asarray(lines if np.any(values[:, known] % 1) else np.round(lines))
