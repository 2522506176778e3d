"""`epi check`: validate a config, and explain it to someone who did not write it."""

from dataclasses import dataclass, replace
from typing import Any

from epi_cli.analysis.controls import control_model
from epi_cli.analysis.diagnostics.endemic import endemic_findings
from epi_cli.analysis.theory.bifurcation import plan_bifurcation
from epi_cli.analysis.theory.facts import Theory
from epi_cli.analysis.theory.phase_plane import check_phase_plane
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.periods.wording import describe_periods
from epi_cli.errors import NoRowsError
from epi_cli.forecasting.forecast import chosen_series
from epi_cli.hubs.planning import plan_hub
from epi_cli.inference.fit_data import load_data, needs_of
from epi_cli.inference.methods import EVALUATE
from epi_cli.inference.plan import model_to_fit, plan_fit
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.shapes import Window
from epi_cli.model.strata.wording import describe_dimensions, describe_inputs, describe_start
from epi_cli.report.answers.simulation import theory_lines
from epi_cli.spec.schema.root import Spec
from epi_cli.workflows.batch.sweep import refuse_too_many_tasks
from epi_cli.workflows.checking import data_words, model_words, setting_words
from epi_cli.workflows.fitting.earlier.learnt_priors import plan_earlier_fit
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.scenarios import plan_scenarios


@dataclass(frozen=True)
class Description:
    sections: dict[str, list[str]]
    theories: dict[str, dict[str, Any]]
    """What each scenario's model implies, where every parameter has a value."""
    commands: list[str]
    """The commands that the config is ready for."""
    unit: str

    def text(self, name: str) -> str:
        """The whole description of the config that has this name."""
        theories = {
            f"Theory ({scenario})": theory_lines(facts, self.unit)
            for scenario, facts in self.theories.items()
        }
        parts = [
            "\n  ".join([title, *lines]) for title, lines in (self.sections | theories).items()
        ]
        ready = f"{name} is ready for {', '.join(f'epi {command}' for command in self.commands)}."
        return "\n\n".join([*parts, ready])


def check(job: Job) -> Description:
    """Everything that `fit` and `simulate` check before they start work."""
    job = with_start_values(job)
    spec = job.config.spec
    commands, plans, data, theories, simulated = [], [], None, {}, None
    with job.config.locating():
        if spec.sweep:
            refuse_too_many_tasks(spec.sweep)
        likelihood = LIKELIHOODS.get(spec.fit.likelihood or "", TRAJECTORY)
        model = model_to_fit(job.config, likelihood, Window())
        spec = model.spec
        if spec.optimize:
            control_model(job.config)
            commands.append("optimize")
    if spec.data and (model.estimated or spec.fit.method == EVALUATE):
        plan = plan_fit(job.config, job.execution)
        with_all_notes = replace(plan.data.dataset, notes=plan.binding.dataset.notes)
        data, periods = replace(plan.data, dataset=with_all_notes), plan.periods
        commands += ["fit", "predict"] if plan.binding.distributions else ["fit"]
        commands += ["compare-variants"] * (len(spec.variants) > 1 or bool(model.wholes))
        plans.append(
            f"fit: {len(model.estimated)} estimated parameters, {plan.likelihood.name} likelihood, "
            f"{plan.binding.solver.method} solver, {plan.method}"
        )
        plans += _earlier_fit_in_words(job)
        if plan.binding.distributions:
            plan_hub(plan, chosen_series(plan), job.progress)
    if not likelihood.custom_model and all(_has_value(spec, name) for name in spec.priors):
        scenarios = plan_scenarios(job)
        commands += ["simulate", *["compare-variants"] * (len(spec.variants) > 1 and data is None)]
        simulated = next(iter(scenarios.values())).model
        for name, scenario in scenarios.items():
            with scenario.config.locating():
                plan_bifurcation(scenario.config)
            check_phase_plane(scenario)
            with scenario.config.locating():
                job.progress.report(*endemic_findings(scenario.simulator.system, scenario.draws))
            if theory := Theory.of(scenario, job.progress):
                theories[name] = theory.facts(scenario.simulator.solver, job.progress)
        plans += [
            f"simulate {name}: {scenario.simulator.settings.method} solver, {scenario.replicates} path(s)"
            for name, scenario in scenarios.items()
        ]
    if model.estimated and spec.outcomes:
        commands.append("sensitivity")
    elif not commands:
        plan_fit(job.config, job.execution)  # Explains what is missing.
    if spec.sweep:
        commands.append("sweep")
    if spec.data and data is None:
        with job.config.locating():
            data = load_data(job.config, model, "rk45", job.execution)
        periods = describe_periods(data.dataset, needs_of(model).counted, model.timeline)
    written = job.config.spec
    sections = {
        "Model": model_words.overview(written, model),
        "Dimensions": describe_dimensions(model),
        "Inputs": describe_inputs(read_inputs(job.config, job.progress), model.timeline),
        "Equations": model_words.equations(spec, model),
        "At the start": model_words.start(written) + describe_start(simulated or model),
        "Parameters": model_words.parameters(spec, model),
        "Observed": data_words.observed(spec),
        "Data": [*data_words.rows(data.dataset, model), periods] if data else [],
        "Dated changes": data_words.dated_changes(spec, model, data.dataset if data else None),
        "Scenarios": setting_words.scenarios(written),
        "Outcomes": [f"{name} = {text}" for name, text in spec.outcomes.items()],
        "Settings": setting_words.settings(written),
        "Plan": plans,
    }
    return Description(
        {title: lines for title, lines in sections.items() if lines},
        theories,
        commands,
        spec.time.unit,
    )


def _has_value(spec: Spec, name: str) -> bool:
    written = spec.parameters.get(name)
    return isinstance(written, str) or (written is not None and written.values is not None)


def _earlier_fit_in_words(job: Job) -> list[str]:
    try:
        earlier = plan_earlier_fit(job)
    except NoRowsError:
        return ["no earlier fit, since there are no earlier rows"]
    if earlier is None:
        return []
    return [
        f"the earlier fit, made first: {len(earlier.model.estimated)} estimated parameters, "
        f"on rows up to {earlier.model.timeline.moment(earlier.window.last)}"
    ]
