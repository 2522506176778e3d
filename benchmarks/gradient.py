"""The log posterior's gradient, and effective draws per second of sampling."""

import statistics
import tempfile
from functools import partial

import numpy as np

import epi_cli
from benchmarks.timing import CONFIGS, side_by_side
from epi_cli.likelihoods.density import GRADIENT, VALUE
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.workflows.fit_plan import plan_fit
from epi_cli.workflows.job import Job
from epi_cli.workflows.search import search

CALLS = 20_000


def measure():
    for label, name in ("ODE", "piemonte_deterministic"), ("diffusion", "piemonte_stochastic"):
        job = Job.load(CONFIGS / f"{name}.yaml")
        plan = plan_fit(job)
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
        mode = search(job, plan, posterior, posterior.density)[0].position
        points = mode + 0.01 * np.random.default_rng(1).normal(size=(CALLS, len(mode)))
        both, value = side_by_side(
            *(partial(posterior.density.evaluate, points, flags) for flags in (GRADIENT, VALUE))
        )
        ratio = f"{both / value:.1f} times the density alone"
        yield f"Piemonte {label}: density and gradient", f"{1e6 * both / CALLS:.1f} µs, {ratio}"
        rates = [_effective_rate(job.config.file, seed) for seed in range(1, 6)]
        spread = (
            f"{statistics.median(rates):.0f} ({min(rates):.0f} to {max(rates):.0f} over 5 seeds)"
        )
        yield f"Piemonte {label}: least bulk ESS per second", spread


def _effective_rate(config, seed):
    with tempfile.TemporaryDirectory() as folder:
        run = epi_cli.fit(config, seed=seed, out=folder, plots=False)
        timings = run.manifest["timings"]
        return run.results["min_ess_bulk"] / (timings["search"] + timings["sampling"])
