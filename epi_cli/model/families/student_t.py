"""Student's t distribution. `sd` is its scale, which the true sd exceeds."""

import math

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import Family, scipy_stats
from epi_cli.model.families.special import digamma


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    df, mean, sd = arguments[0], arguments[1], arguments[2]
    if not (df > 0.0 and sd > 0.0):
        return -math.inf
    z = (x - mean) / sd
    half = 0.5 * (df + 1.0)
    pull = (df + 1.0) * z / (df + z * z)
    spread = math.log1p(z * z / df)
    gradient[0] = -pull / sd
    gradient[1] = 0.5 * (digamma(half) - digamma(0.5 * df) - spread + (pull * z - 1.0) / df)
    gradient[2] = pull / sd
    gradient[3] = (pull * z - 1.0) / sd
    scale = math.log(sd * math.sqrt(df * math.pi))
    return float(math.lgamma(half) - math.lgamma(0.5 * df) - scale - half * spread)


STUDENT_T = Family(
    name="student_t",
    arguments=("df", "mean", "sd"),
    requirement="df > 0 and sd > 0",
    is_valid=lambda df, mean, sd: (df > 0) & (sd > 0),
    log_density=log_density,
    moments=("mean", "sd^2 * df / (df - 2)"),
    in_scipy=lambda df, mean, sd: scipy_stats().t(df, mean, sd),
)
