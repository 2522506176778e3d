"""`epi fit`: estimate whatever has a prior."""

from collections.abc import Sequence
from pathlib import Path

from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.fitting.folder import fit_into_folder
from epi_cli.workflows.shared.job import Job


def fit(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
) -> Run:
    """Fit the model in a config file to its data. The arguments are those of `epi fit`."""
    return run_fit(Job.load(config, overrides, seed=seed, jobs=jobs, out=out, plots=plots))


def run_fit(job: Job, plan: FitPlan | None = None) -> Run:
    if (job.executor.scheduler or job.executor.cluster) and not job.config.spec.fit.profile:
        job.progress.warn(
            "no-effect", "Without `fit.profile` a fit has no tasks for a cluster, so it runs here."
        )
    job = with_earlier_fits(job)
    return fit_into_folder(job, plan or plan_fit(job.config, job.execution))
