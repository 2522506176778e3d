"""Running chains on threads, in blocks."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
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
        self.target = Target(
            BoundDensity(density.address, self._context.address),
            density.hierarchy,
            density.logits,
            density.contrasts,
            density.swaps,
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
            self.sampler.warm_up(self.state, self.target, self.settings, count)
        else:
            count = min(self._block_size, until - done)
            self.blocks.append(self.sampler.sample(self.state, self.target, self.settings, count))
        count = self.state.iteration - done
        affordable = count * BLOCK_SECONDS / max(time.perf_counter() - began, 1e-6)
        self._block_size = max(1, int(min(affordable, 4 * self._block_size)))
        if self.state.iteration == self.settings.warmup:
            self._block_size = max(1, self._block_size // max(self.settings.thin, 1))
        self.save()
        return count

    def save(self) -> None:
        self.saved = self.state.save(), len(self.blocks)

    def can_advance(self, until: int) -> bool:
        return self.state.iteration < until and not self.state.is_waiting


def joined(blocks: list[Draws], count: int | None = None) -> Draws:
    """The first `count` draws of one chain's blocks."""
    statistics = {
        name: np.concatenate([b.statistics[name] for b in blocks])[:count]
        for name in blocks[0].statistics
    }
    return Draws(np.concatenate([block.positions for block in blocks])[:count], statistics)


def _pool_windows(chains: list[Chain]) -> int:
    """Let the chains that wait learn from each other. Return how many iterations that spares them."""
    waiting = [chain for chain in chains if chain.state.is_waiting]
    before = sum(chain.state.iteration for chain in waiting)
    for iteration in sorted({chain.state.iteration for chain in waiting}):
        group = [c for c in waiting if c.state.is_waiting and c.state.iteration == iteration]
        group[0].sampler.pool([chain.state for chain in group], group[0].target, group[0].settings)
    for chain in waiting:
        chain.save()
    return max(sum(chain.state.iteration for chain in waiting) - before, 0)


def advance_chains(
    chains: list[Chain],
    until: int,
    jobs: int,
    progress: Progress,
    checkpoint: Callable[[], None] = lambda: None,
) -> None:
    """Bring every chain to iteration number `until`.

    The chains take turns, and between blocks the main thread reports progress, answers Ctrl-C and
    calls `checkpoint`, as it does once more however the run ends. Windows are pooled only when no chain
    can go on, so the draws do not depend on which came first.
    """
    threads, due = ThreadPoolExecutor(jobs), time.monotonic() + CHECKPOINT_SECONDS
    running: dict[Future[int], Chain] = {}
    try:
        while True:
            if not running and not any(chain.can_advance(until) for chain in chains):
                progress.advance(_pool_windows(chains))
            for chain in chains:
                if chain not in running.values() and chain.can_advance(until):
                    running[threads.submit(chain.advance, until)] = chain
            if not running:
                return
            for finished in wait(running, return_when=FIRST_COMPLETED).done:
                del running[finished]
                progress.advance(finished.result())
            if (now := time.monotonic()) > due:
                checkpoint()
                due = now + max(CHECKPOINT_SECONDS, 50 * (time.monotonic() - now))
    finally:
        checkpoint()
        threads.shutdown(cancel_futures=True)


def run_chains(
    chains: list[Chain],
    draws: int,
    jobs: int,
    progress: Progress,
    checkpoint: Callable[[], None] = lambda: None,
) -> Draws:
    """Bring every chain to `draws` kept draws. Return them all, by chain and then by draw."""
    advance_chains(chains, chains[0].settings.warmup + draws, jobs, progress, checkpoint)
    found = [joined(chain.blocks, draws) for chain in chains]
    statistics = {
        name: np.array([chain.statistics[name] for chain in found]) for name in found[0].statistics
    }
    return Draws(np.array([chain.positions for chain in found]), statistics)


def start_near(density: Density, mode: Mode, rng: np.random.Generator, flags: int) -> Floats:
    """A chain's first position: random about a mode, and overdispersed where the density allows."""
    noise = rng.standard_normal(density.dimension)
    if mode.covariance.ndim == 2:
        offset = np.linalg.cholesky(mode.covariance) @ noise
    else:
        offset = np.sqrt(mode.covariance) * noise
    lowest = mode.value - 2 * density.dimension - 10
    with density.borrowed_context() as context:
        for scale in np.append(1.5 * 0.7 ** np.arange(30), 0):
            point = mode.position + scale * offset
            if density.evaluate(point, flags, context)[0][0] > lowest:
                break
    return np.asarray(point)
