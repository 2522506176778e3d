"""`epi sensitivity`: which parameters drive the outcomes, over the priors or over a fit's draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epi_cli.analysis.checks import before_simulation
from epi_cli.analysis.decisions.contrasts import by_labels, summary_of
from epi_cli.analysis.decisions.sensitivity import (
    HALF_WIDTH,
    Estimates,
    partial_rank_correlations,
    sobol_indices,
)
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.findings import Severity, with_severity
from epi_cli.forecasting.scenarios import drawn_scenarios, refuse_other_estimates
from epi_cli.inference.fit_data import save_data
from epi_cli.lazy import pd
from epi_cli.model.build import build_model
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.decisions.outcomes import with_some_outcomes
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.measures import Measures, joined_measures, measures_of
from epi_cli.paths.outcomes.times import times_for_outcomes
from epi_cli.paths.scenarios import Scenario, plan_scenario, with_steps_for_rates
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import element_name
from epi_cli.store.results import SensitivityResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.learnt_priors import with_learnt_priors
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.counterfactuals import LATER_KEYS, fitted_scenarios

PRIOR_DRAWS = 8192
"""For priors that depend on each other, which give only rank correlations."""
MAX_OUTCOMES = 200
"""With more in all strata, only the totals are looked at."""
SHARE_OF_SD = 0.02
"""How far an outcome may be off. That adds under a thousandth to its variance."""
TOLERANCE = 1e-6
"""For an adaptive solver, unless the config gives one."""
_INDICES = ("first_order", "total_order", "prcc")


def sensitivity(
    source: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
) -> Run:
    """Find what drives a config's or a fit's outcomes. The arguments are those of `epi sensitivity`."""
    job = Job.load(
        source,
        overrides,
        seed=seed,
        jobs=jobs,
        out=out,
        plots=plots,
        takes_runs=True,
        later_keys=LATER_KEYS,
    )
    return run_sensitivity(job)


def run_sensitivity(job: Job) -> Run:
    job = replace(job, config=with_some_outcomes(job.config))
    job = job if job.fit else with_learnt_priors(with_start_values(job), None)
    fitted = fitted_scenarios(job) if job.fit else None
    scenarios = fitted.scenarios if fitted else _over_priors(job)
    findings = fitted.findings if fitted else list(job.findings)
    effective = job.fit.results["min_ess_bulk"] if job.fit else None
    with job.running("sensitivity") as writer:
        job.write_config(
            writer, data=fitted and save_data(writer, fitted.plan.data, fitted.plan.model)
        )
        with writer.timing("simulation"):
            analyses = {
                name: _Analyst(name, scenario, job.execution).analyse(job.fit is None, effective)
                for name, scenario in scenarios.items()
            }
        writer.write_table("sensitivity.csv", pd.concat(each.table for each in analyses.values()))
        has_failed = with_severity(findings, Severity.FAILURE)
        results = SensitivityResults(
            verdict="A fit did not converge: do not trust what follows from it."
            if has_failed
            else "",
            findings=findings,
            fit=str(job.fit.folder) if job.fit else None,
            conditioned_on=fitted.conditioned_on
            if fitted
            else "The parameters are drawn from their priors, and no data are used.",
            sensitivity={name: each.results for name, each in analyses.items()},
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _over_priors(job: Job) -> dict[str, Scenario]:
    """The config's scenarios, under its solver, with draws from the priors."""
    spec, scenarios = job.config.spec, dict[str, Scenario]()
    if restarting := [name for name, phase in spec.phases.items() if phase.restart]:
        with job.config.locating(), at_key("phases", restarting[0], "restart"):
            raise InputError(
                "this takes a state from the data.", "Remove it, or give a fit's folder."
            )
    for name, config in drawn_scenarios(job.config, from_start=True).items():
        with config.locating():
            window = Window(fitted_changes=len(spec.changes))
            model = build_model(
                config.spec, read_inputs(config, job.progress), estimate=True, window=window
            )
            if not model.estimated:
                raise InputError(
                    "no parameter varies.",
                    "Give each uncertain one a prior, as in `priors: {beta: uniform(0.3, 0.6)}`.",
                    key=("priors",),
                )
            job.progress.report(*before_simulation(model))
        with job.config.locating(), at_key("scenarios", name):
            refuse_other_estimates(scenarios[BASE_SCENARIO].model if scenarios else model, model)
        draws = draw_from_priors(model.estimated, PRIOR_DRAWS, generator(job.seed, Purpose.PRIOR))
        scenarios[name] = replace(plan_scenario(config, job.seed, job.progress, model), draws=draws)
    wanted = {name: scenarios[name] for name in spec.scenarios or scenarios}
    return with_steps_for_rates(wanted, job.progress)


class _Analysis(NamedTuple):
    table: pd.DataFrame
    results: dict[str, Any]


