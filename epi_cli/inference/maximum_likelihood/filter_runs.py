"""Plain runs of the particle filter at one point, with enough particles, and what to say if they fail."""

from functools import partial

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.inference.plan import FitPlan
from epi_cli.likelihoods.filter.building import FilterPlan, most_with_history
from epi_cli.likelihoods.filter.records import BY_RATES, BY_SOLVER
from epi_cli.likelihoods.filter.replicates import Replicates, draw_paths, run_replicates
from epi_cli.likelihoods.filter.runner import Collapse, FilterRunner
from epi_cli.rng.streams import Purpose, replicate_states

FEWEST_PARTICLES, MOST_PARTICLES = 1000, 10_000
AIMED_SD = 0.5
"""What the number of particles is raised for: the sd of one run's log likelihood."""
PREDICTIONS = 1000
MAX_PREDICTED_VALUES = 5_000_000
RUNS_FOR_PATHS, PARTICLES_FOR_PATHS = 10, 2000


def filter_of(plan: FitPlan) -> FilterPlan:
    assert plan.binding.filter is not None
    return plan.binding.filter()


def run_filters(plan: FitPlan, values: Floats, execution: Execution) -> tuple[Replicates, int]:
    """`fit.replicates` runs at a vector of values, and the particles that each had."""
    setup, given, runs = filter_of(plan), plan.settings.particles, plan.settings.replicates
    most = MOST_PARTICLES
    if plan.model.delayed:
        most = min(most, most_with_history(plan.system, setup.stops))
    predictions = min(
        PREDICTIONS, MAX_PREDICTED_VALUES // (len(setup.stops.low) * len(setup.trees))
    )

    def run(count: int, first: int) -> Replicates:
        execution.progress.stage(f"Running the filter with {count} particles", runs)
        runner = FilterRunner(setup, count, execution.jobs, sampled=max(predictions // runs, 1))
        seeds = replicate_states(execution.seed, Purpose.FILTER, first, runs)
        return run_replicates(runner, values, seeds, partial(execution.progress.advance, 1))

    count = given or min(FEWEST_PARTICLES, most)
    replicates = run(count, 0)
    if not given and replicates.sd > AIMED_SD and count < most:
        count = int(min(count * max((replicates.sd / AIMED_SD) ** 2, 2), most))
        replicates = run(count, runs)
    if len(replicates.collapses) == runs:
        raise collapse_error(plan, replicates.collapses, count)
    return replicates, count


def paths_at(plan: FitPlan, values: Floats, count: int, execution: Execution) -> Floats:
    """So many paths through the data at a vector of values, as `trace_back` lays each out."""
    setup = filter_of(plan)
    particles = plan.settings.particles or PARTICLES_FOR_PATHS
    particles = max(min(particles, most_with_history(plan.system, setup.stops)), 1)
    runner = FilterRunner(setup, particles, execution.jobs, has_history=True)
    seeds = replicate_states(execution.seed, Purpose.HIDDEN_PATHS, 0, 2 * RUNS_FOR_PATHS)
    execution.progress.stage("Drawing the hidden states", RUNS_FOR_PATHS)
    blocks, collapses = [], []
    for for_run, for_paths in seeds.reshape(-1, 2, 4):
        runner.run(values, for_run)
        if runner.collapse:
            collapses.append(runner.collapse)
        else:
            blocks.append(draw_paths(runner, -(-count // RUNS_FOR_PATHS), for_paths))
        execution.progress.advance(1)
    if not blocks:
        raise collapse_error(plan, collapses, particles)
    paths = np.concatenate(blocks)
    return paths[np.arange(count) % len(paths)]


def describe_collapse(plan: FitPlan, collapses: list[Collapse]) -> tuple[str, str]:
    """What happened where most of the runs collapsed, and what may help."""
    time, row, cause = max(collapses, key=collapses.count)
    when = plan.model.timeline.label(time)
    if cause == BY_RATES:
        return (
            f"by {when} every particle had a negative or undefined rate or count",
            "Check the rates and `initial`. If the model should go on, wrap a rate in max(..., 0).",
        )
    if cause == BY_SOLVER:
        return (
            f"the solver could not reach {when}",
            "Check the rates and any delays: `epi simulate` says more.",
        )
    name = plan.binding.terms[cause]
    series = plan.binding.dataset.aligned[name]
    value = "its censored value" if series.is_censored[row] else f"{series.low[row]:.10g}"
    return (
        f"no particle could give {value} for {name} on {when} ({series.places[row]})",
        "Check that row. Or raise `fit.particles`, add `noise` to a rate, or under `observe` allow for "
        "stray cases, as in negbin(mean + 0.1, size).",
    )


def collapse_error(plan: FitPlan, collapses: list[Collapse], particles: int) -> ComputationError:
    cause, remedy = describe_collapse(plan, collapses)
    return ComputationError(
        f"the filter collapsed in all {len(collapses)} runs of {particles} particles: {cause}.",
        remedy,
        key=("fit",),
    )
