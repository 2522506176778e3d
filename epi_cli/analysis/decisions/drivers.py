"""Running the paths that `sensitivity.py` asks for, and laying out what it finds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epi_cli.analysis.decisions.contrasts import by_labels, summary_of
from epi_cli.analysis.decisions.sensitivity import (
    HALF_WIDTH,
    Estimates,
    partial_rank_correlations,
    sobol_indices,
)
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.lazy import pd
from epi_cli.paths.outcomes.measures import Measures, joined_measures, measures_of
from epi_cli.paths.outcomes.times import times_for_outcomes
from epi_cli.paths.paths import Paths
from epi_cli.paths.scenarios import Scenario
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import element_name

MAX_COLUMNS = 200
"""With more outcomes in all strata, only the totals are looked at."""
SHARE_OF_SD = 0.02
"""How far an outcome may be off. That adds under a thousandth to its variance."""
TOLERANCE = 1e-6
"""For an adaptive solver, unless the config gives one."""
_INDICES = ("first_order", "total_order", "prcc")

Column = tuple[str, tuple[tuple[str, str], ...]]
"""An outcome, and its label in each dimension."""


class Subject(NamedTuple):
    """A scenario's outcomes; or their differences from those of another, path by path."""

    name: str
    scenario: Scenario
    less: Scenario | None = None


class Drivers(NamedTuple):
    name: str
    table: pd.DataFrame
    """The rows of `sensitivity.csv`."""
    results: dict[str, Any]


class _Outcomes:
    """A subject's outcomes, as a function of the parameters that they can depend on."""

    def __init__(self, subject: Subject, execution: Execution) -> None:
        self.name, self.execution = subject.name, execution
        given = [subject.scenario, *filter(None, [subject.less])]
        self.scenarios = [_ready(each, 0.0 if subject.less else SHARE_OF_SD) for each in given]
        self.estimated = {
            each.name: each for scenario in given for each in scenario.model.estimated
        }
        used = {name for scenario in given for name in scenario.model.names_behind_outcomes}
        self.used = [name for name in self.estimated if name in used]
        self.draws = {
            name: values
            for scenario in given
            for name, values in zip(scenario.model.estimated_names, scenario.draws.T, strict=True)
        }
        self.streams = generator(execution.seed, Purpose.PATHS)
        self.columns: list[Column] = []

    def at(self, parameters: Floats) -> Floats:
        """From (paths, used parameters) to (paths, columns), with random streams that are new."""
        progress, seed = self.execution.progress, int(self.streams.integers(2**63))
        progress.stage(
            f"Simulating {len(parameters):,} paths of {self.name}",
            len(parameters) * len(self.scenarios),
        )
        values, *others = (self._of(scenario, parameters, seed) for scenario in self.scenarios)
        for other in others:
            values = {
                column: values[column] - other[column] for column in values if column in other
            }
        self.columns = list(values)
        if len(values) > MAX_COLUMNS and (totals := [column for column in values if not column[1]]):
            self.columns = totals
            progress.note(
                "output-limit", "With so many strata, only the outcomes' totals are analysed."
            )
        return np.column_stack([values[column] for column in self.columns])

    def _of(self, scenario: Scenario, parameters: Floats, seed: int) -> dict[Column, Floats]:
        draws, simulator = np.tile(scenario.draws[0], (len(parameters), 1)), scenario.simulator
        for index, name in enumerate(scenario.model.estimated_names):
            if name in self.used:
                draws[:, index] = parameters[:, self.used.index(name)]

        def work(paths: Paths) -> Measures:
            return replace(measures_of(paths, not simulator.solver.is_stochastic), flips={})

        blocks, states = [], scenario.first_state
        with scenario.config.locating():
            for block in replace(simulator, seed=seed).map(
                work, draws, states=states, jobs=self.execution.jobs
            ):
                blocks.append(block)
                self.execution.progress.advance(len(block.draws))
        return {
            (name, tuple(labels.items())): values
            for name, labels, values in by_labels(joined_measures(blocks))
        }


