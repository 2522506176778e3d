"""Paths and replicated data from posterior draws."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.likelihoods.observations import uses_counts
from epi_cli.model.structure import total_name
from epi_cli.solvers.ensemble import Ensemble, over_intervals
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import Summarised, summarise_paths


def simulate_posterior(
    job: Job, plan: FitPlan, draws: Floats, end: float
) -> tuple[Summarised, dict[str, Floats]]:
    """One path per draw up to `end`, summarised; and each fitted series again, by draw and row."""
    model, dataset, laws = plan.model, plan.binding.dataset, plan.binding.laws
    outputs = model.timeline.output_times()
    outputs = np.union1d(outputs[outputs < end], [end])
    has_counts = any(
        uses_counts(model, law) if law else name in model.transition_names
        for name, law in laws.items()
    )
    starts = np.maximum(dataset.interval_starts(), 0) if has_counts else dataset.times
    times = np.unique(np.concatenate([outputs, starts, dataset.times]))
    rows = np.searchsorted(times, dataset.times)
    replicated = {name: np.empty((len(draws), len(rows))) for name in laws}

    def replicate(block: range, paths: Floats) -> None:
        own = slice(block.start, block.stop)
        at_rows = over_intervals(len(model.compartments), paths, times, starts, dataset.times)
        variables = model.variables(draws[own], dataset.times, at_rows)
        for column, name in enumerate(model.transition_names, len(model.compartments)):
            variables[total_name(name)] = np.cumsum(paths[..., column], axis=1)[:, rows]
        rng = generator(job.seed, Purpose.NOISE, block.start)
        for name, law in laws.items():
            replicated[name][own] = (
                law.draw(variables, at_rows.shape[:2], rng) if law else variables[name]
            )

    job.progress.stage("Simulating from the posterior", len(draws))
    ensemble = Ensemble(plan.system, plan.binding.solver, times, job.seed)
    states = None if plan.binding.first_state is None else plan.binding.first_state[None]
    summarised = summarise_paths(
        job, ensemble, draws, len(draws), outputs, states=states, visit=replicate
    )
    return summarised, replicated
