"""Carrying out a planned fit in a run folder, whether new or resumed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.compiler.ahead import compiling_ahead
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.fit_data import save_data
from epi_cli.inference.maximum_likelihood.profile import with_profile
from epi_cli.inference.methods import EVALUATE
from epi_cli.inference.plan import FitPlan
from epi_cli.samplers.registry import SAMPLERS
from epi_cli.store.checkpoint import SEARCHES_FILE
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fitting.results import write_fit
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import saved_draws


def fit_into_folder(job: Job, plan: FitPlan) -> Run:
    """Carry out a planned fit in a new run folder."""
    with job.running("fit") as writer, compiling_ahead(_needed_later(plan), job.execution.jobs):
        chosen: dict[str, Any] = {"likelihood": plan.likelihood.name}
        if plan.window.last < plan.data.dataset.last:
            chosen["until"] = plan.model.timeline.as_number(plan.window.last)
        data = plan.data
        if plan.origin is not None and any(
            series.reports for series in data.dataset.observations.values()
        ):
            data = replace(data, dataset=data.dataset.as_known_on(plan.origin))
        sections = {
            "data": save_data(writer, data, plan.model),
            "fit": job.config.spec.fit.model_copy(update=chosen),
        }
        finish_fit(job, plan, writer, sections)
    return Run(writer.folder)


def _needed_later(plan: FitPlan) -> list[Callable[..., Any]]:
    """What the fit will need compiled once it has its posterior, in that order."""
    functions = [SAMPLERS[plan.method].kernel] if plan.method in SAMPLERS else []
    if plan.binding.path_times is None and not plan.binding.replicate:
        functions += plan.simulator(np.array([0.0, plan.window.last])).compiled
    return functions


def finish_fit(job: Job, plan: FitPlan, writer: RunWriter, sections: dict[str, Any]) -> None:
    """Estimate, and write the results. `sections` replace the config's own in the saved copy."""

    def save_config(current: FitPlan) -> None:
        fit = sections.get("fit", job.config.spec.fit).model_copy(update={"method": current.method})
        saved: dict[str, Any] = sections | {"solver": current.binding.solver, "fit": fit}
        job.write_config(writer, **saved)

    writer.save_manifest(is_step_free=plan.is_step_free, is_method_free=plan.is_method_free)
    save_config(plan)
    posterior, estimate, plan = estimate_posterior(plan, job.execution, writer, save_config)
    if (resumed := Run(writer.folder)).has("chains.nc"):
        _keep_stored_draws(estimate, saved_draws(resumed, plan.model))
    if plan.settings.profile and plan.method != EVALUATE:
        with writer.timing("profile"), job.executor.remembering(writer.checksums()) as executor:
            estimate = with_profile(plan, estimate, job.portable().config, executor, job.execution)
    with writer.timing("results"):
        write_fit(writer, plan, posterior, estimate, job.execution, job.findings)
    (writer.folder / SEARCHES_FILE).unlink(missing_ok=True)


def _keep_stored_draws(estimate: Estimate, stored: Floats) -> None:
    """Put back the draws that a fit had before it was extended, by chain, draw and parameter.

    The checkpoint holds them on the unconstrained scale, and processors differ in the last bit of
    the `exp` that maps them back.
    """
    count = min(stored.shape[1], estimate.values.shape[1])
    recomputed = estimate.values[:, :count]
    if np.allclose(recomputed, stored[:, :count], rtol=1e-9):
        recomputed[:] = stored[:, :count]
