"""The families of distributions, one to a file."""

from epi_cli.model.families.beta import BETA
from epi_cli.model.families.beta_binomial import BETA_BINOMIAL
from epi_cli.model.families.binomial import BINOMIAL
from epi_cli.model.families.exponential import EXPONENTIAL
from epi_cli.model.families.gamma import GAMMA
from epi_cli.model.families.halfnormal import HALFNORMAL
from epi_cli.model.families.lognormal import LOGNORMAL
from epi_cli.model.families.negbin import NEGBIN
from epi_cli.model.families.normal import NORMAL
from epi_cli.model.families.poisson import POISSON
from epi_cli.model.families.robust_negbin import ROBUST_NEGBIN
from epi_cli.model.families.student_t import STUDENT_T
from epi_cli.model.families.uniform import UNIFORM
from epi_cli.model.families.weibull import WEIBULL

__all__ = ["FAMILIES", "NORMAL"]

_ALL = (
    NORMAL,
    LOGNORMAL,
    HALFNORMAL,
    STUDENT_T,
    GAMMA,
    EXPONENTIAL,
    WEIBULL,
    BETA,
    UNIFORM,
    POISSON,
    NEGBIN,
    ROBUST_NEGBIN,
    BINOMIAL,
    BETA_BINOMIAL,
)
FAMILIES = {family.name: family for family in _ALL}
