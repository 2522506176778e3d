"""Posterior predictive paths and replicated data."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.diagnostics.fits import CHECKED_DRAWS, some_draws
from epi_cli.analysis.path_summary import InBlocks, PathSummary, summarise_paths
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.execution import Execution
from epi_cli.inference.epidemic_summary import epidemic_measure
from epi_cli.inference.maximum_likelihood.filter_runs import paths_at
from epi_cli.inference.methods import EVALUATE, IF2
from epi_cli.inference.phases import labelled_totals, phase_measure, phase_totals
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.share_table import shares_table
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.parallel import map_in_order
from epi_cli.paths.delays import flows_of
from epi_cli.paths.observe import observe, times_for
from epi_cli.paths.paths import Paths
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator, replicate_states
from epi_cli.store.tables import trajectory_table, with_labels

_DRAWS_PER_BLOCK = 500
MAX_REPLICATED_VALUES, FEWEST_REPLICATES = 12_000_000, 200


def paths_given_data(
    plan: FitPlan, draws: Floats, execution: Execution, posterior: Posterior | None = None
) -> tuple[Paths, Floats] | None:
    """Each draw's path through the data, and a filter's further columns; None if a draw settles it."""
    if (given := _through_data(plan, draws, execution, posterior)) is None:
        return None
    times, (values, extra) = given[0], np.split(given[1], [plan.system.path_width], axis=2)
    flows = flows_of(plan.system, draws, times, values, plan.binding.solver.dt)
    return Paths(model=plan.model, draws=draws, times=times, values=values, flows=flows), extra


def _through_data(
    plan: FitPlan, draws: Floats, execution: Execution, posterior: Posterior | None
) -> tuple[Floats, Floats] | None:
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
        starts = positions[first : first + _DRAWS_PER_BLOCK]
        return target.hidden_paths(starts, state, plan.likelihood.sweeps_per_path)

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
    """Each series again, by draw and row. Where that would be too much, of every so many draws."""
    shares: pd.DataFrame | None
    """The rows of `shares.csv`, from the same draws, if any series is scored as shares."""
    extra: Floats | None
    """A filter's further columns, by draw and time: see `Binding.path_times`."""
    phase_totals: dict[str, Floats]
    """Each transition's count in each phase, by draw."""


def simulate_posterior(
    plan: FitPlan, posterior: Posterior, draws: Floats, execution: Execution
) -> PosteriorPaths:
    """A path up to the last row for each of `draws` (draws, parameters), and replicated data."""
    model, binding, last = plan.model, plan.binding, plan.window.last
    outputs = model.timeline.output_times()
    outputs = np.union1d(outputs[outputs < last], [last])
    phases = {name: day for name, day in model.phases.items() if day <= last}
    times = np.unique(
        [*outputs, *times_for(plan.row_periods), *np.maximum(list(phases.values()), 0)]
    )
    states = None if binding.first_state is None else binding.first_state[None]
    in_blocks: InBlocks = partial(
        plan.simulator(times, execution.seed).map, draws=draws, states=states, jobs=execution.jobs
    )
    extra = None
    is_given = binding.replicate or binding.path_times is not None
    if is_given and (given := paths_given_data(plan, draws, execution, posterior)):
        through_data, extra = given
        times, in_blocks = through_data.times, partial(through_data.map, jobs=execution.jobs)
        outputs = np.intersect1d(outputs, times) if binding.path_times is not None else times

    # A path through the data is no replicate of a series that it equals.
    stride = _stride(len(draws), binding.dataset)
    shape = math.ceil(len(draws) / stride), len(binding.dataset.times)
    of_shares = {
        name: each for name, each in binding.distributions.items() if name in model.share_series
    }
    shares = {name: np.empty(shape) for name in of_shares}
    replicated = {
        name: np.empty(shape)
        for name, distribution in binding.distributions.items()
        if distribution or binding.path_times is None
    }
    totals = np.empty((len(draws), len(model.transitions), len(phases)))

    def visit(paths: Paths) -> None:
        rng = generator(execution.seed, Purpose.NOISE, paths.first)
        totals[paths.rows] = phase_totals(paths)
        chosen = range(-paths.first % stride, len(paths), stride)
        if not (replicated and chosen):
            return
        rows = (paths.first + np.array(chosen)) // stride
        paths = paths if stride == 1 else paths.of_block(chosen)
        if binding.replicate:
            found = binding.replicate(draws[rows * stride], rng)
        else:
            # For a point estimate, one noisy replicate would say less than the curve.
            noise = rng if len(draws) > 1 else None
            found = observe(
                paths, binding.distributions, plan.row_periods, noise, binding.dataset.series
            )
        for name, values in replicated.items():
            values[rows] = found[name]
        for name, values in observe(paths, of_shares, plan.row_periods, None).items():
            shares[name][rows] = values

    source = "the posterior" if np.ptp(draws, axis=0).any() else "the estimate"
    execution.progress.stage(f"Simulating from {source}", len(draws))
    by_phase, of_epidemic = phase_measure(model, outputs), epidemic_measure(plan, outputs)
    paths_summary = summarise_paths(
        in_blocks,
        model,
        len(draws),
        outputs,
        plan.config.spec.output,
        execution.progress,
        visit=visit,
        measure=lambda values: by_phase(values) | of_epidemic(values),
    )
    labelled = labelled_totals(model, totals)
    return PosteriorPaths(
        paths_summary=paths_summary,
        replicated=replicated,
        shares=_shares_table(plan, shares) if shares else None,
        extra=extra,
        phase_totals=labelled,
    )


def _shares_table(plan: FitPlan, shares: dict[str, Floats]) -> pd.DataFrame:
    model, dataset = plan.model, plan.binding.dataset
    statistics = [
        statistics_of(np.stack([shares[name] for name in whole.members], axis=-1))
        for whole in model.wholes
    ]
    return shares_table(model, dataset, model.wholes, dataset.times, statistics)


def _stride(count: int, dataset: Dataset) -> int:
    """Of how many draws one is replicated."""
    values = count * len(dataset.times) * len(dataset.series)
    return max(min(math.ceil(values / MAX_REPLICATED_VALUES), count // FEWEST_REPLICATES), 1)


def one_step_ahead(plan: FitPlan, draws: Floats, seed: int) -> dict[str, Floats]:
    """Each series (draws, rows) given the row before, if the fit's own replicates are whole paths."""
    if plan.binding.one_step is None:
        return {}
    some = some_draws(draws) if len(draws) > 1 else np.repeat(draws, CHECKED_DRAWS, axis=0)
    found = plan.binding.one_step(some, generator(seed, Purpose.CHECKS, 1))
    return {name: values for name, values in found.items() if name in plan.binding.dataset.series}


def bands_table(plan: FitPlan, replicated: dict[str, Floats]) -> pd.DataFrame:
    """Replicates (draws, rows) of each series, laid out like `trajectories.csv`, with the data."""
    dataset, names = plan.binding.dataset, list(replicated)
    statistics = statistics_of(np.stack(list(replicated.values()), axis=-1))
    table = trajectory_table(BASE_SCENARIO, names, dataset.times, plan.model.timeline, statistics)
    table["observed"] = np.concatenate([dataset.series[name] for name in names])
    is_present = np.concatenate([dataset.aligned[name].is_present for name in names])
    return with_labels(table[is_present], "variable", plan.model.strata)
