"""Random streams: one for every chain and every replicate, all from the run's seed."""

import ctypes
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Integers, IntVector


class Purpose(IntEnum):
    """Keeps apart the streams that one seed gives. The numbers are part of what a seed means."""

    PATHS = 0
    CHAINS = 1
    STARTS = 2
    NOISE = 3
    DATA_PATH = 4
    DATA_NOISE = 5
    HIDDEN_PATHS = 6
    FORECAST = 7
    FORECAST_NOISE = 8
    WALKS = 9
    BASELINE = 10
    PRIOR = 11
    CHECKS = 12
    COMPLETENESS = 13
    NOWCAST = 14
    FILTER = 15
    EXPLORING = 16


def generator(seed: int, purpose: Purpose, index: int = 0, *more: int) -> np.random.Generator:
    """The NumPy generator for one purpose, and for the chain, block or replicate that `index` numbers."""
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(int(purpose), index, *more))
    )


def replicate_states(seed: int, purpose: Purpose, first: int, count: int) -> Integers:
    """The starting state of a `Stream` for each of `count` replicates, from number `first` on."""
    source = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
    source.advance(4 * first)
    return np.asarray(source.random_raw(4 * count)).view(np.int64).reshape(count, 4)


class Stream(NamedTuple):
    """A Generator whose state compiled code can replace.

    Making a Generator in Python for each replicate would cost more than simulating a small one.
    """

    rng: np.random.Generator
    state: IntVector


def new_stream() -> Stream:
    """A stream whose `state` must be set before use, as from `replicate_states`."""
    bits = np.random.SFC64(0)
    words = (ctypes.c_int64 * 4).from_address(bits.ctypes.state_address)
    return Stream(np.random.Generator(bits), np.ctypeslib.as_array(words))
