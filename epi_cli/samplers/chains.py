"""Running chains on threads, in blocks."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.density.density import BoundDensity, Density
from epi_cli.progress import Progress
from epi_cli.samplers.sampler import ChainState, Draws, Sampler, Settings, Target

BLOCK_SECONDS = 0.1
CHECKPOINT_SECONDS = 1.0
"""The least time between checkpoints. They take no more than 2% of the run."""


class Mode(NamedTuple):
    """A peak of the density, near which chains start."""

    position: Floats
    value: float
    """The log density there."""
    covariance: Floats
    """A guess at the posterior's covariance around it, or in many dimensions at its variances."""

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the density's integral around it, less a constant."""
        if self.covariance.ndim == 1:
            return self.value + 0.5 * float(np.log(self.covariance).sum())
        return self.value + 0.5 * float(np.linalg.slogdet(self.covariance)[1])


class Chain:
    """One Markov chain: its sampler, its state, and its draws so far, in blocks."""

    def __init__(
        self,
        sampler: Sampler,
        settings: Settings,
        density: Density,
        state: ChainState,
        blocks: Sequence[Draws] = (),
    ) -> None:
        self.sampler = sampler
        self.settings = settings
        self.state = state
        self.blocks = list(blocks)
        self._context = density.new_context()
        self._target = Target(
            BoundDensity(density.address, self._context.address),
            density.hierarchy,
            density.logits,
            density.contrasts,
        )
        self._block_size = 1
        # Latent variables are restored from the state or seeded, and then shared with the context.
        for name, array in density.hidden(self._context).items():
            if name in state.arrays:
                array[...] = state.arrays[name]
            elif name == "random":
                array[...] = state.rng.integers(2**63, size=len(array))
            state.arrays[name] = array
        self.saved = state.save(), len(self.blocks)
        """The state between blocks, and how many blocks of draws go with it. Any thread may read it."""

    def advance(self, until: int) -> int:
        """Do a block of iterations, but none past number `until`. Return how many were done."""
        done, began = self.state.iteration, time.perf_counter()
        if done < self.settings.warmup:
            count = min(self._block_size, min(until, self.settings.warmup) - done)
            self.sampler.warm_up(self.state, self._target, self.settings, count)
        else:
            count = min(self._block_size, until - done)
            self.blocks.append(self.sampler.sample(self.state, self._target, self.settings, count))
        affordable = count * BLOCK_SECONDS / max(time.perf_counter() - began, 1e-6)
        self._block_size = max(1, int(min(affordable, 4 * self._block_size)))
        if self.state.iteration == self.settings.warmup:
            self._block_size = max(1, self._block_size // max(self.settings.thin, 1))
        self.saved = self.state.save(), len(self.blocks)
        return count


def joined(blocks: list[Draws], count: int | None = None) -> Draws:
    """The first `count` draws of one chain's blocks."""
    statistics = {
        name: np.concatenate([b.statistics[name] for b in blocks])[:count]
        for name in blocks[0].statistics
    }
    return Draws(np.concatenate([block.positions for block in blocks])[:count], statistics)


def run_chains(
    chains: list[Chain],
    draws: int,
    jobs: int,
    progress: Progress,
    checkpoint: Callable[[], None] = lambda: None,
) -> Draws:
    """Bring every chain to `draws` kept draws. Return them all, by chain and then by draw.

    The chains take turns, and between blocks the main thread reports progress, answers Ctrl-C and
    calls `checkpoint`, as it does once more however the run ends.
    """
    until = chains[0].settings.warmup + draws
    pool, due = ThreadPoolExecutor(jobs), time.monotonic() + CHECKPOINT_SECONDS
    try:
        waiting = [chain for chain in chains if chain.state.iteration < until]
        running = {pool.submit(chain.advance, until): chain for chain in waiting}
        while running:
            for finished in wait(running, return_when=FIRST_COMPLETED).done:
                chain = running.pop(finished)
                progress.advance(finished.result())
                if chain.state.iteration < until:
                    running[pool.submit(chain.advance, until)] = chain
            if (now := time.monotonic()) > due:
                checkpoint()
                due = now + max(CHECKPOINT_SECONDS, 50 * (time.monotonic() - now))
    finally:
        checkpoint()
        pool.shutdown(cancel_futures=True)
    found = [joined(chain.blocks, draws) for chain in chains]
    statistics = {
        name: np.array([chain.statistics[name] for chain in found]) for name in found[0].statistics
    }
    return Draws(np.array([chain.positions for chain in found]), statistics)


def start_near(density: Density, mode: Mode, rng: np.random.Generator, flags: int) -> Floats:
    """A chain's first position: random about a mode, and overdispersed where the density allows."""
    context = density.new_context()
    noise = rng.standard_normal(density.dimension)
    if mode.covariance.ndim == 2:
        offset = np.linalg.cholesky(mode.covariance) @ noise
    else:
        offset = np.sqrt(mode.covariance) * noise
    lowest = mode.value - 2 * density.dimension - 10
    for scale in np.append(1.5 * 0.7 ** np.arange(30), 0):
        point = mode.position + scale * offset
        values, _ = density.evaluate(point, flags, context)
        if values[0] > lowest:
            break
    return np.asarray(point)
