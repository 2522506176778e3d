"""Data drawn from a config's own values, with the truth behind them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import statistics_of
from epi_cli.data.files.table import Table
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.overdispersed import OverdispersedSteps
from epi_cli.spec.config import Config
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.data import SyntheticSpec
from epi_cli.store.netcdf import unused_name
from epi_cli.store.tables import trajectory_table
from epi_cli.workflows.shared.paths import BASE_SCENARIO, reported_names, reported_values
from epi_cli.workflows.simulation.scenarios import NO_UNKNOWNS, plan_scenario


@dataclass(frozen=True)
class Truth:
    values: dict[str, float]
    """Constants and knots, by their names in a summary."""
    trajectories: pd.DataFrame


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
        path = kind(ensemble.system, ensemble.spec, times, seed, Purpose.DATA_PATH).run(
            range(1), NO_UNKNOWNS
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
    return (
        table,
        list(model.transition_names if counts else model.observations or model.compartments),
        Truth(_constants(model), exact),
    )


def _constants(model: Model) -> dict[str, float]:
    values = {}
    for name, tree in {**model.parameters, **model.derived}.items():
        if model.is_constant(tree):
            values[name] = float(evaluate(tree))
        for index, knot in enumerate(model.knots.get(name, ())):
            values[f"{name}[{index}]"] = float(evaluate(tree, {"t": knot}))
    return values
