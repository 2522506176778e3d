"""The particle filter in epi and pypomp, on one core; and epi's on two."""

from functools import partial

import numpy as np

from benchmarks.timing import CONFIGS, Peer, side_by_side
from epi_cli.inference.plan import plan_fit
from epi_cli.likelihoods.filter.replicates import run_replicates
from epi_cli.likelihoods.filter.runner import FilterRunner
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.workflows.shared.job import Job


def filters(config, overrides, particles, repeats):
    """The plan; and for one thread and for two, what gives the mean log likelihood of so many runs."""
    job = Job.load(CONFIGS / config, ["fit.method=evaluate", *overrides])
    plan = plan_fit(job.config, job.execution)
    posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    values = posterior.values_at(np.zeros(len(plan.model.estimated)))
    seeds = replicate_states(1, Purpose.FILTER, 0, repeats)

    def mean(runner):
        return run_replicates(runner, values, seeds).totals.mean()

    runners = (FilterRunner(plan.binding.filter(), particles, threads) for threads in (1, 2))
    return plan, *(partial(mean, runner) for runner in runners)


def compare(config, overrides, script, particles, repeats):
    plan, alone, shared = filters(config, overrides, particles, repeats)
    data = plan.binding.dataset
    [counts] = data.series.values()
    request = {"days": data.times.tolist(), "counts": counts.tolist()}
    with Peer(script, one_core=True) as peer:
        theirs = partial(peer.ask, particles=particles, repeats=repeats, **request)
        agreement = f"Log likelihoods {alone():.2f} and {theirs():.2f}"
        seconds = side_by_side(alone, theirs, shared, repeats=3)
    millions = particles * repeats * data.times[-1] / plan.binding.solver.dt / 1e6
    one, other, two = (millions / elapsed for elapsed in seconds)
    yield "pypomp", one, other, agreement
    yield (
        "epi on one core, against two",
        two,
        one,
        f"Log likelihoods differ by {shared() - alone():g}",
    )


compare_school = partial(
    compare,
    "influenza_school.yaml",
    ["fit.start={beta: 2, gamma: 0.5}"],
    "pypomp_school.py",
    10_000,
    8,
)
compare_london = partial(compare, "measles_london.yaml", [], "pypomp_london.py", 2000, 1)
