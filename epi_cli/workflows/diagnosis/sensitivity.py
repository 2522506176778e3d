"""`epi sensitivity`: which parameters drive the outcomes, over the priors or over a fit's draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epi_cli.analysis.checks import before_simulation
from epi_cli.analysis.decisions.contrasts import check_comparison, reference_of
from epi_cli.analysis.decisions.drivers import Subject, find_drivers
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError
from epi_cli.forecasting.scenario_checks import refuse_other_estimates
from epi_cli.forecasting.scenarios import drawn_scenarios, draws_for
from epi_cli.inference.fit_data import save_data
from epi_cli.lazy import pd
from epi_cli.model.build import build_model
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.decisions.outcomes import with_some_outcomes
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.shapes import Window
from epi_cli.paths.scenarios import Scenario, plan_scenario, with_steps_for_rates
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.data import DataSpec
from epi_cli.store.results import SensitivityResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.learnt_priors import with_learnt_priors
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.counterfactuals import fitted_scenarios, verdict_on

PRIOR_DRAWS = 8192
"""For priors that depend on each other, which give only rank correlations."""


def run_sensitivity(job: Job) -> Run:
    job = replace(job, config=with_some_outcomes(job.config))
    data: DataSpec | list[DataSpec] | None = None
    if job.fit:
        fitted = fitted_scenarios(job)
        scenarios, findings, source = fitted.scenarios, fitted.findings, fitted.conditioned_on
        effective = job.fit.results["min_ess_bulk"] or np.inf
    else:
        job = with_learnt_priors(with_start_values(job), None)
        scenarios, findings, effective = _over_priors(job), list(job.findings), None
        source = "The parameters are drawn from their priors, and no data are used."
    with job.config.locating():
        check_comparison(
            job.config.spec.compare, {name: each.model for name, each in scenarios.items()}
        )
    with job.running("sensitivity") as writer:
        if job.fit:
            data = save_data(writer, fitted.plan.data, fitted.plan.model)
        job.write_config(writer, data=data)
        with writer.timing("simulation"):
            drivers = [
                find_drivers(each, job.execution, effective) for each in _subjects(job, scenarios)
            ]
        writer.write_table("sensitivity.csv", pd.concat(each.table for each in drivers))
        results = SensitivityResults(
            verdict=verdict_on(findings),
            findings=findings,
            fit=str(job.fit.folder) if job.fit else None,
            conditioned_on=source,
            sensitivity={each.name: each.results for each in drivers},
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _subjects(job: Job, scenarios: dict[str, Scenario]) -> list[Subject]:
    """With `compare`, each scenario's difference from the reference; then each itself."""
    subjects = [Subject(name, scenario) for name, scenario in scenarios.items()]
    if job.config.spec.compare is None:
        return subjects
    against = reference_of(scenarios, job.config.spec.compare)
    differences = [
        Subject(f"{name} less {against}", scenario, scenarios[against])
        for name, scenario in scenarios.items()
        if name != against
    ]
    return differences + subjects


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
        if scenarios:
            base = scenarios[BASE_SCENARIO]
            draws = draws_for(model, base.model, base.draws, job.seed)
        else:
            draws = draw_from_priors(
                model.estimated, PRIOR_DRAWS, generator(job.seed, Purpose.PRIOR)
            )
        scenarios[name] = replace(plan_scenario(config, job.seed, job.progress, model), draws=draws)
    wanted = {name: scenarios[name] for name in spec.scenarios or scenarios}
    return with_steps_for_rates(wanted, job.progress)
