"""Several runs of the filter at one point: the likelihood with its error, and paths through the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Cube, Floats, Integers, IntVector
from epi_cli.compiler.native import kernel
from epi_cli.likelihoods.filter.records import LOST, Particles
from epi_cli.likelihoods.filter.resampling import trace_back
from epi_cli.likelihoods.filter.runner import Collapse, FilterRunner


def log_mean(logs: Floats) -> Floats:
    """The log of the mean of exp(`logs`) along the first axis."""
    return np.asarray(np.logaddexp.reduce(logs, axis=0) - math.log(len(logs)))


def jackknife_error(logs: Floats) -> float:
    """The standard error of `log_mean`. It is infinite if that rests on one run."""
    without = np.array([log_mean(np.delete(logs, run)) for run in range(len(logs))])
    return math.sqrt(len(logs) - 1) * float(without.std()) if without.min() > -np.inf else math.inf


@dataclass(frozen=True)
class Replicates:
    """Each run is unbiased for the likelihood, so it is likelihoods that are averaged, not their logs."""

    totals: Floats
    """(runs,): the log likelihoods."""
    pointwise: Floats
    """(runs, rows, series)."""
    effective: Floats
    """(runs, rows): the effective number of particles."""
    sampled: Floats
    """(runs, rows, arguments, some), as in `Particles.sampled`."""
    lost: Integers
    """(runs,): how many particles reached a negative or undefined rate."""
    collapses: list[Collapse]

    @property
    def log_likelihood(self) -> float:
        return float(log_mean(self.totals))

    @property
    def error(self) -> float:
        return jackknife_error(self.totals)

    @property
    def sd(self) -> float:
        """The sd of one run's log likelihood. It is infinite if any run collapsed."""
        return math.inf if self.collapses else float(self.totals.std(ddof=1))

    @property
    def terms(self) -> Floats:
        """(rows, series): what each value adds to the log likelihood, given those before it."""
        finished = self.pointwise[np.isfinite(self.totals)]
        so_far = np.nan_to_num(finished).reshape(len(finished), -1).cumsum(axis=1)
        pooled = log_mean(so_far) + math.log(len(finished) / len(self.totals))
        terms = np.diff(pooled, prepend=0.0).reshape(finished.shape[1:])
        return np.where(np.isnan(finished[0]), np.nan, terms)


def run_replicates(
    runner: FilterRunner,
    values: Floats,
    seeds: Integers,
    after_run: Callable[[], None] = lambda: None,
) -> Replicates:
    """A run at a vector of values for each of `seeds` (runs, 4)."""
    particles, runs, collapses = runner.particles, [], []
    for seed in seeds:
        total = runner.run(values, seed)
        results = (
            particles.pointwise,
            particles.effective,
            particles.sampled,
            particles.tally[LOST],
        )
        runs.append((total, *(result.copy() for result in results)))
        if runner.collapse:
            collapses.append(runner.collapse)
        after_run()
    totals, pointwise, effective, sampled, lost = map(np.array, zip(*runs, strict=True))
    return Replicates(totals, pointwise, effective, sampled, lost, collapses)


def draw_paths(runner: FilterRunner, count: int, seed: Integers) -> Floats:
    """Paths (count, stops, columns) from the last run of a filter with a history. See `trace_back`."""
    stops, _, width = runner.particles.history.shape
    paths = np.zeros((count, stops, 2 * width))
    _draw_paths(runner.particles, seed.copy(), paths)
    return paths


@kernel
def _draw_paths(particles: Particles, random: IntVector, paths: Cube) -> None:
    for path in range(len(paths)):
        trace_back(particles, random, paths[path])
