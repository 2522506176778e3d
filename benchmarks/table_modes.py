"""The peaks of SUIHTER's tables under the thesis's priors, with the tables summed out approximately."""

import numpy as np

from benchmarks.timing import CONFIGS
from epi_cli.inference.plan import plan_fit
from epi_cli.inference.search import search
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.modes import local_covariance
from epi_cli.posterior.posterior import Posterior
from epi_cli.spec.evaluate import evaluate
from epi_cli.workflows.shared.job import Job

SHOWN = {"p_icu_discharge": 70, "p_icu_death": 70, "p_hospital_recovery": 90}
HEADER = ("Below the best", "Valley", "Rise left", *(f"{n}, day {d}" for n, d in SHOWN.items()))
MARGIN = 15


def measure():
    job = Job.load(CONFIGS / "suihter_tables.yaml")
    plan = plan_fit(job.config, job.execution)
    posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    density, context = posterior.density, posterior.density.new_context()
    peaks = []
    for peak in search(plan, posterior, density, job.execution):
        for _ in range(5):  # Until it is level.
            peak = maximise(density, peak.position, context)
        peaks.append(peak)
    peaks.sort(key=lambda peak: -peak.value)
    shares = np.linspace(0, 1, 101)[:, None]
    for rank, peak in enumerate(peaks):
        if peak.value < peaks[0].value - MARGIN:
            break
        # The shallowest dip on a straight line to any higher peak.
        lines = (
            peak.position + shares * (higher.position - peak.position) for higher in peaks[:rank]
        )
        valley = min(
            (peak.value - density.evaluate(line)[0].min() for line in lines), default=np.nan
        )
        values = dict(
            zip(
                plan.model.estimated_names,
                posterior.transform.constrain(peak.position),
                strict=True,
            )
        )
        chances = (evaluate(plan.model.derived[n], values | {"t": d - 1}) for n, d in SHOWN.items())
        slope = density.evaluate(peak.position)[1][0]
        rise = slope @ local_covariance(density, peak.position, posterior.widths) @ slope / 2
        yield (
            f"{peaks[0].value - peak.value:.1f}",
            f"{valley:.0f}",
            f"{rise:.1g}",
            *(f"{float(chance):.1e}" for chance in chances),
        )
