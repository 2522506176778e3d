"""The particle filter."""

from functools import partial

import numpy as np

from benchmarks.timing import CONFIGS, Peer, side_by_side, warm_command
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.workflows.fit_plan import plan_fit
from epi_cli.workflows.job import Job

PARTICLES, REPEATS, STEPS = 10_000, 8, 56


def measure():
    config = CONFIGS / "influenza_school.yaml"
    plan = plan_fit(Job.load(config, [f"fit.particles={PARTICLES}"]))
    posterior, data = Posterior(plan.system, plan.likelihood, plan.binding), plan.binding.dataset
    ours = partial(posterior.pointwise, np.log([[2, 0.5]] * REPEATS))
    request = {"days": data.times.tolist(), "counts": data.series["in_bed"].tolist()}
    with Peer("pypomp_school.py", one_core=True) as peer:
        theirs = partial(peer.ask, particles=PARTICLES, repeats=REPEATS, **request)
        yield (
            "Log likelihood, ours and pypomp's",
            f"{ours().sum() / REPEATS:.2f} and {theirs():.2f}",
        )
        own, other = (
            PARTICLES * REPEATS * STEPS / s / 1e6 for s in side_by_side(ours, theirs, repeats=5)
        )
    yield (
        "Particle-steps per second, one core",
        f"{own:.1f} million, {own / other:.1f} times pypomp",
    )
    yield "The boarding-school fit, warm", f"{warm_command('fit', config, repeats=1).seconds:.0f} s"