class _Analyst:
    """Runs one scenario's paths for the parameters that its outcomes can depend on."""

    def __init__(self, name: str, scenario: Scenario, execution: Execution) -> None:
        self.name, self.scenario, self.execution = name, scenario, execution
        model, simulator = scenario.model, scenario.simulator
        self.is_used = np.isin(model.estimated_names, model.names_behind_outcomes)
        if not self.is_used.any():
            raise InputError(
                f"in {name}, no outcome depends on a parameter that has a prior.",
                "Give the model's uncertain parameters priors.",
                key=("priors",),
            )
        settings = simulator.settings.model_copy(
            update={"tolerance": simulator.settings.tolerance or TOLERANCE}
        )
        ends = replace(simulator, settings=settings, times=simulator.times[[0, -1]])
        with scenario.config.locating():
            self.simulator = replace(
                ends,
                times=times_for_outcomes(ends, scenario.draws, scenario.first_state, SHARE_OF_SD),
            )
        self.streams = generator(execution.seed, Purpose.PATHS)
        self.labels: list[tuple[str, dict[str, str]]] = []
        """Each column's outcome and stratum."""

    def outcomes_of(self, parameters: Floats) -> Floats:
        """(paths, columns) for the used parameters' values, with random streams that are new."""
        progress, is_smooth = self.execution.progress, not self.simulator.solver.is_stochastic
        draws = np.tile(self.scenario.draws[0], (len(parameters), 1))
        draws[:, self.is_used] = parameters
        simulator = replace(self.simulator, seed=int(self.streams.integers(2**63)))
        blocks: list[Measures] = []
        progress.stage(f"Simulating {len(draws):,} paths of {self.name}", len(draws))
        with self.scenario.config.locating():
            for block in simulator.map(
                lambda paths: replace(measures_of(paths, is_smooth), flips={}),
                draws,
                states=self.scenario.first_state,
                jobs=self.execution.jobs,
            ):
                blocks.append(block)
                progress.advance(len(block.draws))
        columns = list(by_labels(joined_measures(blocks)))
        if len(columns) > MAX_OUTCOMES and not all(labels for _, labels, _ in columns):
            columns = [column for column in columns if not column[1]]
            progress.note(
                "output-limit", "With so many strata, only the outcomes' totals are analysed."
            )
        self.labels = [(name, labels) for name, labels, _ in columns]
        return np.column_stack([values for _, _, values in columns])

    def analyse(self, is_over_priors: bool, effective: float | None) -> _Analysis:
        """`effective` is the number of independent draws that a fit's are worth, if that is known."""
        model, progress = self.scenario.model, self.execution.progress
        priors = [
            each.prior
            for each, is_used in zip(model.estimated, self.is_used, strict=True)
            if is_used
        ]
        indices: dict[str, Estimates] = {}
        if is_over_priors and all(prior.is_fixed for prior in priors):
            rng = generator(self.execution.seed, Purpose.PRIOR, 1)
            found = sobol_indices(
                self.outcomes_of, priors, self.simulator.solver.is_stochastic, rng
            )
            parameters, outcomes, paths, chance = (
                found.parameters,
                found.outcomes,
                found.paths,
                found.chance,
            )
            indices = {"first_order": found.first_order, "total_order": found.total_order}
            if found.half_width > HALF_WIDTH:
                progress.warn(
                    "indices-imprecise",
                    f"After {paths:,} paths of {self.name}, some indices are known only to "
                    f"±{found.half_width:.2f}. If a few paths hold most of the variance, take the "
                    f"outcome's log.",
                )
        else:
            if is_over_priors:
                progress.note(
                    "dependent-priors",
                    "Some priors depend on each other, so there are no Sobol indices.",
                )
            parameters = self.scenario.draws[:, self.is_used]
            outcomes, paths = self.outcomes_of(parameters), len(parameters)
            chance = self._share_of_chance(parameters, outcomes)
        worth = min(effective or np.inf, len(parameters))
        indices["prcc"] = partial_rank_correlations(parameters, outcomes, worth)
        self._note_missing(outcomes)
        summaries = {
            name: summary_of(outcomes[:, column]) | {"chance": chance[column]}
            for column, (name, labels) in enumerate(self.labels)
            if not labels
        }
        return _Analysis(self._table(model, indices), {"paths": paths, "outcomes": summaries})

    def _share_of_chance(self, parameters: Floats, outcomes: Floats) -> Floats:
        """Half the mean squared difference between two paths of each draw, over the variance."""
        if not self.simulator.solver.is_stochastic:
            return np.zeros(outcomes.shape[1])
        with np.errstate(all="ignore"):
            return np.asarray(
                np.mean((self.outcomes_of(parameters) - outcomes) ** 2, axis=0)
                / 2
                / outcomes.var(axis=0)
            )

    def _note_missing(self, outcomes: Floats) -> None:
        columns = np.flatnonzero(~np.isfinite(outcomes).all(axis=0))
        if names := [
            element_name(self.labels[at][0], self.labels[at][1].values()) for at in columns
        ]:
            self.execution.progress.warn(
                "outcome-missing",
                f"In {self.name}, some paths have no value of {listing(names, 4)}, so it has no indices.",
            )

    def _table(self, model: Model, indices: dict[str, Estimates]) -> pd.DataFrame:
        """The rows of `sensitivity.csv`. A parameter that no outcome can depend on has indices of 0."""
        count, columns = len(model.estimated), {}
        for index in _INDICES:
            for suffix, part in zip(
                ("", "_q05", "_q95"), indices.get(index, [None] * 3), strict=True
            ):
                values = np.full((len(self.labels), count), np.nan if part is None else 0.0)
                values[:, self.is_used] = np.nan if part is None else part
                columns[index + suffix] = values.ravel()
        return pd.DataFrame(
            {
                "scenario": self.name,
                "outcome": np.repeat([name for name, _ in self.labels], count),
                "parameter": model.estimated_names * len(self.labels),
                **{
                    name: columns[name]
                    for name in sorted(columns, key=lambda name: name not in _INDICES)
                },
                **{
                    dimension.name: np.repeat(
                        [labels.get(dimension.name, "") for _, labels in self.labels], count
                    )
                    for dimension in model.strata.dimensions
                },
            }
        )
