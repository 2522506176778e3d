"""Functions that generated code calls. Their derivatives stay finite at 0."""

import math

from epi_cli.jit import helper


@helper
def power(base: float, exponent: float) -> float:
    return base * base if exponent == 2.0 else math.pow(base, exponent)


@helper
def power_by_base(base: float, exponent: float) -> float:
    """An empty compartment stays empty under a small change, so an infinite slope counts as 0."""
    if base == 0.0 and exponent < 1.0:
        return 0.0
    return exponent * (base if exponent == 2.0 else math.pow(base, exponent - 1.0))


@helper
def power_by_exponent(base: float, exponent: float) -> float:
    return power(base, exponent) * math.log(base) if base > 0.0 else 0.0


@helper
def sqrt_slope(x: float) -> float:
    return 0.5 / math.sqrt(x) if x != 0.0 else 0.0
