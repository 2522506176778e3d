"""`epi optimize`: the best path of a parameter, under a cost and limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epi_cli.analysis import controls
from epi_cli.analysis.optimal_control import ControlProblem, best_plan
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.findings import Finding, Severity
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO, scenario_configs
from epi_cli.model.structure import Model
from epi_cli.paths.scenarios import Scenario, with_steps_for_rates
from epi_cli.spec.config import Config
from epi_cli.spec.tree import Number, Piecewise, apply
from epi_cli.store.results import PlanResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.trajectories import write_trajectories
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.scenarios import checked_scenario, run_scenario

DEFAULT_DT = 0.5
OPTIMAL, DO_NOTHING = "optimal", "do_nothing"


def run_optimization(job: Job) -> Run:
    config = job.config
    with config.locating():
        model = controls.control_model(config)
        if restarting := [name for name, phase in config.spec.phases.items() if phase.restart]:
            raise InputError(
                "a plan changes the epidemic, so it cannot restart from the data of another.",
                "Remove this, and begin the plan with `time.start` and `initial`.",
                key=("phases", restarting[0], "restart"),
            )
        if taken := {OPTIMAL, DO_NOTHING} & config.spec.scenarios.keys():
            raise InputError(
                "the results need this name.", "Rename it.", key=("scenarios", min(taken))
            )
    baseline, limits = checked_scenario(config, job), controls.limit_names(model)

    def worst_excess(following: Config) -> Floats:
        return controls.worst_excess(following, job.seed, job.jobs)

    with job.running("optimize") as writer:
        job.write_config(writer, data=None)
        job.progress.stage("Optimising")
        with writer.timing("optimising"):
            problem = ControlProblem(
                model, config.spec.solver.dt or DEFAULT_DT * model.timeline.unit_days
            )
            plan = best_plan(
                problem,
                limits,
                lambda knots: worst_excess(controls.planned_config(config, model, knots)),
            )
        writer.write_table("plan.csv", _plan_table(model, problem.knots(plan.shares)))
        planned = controls.planned_config(config, model, problem.knots(plan.shares))
        with_base = planned.spec.scenarios and {BASE_SCENARIO: {}} | planned.spec.scenarios
        replace(job, config=planned).write_config(
            writer, "plan.yaml", data=None, scenarios=with_base
        )

        what_ifs = scenario_configs(planned)
        scenarios = {
            OPTIMAL: checked_scenario(planned, job),
            DO_NOTHING: _with_controls_reported(baseline),
        }
        scenarios |= {
            name: _with_controls_reported(checked_scenario(each, job))
            for name, each in what_ifs.items()
        }
        scenarios = with_steps_for_rates(scenarios, job.progress)
        job.progress.stage(
            "Simulating", sum(scenario.replicates for scenario in scenarios.values())
        )
        write_trajectories(
            writer, {name: run_scenario(each, job) for name, each in scenarios.items()}
        )

        room = {
            name: dict(zip(limits, -worst_excess(each), strict=True))
            for name, each in what_ifs.items()
        }
        results = PlanResults(
            verdict=_verdict(baseline, plan.has_converged),
            findings=_findings(plan.has_converged, room),
            cost=plan.cost,
            room_to_spare=dict(zip(limits, -plan.worst, strict=True)),
            room_by_scenario=room or None,
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _verdict(baseline: Scenario, has_converged: bool) -> str:
    solver = baseline.simulator.solver
    if solver.is_stochastic:
        return f"The plan keeps to each limit in {controls.SAFE_SHARE:.0%} of the paths of {solver.name}."
    return "The plan keeps to the limits" + (
        ", and no small change makes it cheaper." if has_converged else "."
    )


def _findings(has_converged: bool, room: dict[str, dict[str, float]]) -> list[Finding]:
    findings = [
        Finding(
            "limit-overstepped",
            f"Under the scenario {name}, the plan oversteps `{limit}` by {-spare:.4g}.",
        )
        for name, by_limit in room.items()
        for limit, spare in by_limit.items()
        if spare < 0
    ]
    if not has_converged:
        text = "The search stopped early. Try fewer knots."
        findings.append(Finding("still-rising", text, severity=Severity.FAILURE))
    return findings


def _plan_table(model: Model, values: Floats) -> pd.DataFrame:
    """`plan.csv`: a row for each knot of each control."""
    parameters = [parameter.parameter for parameter in model.estimated]
    days = np.concatenate(
        [np.resize(model.knots[name], parameters.count(name)) for name in dict.fromkeys(parameters)]
    )
    return pd.DataFrame(
        {
            "parameter": [name.removesuffix(controls.PLANNED) for name in parameters],
            "time": model.timeline.clock(days),
            "date": model.timeline.dates(days),
            "value": values,
            **model.strata.columns(model.estimated_names),
        }
    )


def _with_controls_reported(scenario: Scenario) -> Scenario:
    """The scenario with the controls reported over time, even where they are constant."""
    model = scenario.model
    names = [
        name
        for copies in controls.controlled_names(scenario.config.spec).values()
        for name in copies
    ]
    constant = {
        element: apply("+", model.parameters[element], Piecewise((), (Number(0.0),)))
        for name in names
        for element in model.strata.names(name)
        if element in model.parameters
    }
    return scenario.with_model(replace(model, parameters={**model.parameters, **constant}))