def _ready(scenario: Scenario, share_of_sd: float) -> Scenario:
    """The scenario with no more times than its outcomes need."""
    simulator = scenario.simulator
    settings = simulator.settings.model_copy(
        update={"tolerance": simulator.settings.tolerance or TOLERANCE}
    )
    ends = replace(simulator, settings=settings, times=simulator.times[[0, -1]])
    with scenario.config.locating():
        times = times_for_outcomes(ends, scenario.draws, scenario.first_state, share_of_sd)
    return replace(scenario, simulator=replace(ends, times=times))


def find_drivers(subject: Subject, execution: Execution, effective: float | None) -> Drivers:
    """What drives a subject's outcomes.

    For a fit's draws, `effective` is the number of independent ones that they are worth.
    For the priors it is None.
    """
    outcomes, progress = _Outcomes(subject, execution), execution.progress
    if not outcomes.used:
        raise InputError(
            f"in {subject.name}, no outcome depends on a parameter that has a prior.",
            "Give the model's uncertain parameters priors.",
            key=("priors",),
        )
    priors = [outcomes.estimated[name].prior for name in outcomes.used]
    is_stochastic, indices = subject.scenario.simulator.solver.is_stochastic, {}
    if effective is None and all(prior.is_fixed for prior in priors):
        found = sobol_indices(
            outcomes.at, priors, is_stochastic, generator(execution.seed, Purpose.PRIOR, 1)
        )
        indices = {"first_order": found.first_order, "total_order": found.total_order}
        parameters, values = found.parameters, found.outcomes
        paths, chance = found.paths, found.chance
        if found.half_width > HALF_WIDTH:
            progress.warn(
                "indices-imprecise",
                f"After {paths:,} paths of {subject.name}, some indices are known only to "
                f"±{found.half_width:.2f}. If a few paths hold most of the variance, take the "
                "outcome's log.",
            )
    else:
        if effective is None:
            progress.note(
                "dependent-priors",
                "Some priors depend on each other, so there are no Sobol indices.",
            )
        parameters = np.column_stack([outcomes.draws[name] for name in outcomes.used])
        values, paths = outcomes.at(parameters), len(parameters)
        chance = _share_of_chance(values, outcomes.at(parameters) if is_stochastic else values)
    indices["prcc"] = partial_rank_correlations(
        parameters, values, min(effective or np.inf, len(values))
    )
    incomplete = np.flatnonzero(~np.isfinite(values).all(axis=0))
    if names := [_element(outcomes.columns[index]) for index in incomplete]:
        progress.warn(
            "outcome-missing",
            f"In {subject.name}, some paths have no value of {listing(names, 4)}, so it has no indices.",
        )
    summaries = {
        name: summary_of(values[:, index]) | {"chance": chance[index]}
        for index, (name, labels) in enumerate(outcomes.columns)
        if not labels
    }
    return Drivers(subject.name, _table(outcomes, indices), {"paths": paths, "outcomes": summaries})


def _element(column: Column) -> str:
    return element_name(column[0], dict(column[1]).values())


def _share_of_chance(values: Floats, repeated: Floats) -> Floats:
    """Half the mean squared difference between two paths of each draw, over the variance."""
    with np.errstate(all="ignore"):
        return np.asarray(np.mean((repeated - values) ** 2, axis=0) / 2 / values.var(axis=0))


def _table(outcomes: _Outcomes, indices: dict[str, Estimates]) -> pd.DataFrame:
    """A row for each column and parameter. One that no outcome can depend on has indices of 0."""
    is_used = np.isin(list(outcomes.estimated), outcomes.used)
    rows = [(column, parameter) for column in outcomes.columns for parameter in outcomes.estimated]
    table = pd.DataFrame(
        {
            "scenario": outcomes.name,
            "outcome": [name for (name, _), _ in rows],
            "parameter": [parameter for _, parameter in rows],
        }
    )
    table[[*_INDICES, *(f"{index}_{end}" for index in _INDICES for end in ("q05", "q95"))]] = np.nan
    for index, estimates in indices.items():
        for suffix, part in zip(("", "_q05", "_q95"), estimates, strict=True):
            values = np.zeros((len(outcomes.columns), len(is_used)))
            values[:, is_used] = part
            table[index + suffix] = values.ravel()
    for dimension in outcomes.scenarios[0].model.strata.dimensions:
        table[dimension.name] = [dict(labels).get(dimension.name, "") for (_, labels), _ in rows]
    return table
