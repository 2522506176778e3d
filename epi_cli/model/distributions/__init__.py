"""The families of distributions, one to a file."""

from epi_cli.model.distributions.beta import BETA
from epi_cli.model.distributions.beta_binomial import BETA_BINOMIAL
from epi_cli.model.distributions.binomial import BINOMIAL
from epi_cli.model.distributions.exponential import EXPONENTIAL
from epi_cli.model.distributions.gamma import GAMMA
from epi_cli.model.distributions.halfnormal import HALFNORMAL
from epi_cli.model.distributions.lognormal import LOGNORMAL
from epi_cli.model.distributions.negbin import NEGBIN
from epi_cli.model.distributions.normal import NORMAL
from epi_cli.model.distributions.poisson import POISSON
from epi_cli.model.distributions.student_t import STUDENT_T
from epi_cli.model.distributions.uniform import UNIFORM

__all__ = ["FAMILIES", "NORMAL"]

_ALL = (
    NORMAL,
    LOGNORMAL,
    HALFNORMAL,
    STUDENT_T,
    GAMMA,
    EXPONENTIAL,
    BETA,
    UNIFORM,
    POISSON,
    NEGBIN,
    BINOMIAL,
    BETA_BINOMIAL,
)
FAMILIES = {family.name: family for family in _ALL}
