"""What a family of distributions must provide."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from epi_cli.arrays import Pointer

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


@dataclass(frozen=True, kw_only=True)
class Family:
    """A family of distributions, for priors and for `observe`. `negbin.py` is one to copy."""

    name: str
    """What users write, as in `negbin(mean, size)`."""
    arguments: tuple[str, ...]
    """The arguments' names: at most three, for a family that users name.

    Least squares takes a first argument whose name begins with `mean` for the fitted curve. One called
    `n` is a number of trials, which no value may exceed.
    """
    requirement: str
    """What `is_valid` tests, in words, for error messages."""
    is_valid: Callable[..., Any]
    """Tests the arguments, which may be arrays. It must accept 1 for any argument that can vary."""
    log_density: Callable[[float, Pointer, Pointer], float] | None
    """A function of (x, arguments, gradient), annotated in full. It will be compiled.

    It writes the derivative by x to `gradient[0]`, and those by the arguments after it. Where x or the
    arguments are out of range it returns -inf. It may call `math` and `special.py`, but not SciPy.
    The families in `shares.py` have none.
    """
    in_scipy: Callable[..., Any]
    """From the arguments, the frozen SciPy distribution, for quantiles and random values."""
    quantile: Callable[..., Any] | None = None
    """A function of (level, *arguments). With it and `draw`, a fit need not wait for `scipy.stats`."""
    draw: Callable[..., Any] | None = None
    """A function of (NumPy generator, *arguments), whose arguments are valid and of one shape."""
    moments: tuple[str, ...] = ()
    """The mean and the variance, in the config's expression language.

    Without them, the linear_noise likelihood refuses this family under `observe`.
    """
    from_moments: tuple[str, ...] = ()
    """The arguments in terms of `mean` and `sd`, for a family that may be given by those."""
    scaled: tuple[str, ...] = ()
    """The arguments for `factor` times the variable, for a family that may be a delay in any unit."""
    support: tuple[float, float] = REAL
    includes_ends: bool = True
    """Whether the ends of the support have a finite density, whatever the arguments."""
    bounded_by_arguments: bool = False
    """Whether the two arguments are the ends of the support."""
    is_discrete: bool = False
    log_mass: Callable[[float, float, Pointer, Pointer], float] | None = None
    """A function of (low, high, arguments, gradient): log P(low <= X <= high), compiled likewise.

    Without it, a continuous family cannot score censored values, or be truncated while its arguments
    vary. A discrete family needs none, since its probabilities are added up.
    """

    @property
    def signature(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"


def scipy_stats() -> Any:
    """`scipy.stats`, which takes half a second to import and is not always needed."""
    from scipy import stats

    return stats


def scipy_special() -> Any:
    from scipy import special

    return special
