"""`epi simulate RUN`: what would have happened under each scenario, for each of a fit's draws."""

from dataclasses import dataclass, replace

import numpy as np

from epi_cli.analysis.decisions.contrasts import check_comparison
from epi_cli.analysis.diagnostics.endemic import refuse_other_starts
from epi_cli.analysis.diagnostics.inputs import uncovered_inputs
from epi_cli.analysis.outbreaks import outbreak_results
from epi_cli.analysis.theory.facts import Theory
from epi_cli.analysis.variants.advantages import (
    COMPARTMENTS_LINEARISED,
    FEWEST_LINEARISED,
    MOST_LINEARISED,
)
from epi_cli.analysis.variants.estimates import interval_of
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError
from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.forecasting.scenario_checks import differ, refuse_other_estimates
from epi_cli.forecasting.scenarios import (
    drawn_scenarios,
    draws_for,
    in_mixed_order,
    scenario_model,
)
from epi_cli.forecasting.sizes import MAX_PATHS, MIN_PATHS
from epi_cli.inference.fit_data import save_data, with_warnings_of
from epi_cli.inference.plan import FitPlan, plan_fit_to, read_data
from epi_cli.inference.point_uncertainty import with_uncertainty
from epi_cli.model.changes import BASE_SCENARIO, refuse_dropped_introductions
from epi_cli.model.decisions.outcomes import with_some_outcomes
from epi_cli.model.events import with_restarts
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.measures import refuse_late_spans
from epi_cli.paths.paths import states_for
from epi_cli.paths.scenarios import Scenario, with_steps_for_rates
from epi_cli.progress import Progress
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.runge_kutta import RK4
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.timeline import Timeline
from epi_cli.store.results import CounterfactualResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.trajectories import write_trajectories
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import require_fit, saved_draws
from epi_cli.workflows.simulation.scenarios import run_scenario, save_decisions

DAYS_BEFORE_START = 365
LATER_KEYS = ("time.end",)
"""What may be set for a fit's folder, besides the sections that come after a fit."""


@dataclass(frozen=True, kw_only=True)
class FittedScenarios:
    plan: FitPlan
    scenarios: dict[str, Scenario]
    findings: list[Finding]
    """What is wrong with the fit, or with the draws that were made around its point."""
    conditioned_on: str


def verdict_on(findings: list[Finding]) -> str:
    has_failed = with_severity(findings, Severity.FAILURE)
    return "The fit did not converge: do not trust what follows from it." if has_failed else ""


