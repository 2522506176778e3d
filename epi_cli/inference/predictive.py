"""Posterior predictive paths and replicated data."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.execution import Execution
from epi_cli.inference.epidemic_summary import course_measure
from epi_cli.inference.maximum_likelihood.filter_runs import paths_at
from epi_cli.inference.methods import EVALUATE, IF2
from epi_cli.inference.phases import labelled_totals, phase_measure, phase_totals
from epi_cli.inference.plan import FitPlan
from epi_cli.likelihoods.parts.counters import period_starts
from epi_cli.parallel import map_in_order
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator, replicate_states
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.workflows.shared.paths import PathSummary, summarise_paths, variables_at_rows

_DRAWS_PER_BLOCK = 500


@dataclass
class _Given(Ensemble):
    """An ensemble whose paths are known already, because the data or a filter gave them."""

    paths: Floats = field(kw_only=True)

    def run(self, block: range, draws: Floats, states: Floats | None = None) -> Floats:
        return self.paths[block.start : block.stop]

    def at(self, times: Floats) -> Ensemble:
        """A filter has stopped wherever its delays need."""
        return self


def paths_given_data(
    plan: FitPlan, draws: Floats, execution: Execution, posterior: Posterior | None = None
) -> tuple[Floats, Floats] | None:
    """Times, and a path through the data for each draw; None if the draws alone settle the path."""
    binding = plan.binding
    if binding.path_times is None:
        return binding.known_paths(draws) if binding.known_paths else None
    target = posterior or Posterior(plan.system, plan.likelihood, binding)
    if binding.filter and plan.method in (EVALUATE, IF2):
        values = plan.system.layout.values(draws[:1])[0]
        return binding.path_times, paths_at(plan, values, len(draws), execution)
    positions = target.transform.unconstrain(draws)

    def work(first: int) -> Floats:
        state = replicate_states(execution.seed, Purpose.HIDDEN_PATHS, first, 1)[0]
        own = positions[first : first + _DRAWS_PER_BLOCK]
        return target.hidden_paths(own, state, plan.likelihood.sweeps_per_path)

    firsts = range(0, len(draws), _DRAWS_PER_BLOCK)
    execution.progress.stage("Drawing the hidden states", len(draws))
    blocks = []
    for block in map_in_order(work, firsts, execution.jobs):
        blocks.append(block)
        execution.progress.advance(len(block))
    return binding.path_times, np.concatenate(blocks)


class PosteriorPaths(NamedTuple):
    paths_summary: PathSummary
    replicated: dict[str, Floats]
    """Each series again, by draw and row."""
    extra: Floats | None
    """A filter's further columns, by draw and time: see `Binding.path_times`."""
    phase_totals: dict[str, Floats]
    """Each transition's count in each phase, by draw."""


def path_times(plan: FitPlan) -> Floats:
    """The times at which a path must be known for the fitted series to be read off it."""
    model, dataset = plan.model, plan.binding.dataset
    starts = [
        period_starts(model, own, dataset.aligned[n])
        for n, own in plan.binding.distributions.items()
    ]
    return np.unique(np.concatenate([[0.0], dataset.times, *starts]))


def replicate_series(
    plan: FitPlan, draws: Floats, paths: Floats, times: Floats, rng: np.random.Generator | None
) -> dict[str, Floats]:
    """Each fitted series by path and row, over its own periods. Without `rng`, its median."""
    model, dataset = plan.model, plan.binding.dataset
    shape, replicated = (len(paths), len(dataset.times)), {}
    seen: dict[bytes, dict[str, Floats]] = {}  # Most series share their periods.
    for name, distribution in plan.binding.distributions.items():
        starts = period_starts(model, distribution, dataset.aligned[name])
        if starts.tobytes() not in seen:
            seen[starts.tobytes()] = variables_at_rows(
                model, draws, paths, times, starts, dataset.times
            )
        variables = seen[starts.tobytes()]
        if distribution is None:
            replicated[name] = variables[name]
        elif rng is None:
            replicated[name] = distribution.quantile(0.5, variables)
        else:
            replicated[name] = distribution.draw(variables, shape, rng)
    return replicated


def simulate_posterior(
    plan: FitPlan, posterior: Posterior, draws: Floats, execution: Execution
) -> PosteriorPaths:
    """A path up to the last row for each of `draws` (draws, unknowns), and replicated data."""
    model, binding, last = plan.model, plan.binding, plan.window.last
    outputs = model.timeline.output_times()
    outputs = np.union1d(outputs[outputs < last], [last])
    phases = {name: day for name, day in model.phases.items() if day <= last}
    times = np.unique([*outputs, *path_times(plan), *np.maximum(list(phases.values()), 0)])
    ensemble = Ensemble(system=plan.system, spec=binding.solver, times=times, seed=execution.seed)
    given = extra = None
    if binding.replicate or binding.path_times is not None:
        given = paths_given_data(plan, draws, execution, posterior)
    if given:
        times, columns = given
        paths, extra = np.split(columns, [plan.system.path_width], axis=2)
        outputs = np.intersect1d(outputs, times) if binding.path_times is not None else times
        ensemble = _Given(
            system=plan.system, spec=binding.solver, times=times, seed=execution.seed, paths=paths
        )
    # A path through the data is no replicate of a series that it equals.
    replicated = {
        name: np.empty((len(draws), len(binding.dataset.times)))
        for name, distribution in binding.distributions.items()
        if distribution or binding.path_times is None
    }
    totals = np.empty((len(draws), len(model.transitions), len(phases)))

    def visit(block: range, paths: Floats) -> None:
        own = slice(block.start, block.stop)
        rng = generator(execution.seed, Purpose.NOISE, block.start)
        totals[own] = phase_totals(model, times, paths[..., : plan.system.path_width])
        if not replicated:
            return
        if binding.replicate:
            found = binding.replicate(draws[own], rng)
        else:
            # For a point estimate, one noisy replicate would say less than the curve.
            found = replicate_series(
                plan, draws[own], paths, times, rng if len(draws) > 1 else None
            )
        for name, values in replicated.items():
            values[own] = found[name]

    source = "the posterior" if np.ptp(draws, axis=0).any() else "the estimate"
    execution.progress.stage(f"Simulating from {source}", len(draws))
    states = None if binding.first_state is None else binding.first_state[None]
    by_phase, of_course = phase_measure(model, outputs), course_measure(plan, outputs)
    paths_summary = summarise_paths(
        ensemble,
        draws,
        len(draws),
        outputs,
        plan.config.spec.output,
        execution,
        states=states,
        visit=visit,
        measure=lambda values: by_phase(values) | of_course(values),
    )
    labelled = labelled_totals(model, totals)
    return PosteriorPaths(
        paths_summary=paths_summary, replicated=replicated, extra=extra, phase_totals=labelled
    )
