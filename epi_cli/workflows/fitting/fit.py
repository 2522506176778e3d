"""`epi fit`: estimate whatever has a prior."""

from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.fitting.folder import fit_into_folder
from epi_cli.workflows.shared.job import Job


def run_fit(job: Job, plan: FitPlan | None = None) -> Run:
    if (job.executor.scheduler or job.executor.cluster) and not job.config.spec.fit.profile:
        job.progress.warn(
            "no-effect", "Without `fit.profile` a fit has no tasks for a cluster, so it runs here."
        )
    job = with_earlier_fits(job)
    return fit_into_folder(job, plan or plan_fit(job.config, job.execution))
