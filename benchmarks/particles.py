"""The particle filter in epi and pypomp."""

from functools import partial

import numpy as np

from benchmarks.timing import CONFIGS, Peer, side_by_side
from epi_cli.posterior.posterior import Posterior
from epi_cli.workflows.fitting.plan import plan_fit
from epi_cli.workflows.shared.job import Job

PARTICLES, REPEATS, STEPS = 10_000, 8, 56


def compare():
    config = CONFIGS / "influenza_school.yaml"
    job = Job.load(config, [f"fit.particles={PARTICLES}"])
    plan = plan_fit(job.config, job.execution)
    posterior, data = Posterior(plan.system, plan.likelihood, plan.binding), plan.binding.dataset
    ours = partial(posterior.pointwise, np.log([[2, 0.5]] * REPEATS))
    request = {"days": data.times.tolist(), "counts": data.series["in_bed"].tolist()}
    with Peer("pypomp_school.py", one_core=True) as peer:
        theirs = partial(peer.ask, particles=PARTICLES, repeats=REPEATS, **request)
        agreement = f"Log likelihoods {ours().sum() / REPEATS:.2f} and {theirs():.2f}"
        seconds = side_by_side(ours, theirs, repeats=5)
    yield "pypomp", *(PARTICLES * REPEATS * STEPS / own / 1e6 for own in seconds), agreement
