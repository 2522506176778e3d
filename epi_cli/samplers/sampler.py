"""What a sampler must provide, and the state of one chain."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats


class Settings(NamedTuple):
    warmup: int
    thin: int
    target_acceptance: float
    max_tree_depth: int


class Bound(NamedTuple):
    """A log density with the context that one chain has to itself."""

    address: int
    context: int


@dataclass
class ChainState:
    """All that a chain's future depends on."""

    arrays: dict[str, NDArray[Any]]
    rng: np.random.Generator
    iteration: int = 0
    """Warm-up iterations done, plus draws kept."""

    def save(self) -> dict[str, Any]:
        """A copy in plain values and arrays."""
        return {
            "arrays": copy.deepcopy(self.arrays),
            "rng": self.rng.bit_generator.state,
            "iteration": self.iteration,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "ChainState":
        rng = np.random.default_rng(0)
        rng.bit_generator.state = saved["rng"]
        arrays = {name: np.array(array) for name, array in saved["arrays"].items()}
        return cls(arrays, rng, saved["iteration"])


class Draws(NamedTuple):
    positions: Floats
    statistics: dict[str, Floats]
    """By ArviZ's names, each with the leading axes of `positions`."""


@dataclass(frozen=True)
class Sampler:
    """How iterations are split between calls never changes the draws."""

    name: str
    defaults: Settings
    start: Callable[[Floats, Floats, Settings], dict[str, Floats]]
    """The state's arrays, from a position and a guess at the posterior's covariance."""
    warm_up: Callable[[ChainState, Bound, Settings, int], None]
    """Does that many iterations of tuning, from `state.iteration` on."""
    sample: Callable[[ChainState, Bound, Settings, int], Draws]
