"""The log posterior's gradient."""

from functools import partial

import numpy as np

from benchmarks.timing import CONFIGS, side_by_side
from epi_cli.density.density import GRADIENT, VALUE
from epi_cli.inference.plan import plan_fit
from epi_cli.inference.search import search
from epi_cli.posterior.posterior import Posterior
from epi_cli.workflows.shared.job import Job

CALLS = 20_000


def measure():
    for label, name in ("ODE", "piemonte_deterministic"), ("diffusion", "piemonte_stochastic"):
        job = Job.load(CONFIGS / f"{name}.yaml")
        plan = plan_fit(job.config, job.execution)
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
        mode = search(plan, posterior, posterior.density, job.execution)[0].position
        points = mode + 0.01 * np.random.default_rng(1).normal(size=(CALLS, len(mode)))
        both, value = side_by_side(
            *(partial(posterior.density.evaluate, points, flags) for flags in (GRADIENT, VALUE))
        )
        ratio = f"{both / value:.1f} times the density alone"
        yield f"Piemonte {label}: density and gradient", f"{1e6 * both / CALLS:.1f} µs, {ratio}"
