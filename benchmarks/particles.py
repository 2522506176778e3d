"""The particle filter in epi and pypomp, on one core; and epi's on two."""

import time
from functools import partial

import numpy as np

from benchmarks.timing import CONFIGS, Peer
from epi_cli.inference.plan import plan_fit
from epi_cli.likelihoods.filter.replicates import log_mean, run_replicates
from epi_cli.likelihoods.filter.runner import FilterRunner
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.workflows.shared.job import Job


def filters(config, overrides, particles, repeats):
    """The plan; and for one thread and for two, what gives the log likelihoods of so many runs."""
    job = Job.load(CONFIGS / config, ["fit.method=evaluate", *overrides])
    plan = plan_fit(job.config, job.execution)
    posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    values = posterior.values_at(np.zeros(len(plan.model.estimated)))
    seeds = replicate_states(1, Purpose.FILTER, 0, repeats)

    def totals(runner):
        return run_replicates(runner, values, seeds).totals

    runners = (FilterRunner(plan.binding.filter(), particles, threads) for threads in (1, 2))
    return plan, *(partial(totals, runner) for runner in runners)


def _timed(run):
    began = time.perf_counter()
    totals = np.array(run())
    return totals, (time.perf_counter() - began) / len(totals)


def compare(config, overrides, script, particles, repeats):
    """What counts is 1 / (variance * seconds), since more particles trade the one for the other."""
    plan, alone, shared = filters(config, overrides, particles, repeats)
    data = plan.binding.dataset
    [counts] = data.series.values()
    request = {"days": data.times.tolist(), "counts": counts.tolist()}
    with Peer(script, one_core=True) as peer:
        theirs = partial(peer.ask, particles=particles, repeats=repeats, **request)
        alike, _ = shared(), theirs()  # These compile.
        (ours, one), (other, slower), (_, two) = map(_timed, (alone, theirs, shared))
    variances = f"variances {ours.var(ddof=1):.2g} and {other.var(ddof=1):.2g}"
    yield (
        "pypomp",
        1 / (ours.var(ddof=1) * one),
        1 / (other.var(ddof=1) * slower),
        f"Log likelihoods {log_mean(ours):.2f} and {log_mean(other):.2f}; {variances}; {one:.3g} s "
        f"and {slower:.3g}",
    )
    yield (
        "epi on one core, against two",
        1 / two,
        1 / one,
        f"Runs a second, which differ by {np.abs(alike - ours).max():g}",
    )


compare_school = partial(
    compare,
    "influenza_school.yaml",
    ["fit.start={beta: 2, gamma: 0.5}"],
    "pypomp_school.py",
    10_000,
    600,
)
compare_london = partial(compare, "measles_london.yaml", [], "pypomp_london.py", 2000, 40)
