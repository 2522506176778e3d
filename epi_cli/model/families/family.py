"""What a family of distributions must provide."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from epi_cli.arrays import Pointer

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Family:
    name: str
    arguments: tuple[str, ...]
    requirement: str
    """What `is_valid` tests, in words."""
    is_valid: Callable[..., Any]
    log_density: Callable[[float, Pointer, Pointer], float]
    """Takes (x, arguments, gradient), and is compiled.

    It writes the derivative by x to `gradient[0]` and those by the arguments after it. Where x or
    the arguments are out of range it returns -inf.
    """
    in_scipy: Callable[..., Any]
    """The frozen SciPy distribution, for quantiles and random values."""
    moments: tuple[str, ...] = ()
    """The mean and the variance, as expressions of the arguments."""
    support: tuple[float, float] = REAL
    includes_ends: bool = True
    """Whether the ends of the support have a finite density, whatever the arguments."""
    bounded_by_arguments: bool = False
    is_discrete: bool = False
    log_mass: Callable[[float, float, Pointer, Pointer], float] | None = None
    """Takes (low, high, arguments, gradient): what truncation with varying arguments needs."""

    @property
    def signature(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"


def scipy_stats() -> Any:
    """`scipy.stats`, which takes half a second to import and is not always needed."""
    from scipy import stats

    return stats
