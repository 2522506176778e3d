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
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.outputs import outputs_of
from epi_cli.model.structure import Model
from epi_cli.paths.observe import observe
from epi_cli.paths.scenarios import ready_scenario
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import Dims, Strata, base_name, element_names, positions, union
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.data import SyntheticSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Name, substituted
from epi_cli.spec.unparse import unparse
from epi_cli.store.netcdf import unused_name
from epi_cli.store.tables import trajectory_table, with_labels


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
        "dt": given.dt or (Timeline.of(config.spec.time).step if counts else None),
    }
    config = replace(
        config, spec=config.spec.model_copy(update={"solver": given.model_copy(update=defaults)})
    )
    seed = execution.seed if settings.seed is None else settings.seed
    try:
        scenario = ready_scenario(config, seed, Progress())
    except InputError as error:
        error.problem = f"{error.problem[:-1]} (`data.simulate` draws from the config's values)."
        raise
    simulator = replace(scenario.simulator, purpose=Purpose.DATA_PATH, is_overdispersed=counts)
    model, times = simulator.model, simulator.times
    with config.locating():
        path = simulator.simulate()

    outputs = outputs_of(model)
    names, values = [output.name for output in outputs], path.reported(outputs)
    columns = dict(zip(names, values[0].T, strict=True))
    observations = {} if counts else model.observations
    periods = dict.fromkeys(observations, (np.append(0.0, times[:-1]), times))
    observed = observe(path, observations, periods, generator(seed, Purpose.DATA_NOISE))
    for name, distribution in observations.items():
        columns[name] = observed[name][0]
        if missing := int(np.isnan(columns[name][1:]).sum()):
            execution.progress.warn(
                "simulated-missing",
                f"{missing} simulated values of {name} are missing: there the arguments of "
                f"{distribution.family.name} are out of range.",
            )
    columns = {unused_name("time", columns): model.timeline.clock(times)} | columns
    # A last, shorter step would make a row that covers fewer days than the others.
    multiples = model.timeline.multiples(model.timeline.step, times[-1])
    regular = np.arange(1, len(times) - (not np.isclose(multiples, times[-1]).any()))
    rows = [[repr(float(column[row])) for column in columns.values()] for row in regular]
    if model.timeline.is_in_calendar_years and not np.any(times[regular] % 1):
        for row, date in zip(rows, model.timeline.dates(times[regular]), strict=True):
            row[0] = date  # A whole year would be read as all of that year.
    table = Table.of("the simulated data", list(columns), rows, regular.tolist())

    exact = trajectory_table(BASE_SCENARIO, names, times, model.timeline, statistics_of(values))
    exact = with_labels(exact[~exact["variable"].isin(model.hidden)], "variable", model.strata)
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
        arrays = {column: known[column] for column in columns_in(text) if column in known}
        known[name] = dims = union(*arrays.values())
        columns = {
            column: np.array(element_names(column, by))[positions(by, dims)]
            for column, by in arrays.items()
        }
        for stratum, element in enumerate(element_names(name, dims)):
            chosen = {column: Name(str(names[stratum])) for column, names in columns.items()}
            series[element] = unparse(substituted(parse(text), chosen)) if chosen else text
    return series, known


def _constants(model: Model) -> dict[str, float]:
    values = {name: float(evaluate(tree)) for name, tree in model.constants.items()}
    for name, knots in model.knots.items():
        at_knots = Variables({"t": np.array(knots)})
        by_stratum = [evaluate(model.parameters[key], at_knots) for key in model.strata.names(name)]
        dims = model.strata.by.get(name, ())
        levels = np.ravel([np.broadcast_to(stratum, len(knots)) for stratum in by_stratum]).tolist()
        values |= zip(element_names(name, dims, len(knots)), levels, strict=True)
    # An estimate is of the value before any change, which the model no longer has.
    return {
        name: value for name, value in values.items() if base_name(name) not in model.copies.changes
    }
