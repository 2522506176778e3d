"""What a sampler must provide, and the state of one chain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats
from epi_cli.density.density import BoundDensity
from epi_cli.density.hierarchy import Hierarchy


class Settings(NamedTuple):
    """The keys under `fit` that samplers read, with each sampler's defaults filled in."""

    warmup: int
    thin: int
    """Iterations for each draw that is kept."""
    target_acceptance: float
    max_tree_depth: int
    may_end_early: bool = False
    """Whether the rest of warm-up is skipped once it has settled."""


class Target(NamedTuple):
    """The density as one chain sees it."""

    density: BoundDensity
    hierarchy: Hierarchy
    logits: tuple[int, ...]
    contrasts: tuple[tuple[int, int, int], ...] = ()
    swaps: tuple[tuple[int, int, int], ...] = ()


@dataclass
class ChainState:
    """All that a chain's future depends on."""

    arrays: dict[str, NDArray[Any]]
    """The position and the tuning. Their names are part of the checkpoint's format."""
    rng: np.random.Generator
    iteration: int = 0
    """Warm-up iterations done, plus draws kept."""

    @property
    def has_latent_variables(self) -> bool:
        """Whether the density has variables of its own, which the flag `REFRESH` updates."""
        return "random" in self.arrays

    @property
    def is_waiting(self) -> bool:
        """Whether it has ended a window of warm-up, which it must pool with the other chains to go on."""
        return "window" in self.arrays

    def save(self) -> dict[str, Any]:
        """A copy in plain values and arrays."""
        # Warm-up's history can be large, and only ever gains rows, so it is shared.
        return {
            "arrays": {
                name: array if name == "history" else array.copy()
                for name, array in self.arrays.items()
            },
            "rng": self.rng.bit_generator.state,
            "iteration": self.iteration,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "ChainState":
        rng = np.random.default_rng(0)
        rng.bit_generator.state = saved["rng"]
        arrays = {name: np.array(array) for name, array in saved["arrays"].items()}
        return cls(arrays=arrays, rng=rng, iteration=saved["iteration"])


def as_matrix(covariance: Floats) -> Floats:
    """A covariance matrix from either such a matrix or a vector of variances."""
    return covariance if covariance.ndim == 2 else np.diag(covariance)


class Draws(NamedTuple):
    positions: Floats
    """On the unconstrained scale: (draws, dimension) for one chain, with chains in front for several."""
    statistics: dict[str, Floats]
    """The sampler's statistics, by ArviZ's names, each with the leading axes of `positions`."""


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """A Markov chain Monte Carlo method.

    It is called for a block of iterations at a time, and how they are split must not change its draws.
    """

    name: str
    defaults: Settings
    kernel: Callable[..., None]
    """What makes its iterations. A fit has that compiled while it searches for a start."""
    start: Callable[[Floats, Floats, Settings], dict[str, Floats]]
    """The state's arrays, from a position and a guess at the posterior's covariance.

    In many dimensions that guess is a vector of variances.
    """
    warm_up: Callable[[ChainState, Target, Settings, int], None]
    """Does that many iterations of tuning from `state.iteration` on, or fewer if it must then wait."""
    pool: Callable[[list[ChainState], Target, Settings], None] = lambda *_: None
    """Tunes chains that wait at the same iteration to all their windows, and takes those from them."""
    sample: Callable[[ChainState, Target, Settings, int], Draws]
    """Makes that many draws, with the tuning held fixed."""
