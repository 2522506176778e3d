"""Making the earlier fits that a config rests on."""

from epi_cli.workflows.fitting.earlier.learnt_priors import with_learnt_priors
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job


def with_earlier_fits(job: Job) -> Job:
    """The job with numbers in place of any fit under `fit.start` and `fit.priors_from`."""
    return with_learnt_priors(with_start_values(job), job.config.spec.predict.deadline)
