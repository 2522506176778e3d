"""Data drawn from a config's own values, with the truth behind them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.data.series.expressions import columns_in
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.lazy import pd
from epi_cli.likelihoods.delays.paths import run_with_delayed
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.overdispersed import OverdispersedSteps
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import Dims, Strata, element_names, positions, union
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.data import SyntheticSpec
from epi_cli.spec.tree import Name, substituted
from epi_cli.spec.unparse import unparse
from epi_cli.store.netcdf import unused_name
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.workflows.shared.paths import BASE_SCENARIO, reported_names, reported_values
from epi_cli.workflows.simulation.scenarios import NO_UNKNOWNS, plan_scenario


@dataclass(frozen=True)
class Truth:
    values: dict[str, float]
    """Constants and knots, by their names in a summary."""
    trajectories: pd.DataFrame
    strata: Strata


def draw_table(
    config: Config, settings: SyntheticSpec, solver: str, counts: bool, execution: Execution
) -> tuple[Table, list[str], Truth]:
    """A table with a row for each output time after the start, its default series, and the truth.

    Its first column is the time. The others are each observed series and each reported variable.
    `solver` is used unless the config names one. With `counts`, the series are the transitions'
    own counts, and any distributions under `observe` are those of the steps.
    """
    if settings.set:
        config = config.overridden(("data", "simulate", "set"))
    given = config.spec.solver
    defaults = {
        "method": given.method or solver,
        "dt": given.dt or (config.spec.time.step if counts else None),
    }
    config = replace(
        config, spec=config.spec.model_copy(update={"solver": given.model_copy(update=defaults)})
    )
    seed = execution.seed if settings.seed is None else settings.seed
    try:
        ensemble = plan_scenario(config, seed, Progress()).ensemble
    except InputError as error:
        error.problem = f"{error.problem[:-1]} (`data.simulate` draws from the config's values)."
        raise
    model, times = ensemble.system.model, ensemble.times
    with config.locating():
        kind = OverdispersedSteps if counts and model.observations else Ensemble
        path = run_with_delayed(
            kind(ensemble.system, ensemble.spec, times, seed, Purpose.DATA_PATH), NO_UNKNOWNS
        )
    names = reported_names(model)
    values = reported_values(model, NO_UNKNOWNS, times, path)
    columns = dict(zip(names, values[0].T, strict=True))
    rng, variables = generator(seed, Purpose.DATA_NOISE), model.variables(NO_UNKNOWNS, times, path)
    observations = {} if counts else model.observations
    for name, distribution in observations.items():
        columns[name] = distribution.draw(variables, path.shape[:2], rng)[0]
        if missing := int(np.isnan(columns[name][1:]).sum()):
            execution.progress.warn(
                f"{missing} simulated values of {name} are missing: there the arguments of "
                f"{distribution.family.name} are out of range."
            )
    columns = {unused_name("time", columns): times + model.timeline.origin} | columns
    # A last, shorter step would make a row that covers fewer days than the others.
    regular = np.flatnonzero(np.isclose(np.diff(times), model.timeline.step)) + 1
    rows = [[repr(float(column[row])) for column in columns.values()] for row in regular]
    table = Table.of("the simulated data", list(columns), rows, regular.tolist())

    exact = trajectory_table(BASE_SCENARIO, names, times, model.timeline, statistics_of(values))
    exact = with_labels(exact[~exact["variable"].isin(model.routes)], "variable", model.strata)
    return (
        table,
        list(model.transition_names if counts else model.observations or model.compartments),
        Truth(_constants(model), exact, model.strata),
    )


def series_by_stratum(
    written: Mapping[str, str], strata: Strata
) -> tuple[dict[str, str], dict[str, Dims]]:
    """`data.series` in terms of the simulated table's columns; and the dimensions of every series."""
    known = {**strata.by, **strata.series}
    series: dict[str, str] = {}
    for name, text in written.items():
        arrays = {own: known[own] for own in columns_in(text) if own in known}
        known[name] = dims = union(*arrays.values())
        columns = {
            own: np.array(element_names(own, by))[positions(by, dims)] for own, by in arrays.items()
        }
        for stratum, element in enumerate(element_names(name, dims)):
            chosen = {own: Name(str(names[stratum])) for own, names in columns.items()}
            series[element] = unparse(substituted(parse(text), chosen)) if chosen else text
    return series, known


def _constants(model: Model) -> dict[str, float]:
    values = {name: float(evaluate(tree)) for name, tree in model.constants.items()}
    for name, knots in model.knots.items():
        at_knots = Variables({"t": np.array(knots)})
        by_stratum = [evaluate(model.parameters[own], at_knots) for own in model.strata.names(name)]
        dims = model.strata.by.get(name, ())
        levels = np.ravel([np.broadcast_to(own, len(knots)) for own in by_stratum]).tolist()
        values |= zip(element_names(name, dims, len(knots)), levels, strict=True)
    return values