def run_counterfactuals(job: Job) -> Run:
    job = replace(job, config=with_some_outcomes(job.config))
    fitted = fitted_scenarios(job)
    scenarios, plan = fitted.scenarios, fitted.plan
    with job.config.locating():
        check_comparison(
            job.config.spec.compare, {name: each.model for name, each in scenarios.items()}
        )
    with job.running("simulate") as writer:
        job.write_config(writer, data=save_data(writer, plan.data, plan.model))
        job.progress.stage("Simulating", sum(each.replicates for each in scenarios.values()))
        with writer.timing("simulation"):
            summaries = {name: run_scenario(each, job) for name, each in scenarios.items()}
        write_trajectories(writer, summaries)
        results = CounterfactualResults(
            verdict=verdict_on(fitted.findings),
            findings=fitted.findings,
            fit=str(job.fit and job.fit.folder),
            conditioned_on=fitted.conditioned_on,
            scenarios={
                name: outbreak_results(scenarios[name], each) for name, each in summaries.items()
            },
            decisions=save_decisions(job, writer, summaries),
            R0=_stratified_r0(scenarios[BASE_SCENARIO]),
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _stratified_r0(fit: Scenario) -> dict[str, float] | None:
    """R0 from the next-generation matrix, for as many draws as have so many compartments in all."""
    count = min(MOST_LINEARISED, COMPARTMENTS_LINEARISED // len(fit.model.compartments))
    if not fit.model.strata or fit.draws is None or count < FEWEST_LINEARISED:
        return None
    theory = Theory.of(fit, Progress())
    if theory is None or theory.roles.warnings:
        return None
    found = interval_of(theory.basic_reproduction_numbers(fit.draws[:count]))
    return found if np.isfinite(list(found.values())).all() else None


def _warn_of_stale_days(name: str, model: Model, base: Model, progress: Progress) -> None:
    """A day long before the start is most likely left over from another config."""
    if days := [day for day in model.named_days - base.named_days if day < -DAYS_BEFORE_START]:
        progress.warn(
            "stale-date",
            f"The scenario {name} names {model.timeline.moment(max(days))}, over a year before "
            "`time.start`, so that change holds throughout. Check the date.",
        )


def fitted_scenarios(job: Job) -> FittedScenarios:
    """The fit as it stands and each scenario, from `time.start`, all with the same draws and streams."""
    assert job.fit is not None
    fit, config, progress = require_fit(job.fit), job.config, job.progress
    with config.locating():
        end = Timeline.of(config.spec.time).duration
    if config.spec.time.end != fit.spec.time.end:  # The fit's knots follow from its own span.
        config = config.with_values({"time.end": str(fit.spec.time.end)})
    configs = drawn_scenarios(config, from_start=True)
    plan = plan_fit_to(
        config, with_warnings_of(fit, read_data(config, job.execution), progress), progress
    )
    models = _models(plan, configs, end)
    progress.report(*with_severity(fit.findings, Severity.WARNING))
    draws, of_draws = with_uncertainty(
        plan, np.concatenate(saved_draws(fit, plan.model)), job.execution
    )
    draws = draws_for(models[BASE_SCENARIO], plan.model, _for_each_path(plan, draws), job.seed)
    scenarios = {
        name: _scenario(
            job,
            plan,
            configs[name],
            model,
            draws_for(model, models[BASE_SCENARIO], draws, job.seed),
        )
        for name, model in models.items()
    }
    for name, model in models.items():
        _warn_of_stale_days(name, model, models[BASE_SCENARIO], progress)
        if config.spec.scenarios.get(name) and not differ(
            models[BASE_SCENARIO], model, draws, 0, model.timeline.duration
        ):
            progress.warn("no-effect", f"The scenario {name} is the same as the fit.")
    refuse_other_starts(scenarios)
    return FittedScenarios(
        plan=plan,
        scenarios=with_steps_for_rates(scenarios, progress),
        findings=with_severity(fit.findings, Severity.FAILURE, Severity.MAJOR) + of_draws,
        conditioned_on=_conditioned_on(plan, len(draws)),
    )


def _models(plan: FitPlan, configs: dict[str, Config], end: float) -> dict[str, Model]:
    """Each scenario's model, up to day `end`. It sees every row of the inputs, even past `fit.until`."""
    models: dict[str, Model] = {}
    knowing = replace(plan, window=replace(plan.window, known_on=np.inf))
    for name, config in configs.items():
        with config.locating():
            model = scenario_model(knowing, config, 0, end if end > plan.window.last else None)
            model = replace(model, timeline=replace(model.timeline, duration=end))
            refuse_late_spans(model, end)
            models[name] = with_restarts(model, plan.binding.dataset)
        with plan.config.locating(), at_key("scenarios", name):
            refuse_other_estimates(models[BASE_SCENARIO], model)
            refuse_dropped_introductions(plan.config.spec, config.spec)
            _refuse_states_from_data(plan, config, model)
    return models


def _refuse_states_from_data(plan: FitPlan, config: Config, model: Model) -> None:
    """Refuse a scenario whose difference from the fit would be undone by a state that the data give."""
    if config is plan.config:
        return
    if restarting := [name for name, phase in config.spec.phases.items() if phase.restart]:
        raise InputError(
            f"the phase {restarting[0]} restarts from the data, which would undo this scenario's effect.",
            "Fit without `restart`.",
        )
    is_same_start = (config.spec.initial, model.compartments) == (
        plan.config.spec.initial,
        plan.model.compartments,
    )
    if plan.binding.first_state is not None and not is_same_start:
        raise InputError(
            "the fit takes its first state from the data, so a scenario cannot change that.",
            "Leave `initial` and the compartments as they are. To move people, add an introduction.",
        )


def _for_each_path(plan: FitPlan, draws: Floats) -> Floats:
    """A draw for each path. With chance in the model, even a single point needs many paths."""
    least = MIN_PATHS if SOLVERS[str(plan.binding.solver.method)].is_stochastic else 1
    return in_mixed_order(
        draws, plan.config.spec.simulate.replicates or min(max(len(draws), least), MAX_PATHS)
    )


def _scenario(job: Job, plan: FitPlan, config: Config, model: Model, draws: Floats) -> Scenario:
    """A model under the fit's solver. `rk4` only stands for the ODE, so its step may yet be shortened."""
    first_state = plan.binding.first_state
    with config.locating():
        job.progress.report(
            *read_inputs(config).findings, *uncovered_inputs(model, model.timeline.duration)
        )
        simulator = plan.simulator(model.timeline.output_times(), job.seed, model=model)
        simulator.solver.check(model, job.progress)
    return Scenario(
        config=config,
        simulator=simulator,
        replicates=len(draws),
        is_step_free=simulator.solver is RK4,
        draws=draws,
        first_state=None
        if first_state is None
        else states_for(model, plan.model, first_state[None]),
    )


def _conditioned_on(plan: FitPlan, count: int) -> str:
    start = plan.model.timeline.label(0)
    if not SOLVERS[str(plan.binding.solver.method)].is_stochastic:
        return (
            f"Each of {count:,} draws of the fit is run from {start} under every scenario. The intervals "
            "allow for the fitted parameters' uncertainty, and take the model to be right."
        )
    return (
        f"The {count:,} paths are conditioned on the data only through the fitted parameters. Their "
        "chance "
        f"events are drawn afresh from {start}, from the same streams in every scenario. So they "
        "stand for outbreaks like this one, and not for its own hidden path."
    )
