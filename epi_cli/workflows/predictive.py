"""Paths and replicated data from posterior draws."""

from dataclasses import dataclass, field

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.likelihoods.observations import counted_from
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.parallel import map_in_order
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.streams import Purpose, generator, replicate_states
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import Summarised, summarise_paths, variables_at_rows
from epi_cli.workflows.phases import phase_measure

_DRAWS_PER_BLOCK = 500


@dataclass
class _Given(Ensemble):
    """Paths that need no simulating."""

    paths: Floats = field(kw_only=True)

    def run(self, block: range, draws: Floats, states: Floats | None = None) -> Floats:
        return self.paths[block.start : block.stop]


def paths_given_data(
    job: Job, plan: FitPlan, draws: Floats, posterior: Posterior | None = None
) -> tuple[Floats, Floats] | None:
    """Times, and a path through the data for each draw; None if the draws alone settle the path."""
    binding = plan.binding
    if binding.path_times is None:
        return binding.known_paths(draws) if binding.known_paths else None
    target = posterior or Posterior(plan.system, plan.likelihood, binding)
    positions = target.transform.unconstrain(draws)

    def work(first: int) -> Floats:
        state = replicate_states(job.seed, Purpose.HIDDEN_PATHS, first, 1)[0]
        own = positions[first : first + _DRAWS_PER_BLOCK]
        return target.hidden_paths(own, state, plan.likelihood.sweeps_per_path)

    firsts = range(0, len(draws), _DRAWS_PER_BLOCK)
    job.progress.stage("Drawing the hidden states", len(draws))
    blocks = []
    for block in map_in_order(work, firsts, job.jobs):
        blocks.append(block)
        job.progress.advance(len(block))
    return binding.path_times, np.concatenate(blocks)


def simulate_posterior(
    job: Job, plan: FitPlan, posterior: Posterior, draws: Floats
) -> tuple[Summarised, dict[str, Floats], Floats | None]:
    """One path per draw up to the last row, summarised; the series again; and what a filter adds."""
    model, binding = plan.model, plan.binding
    dataset, distributions = binding.dataset, binding.distributions
    outputs = model.timeline.output_times()
    outputs = np.union1d(outputs[outputs < plan.window.last], [plan.window.last])
    starts = counted_from(model, dataset) if any(distributions.values()) else dataset.times
    times = np.unique(np.concatenate([outputs, starts, dataset.times]))
    ensemble, extra = Ensemble(plan.system, binding.solver, times, job.seed), None
    if (binding.replicate or binding.path_times is not None) and (
        given := paths_given_data(job, plan, draws, posterior)
    ):
        times, paths, extra = given[0], *np.split(given[1], [plan.system.path_width], axis=2)
        outputs = np.intersect1d(outputs, times) if binding.path_times is not None else times
        ensemble = _Given(plan.system, binding.solver, times, job.seed, paths=paths)
    if binding.path_times is not None:
        # A path through the data is no replicate of a series that it equals.
        distributions = {
            name: distribution for name, distribution in distributions.items() if distribution
        }
    replicated = {name: np.empty((len(draws), len(dataset.times))) for name in distributions}

    def replicate(block: range, paths: Floats) -> None:
        own, rng = slice(block.start, block.stop), generator(job.seed, Purpose.NOISE, block.start)
        if binding.replicate:
            for name, values in binding.replicate(draws[own], rng).items():
                replicated[name][own] = values
            return
        variables = variables_at_rows(model, draws[own], paths, times, starts, dataset.times)
        for name, distribution in distributions.items():
            if distribution is None:
                replicated[name][own] = variables[name]
            elif len(draws) == 1:  # One noisy replicate would say less than the curve.
                replicated[name][own] = distribution.quantile(0.5, variables)
            else:
                shape = len(paths), len(dataset.times)
                replicated[name][own] = distribution.draw(variables, shape, rng)

    job.progress.stage("Simulating from the posterior", len(draws))
    states = None if binding.first_state is None else binding.first_state[None]
    return (
        summarise_paths(
            job,
            ensemble,
            draws,
            len(draws),
            outputs,
            states=states,
            visit=replicate,
            measure=phase_measure(model, outputs),
        ),
        replicated,
        extra,
    )
