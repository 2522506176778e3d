"""Running the filter from Python, with its groups shared out among threads."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntVector, Vector
from epi_cli.compiler.constants import Constants
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import call
from epi_cli.likelihoods.filter.building import FilterPlan, Thread
from epi_cli.likelihoods.filter.records import COLLAPSED_AT, COLLAPSED_BY, NONE, Particles, Swarm
from epi_cli.likelihoods.filter.running import FINISHED, WAITING, reset, work

_SLICE_SECONDS = 0.05
"""About how long a thread stays in compiled code, where it cannot hear an interruption."""
_GROUPS_PER_THREAD = 2
"""With fewer, a thread would mostly wait."""


class Collapse(NamedTuple):
    """Where no particle had any weight left."""

    time: float
    row: int
    cause: int
    """The number of the series; or `BY_RATES` or `BY_SOLVER`."""


class HaltedError(Exception):
    """A run was given up, because another thread had failed or was interrupted."""


@kernel
def _reset(particles: Particles, random: IntVector) -> None:
    reset(particles, random)


@kernel
def _work(address: int, context: int, values: Vector, most_tasks: int) -> float:
    return call(address, context, values, most_tasks)


class FilterRunner:
    """A filter with so many particles. After a run, `particles` has its results."""

    def __init__(
        self,
        plan: FilterPlan,
        count: int,
        jobs: int,
        *,
        sampled: int = 0,
        has_history: bool = False,
        swarm: Swarm | None = None,
        constants: Constants | None = None,
        halt: Integers | None = None,
    ) -> None:
        """Setting `halt[0]` from another thread makes a run raise `HaltedError`."""
        self.plan, self.particles = (
            plan,
            plan.new_particles(count, has_history=has_history, sampled=sampled),
        )
        self._halt = np.zeros(1, np.int64) if halt is None else halt
        threads = max(1, min(jobs, (len(self.particles.streams) - 1) // _GROUPS_PER_THREAD))
        setup = plan.setup(count)
        self._threads = [
            plan.thread(setup, self.particles, swarm, constants, self._halt) for _ in range(threads)
        ]

    def run(self, values: Floats, seed: Integers) -> float:
        """The log of the estimated likelihood at a vector of values. `seed` is a stream's four words."""
        self.particles.pointwise[:] = self.particles.effective[:] = math.nan
        _reset(self.particles, seed.copy())
        first, *others = self._threads
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            try:
                helping = [pool.submit(self._work, thread, values) for thread in others]
                self._work(first, values)
                for future in helping:
                    future.result()
            except BaseException:
                self._halt[0] = 1
                raise
        return float(self.particles.total[0])

    @property
    def collapse(self) -> Collapse | None:
        """The first of the last run, if it had one."""
        stop, cause = self.particles.tally[[COLLAPSED_AT, COLLAPSED_BY]].tolist()
        stops = self.plan.stops
        return (
            None
            if cause == NONE
            else Collapse(float(stops.times[stop]), int(stops.rows[stop]), cause)
        )

    def _work(self, thread: Thread, values: Floats) -> None:
        thread_values, address, tasks = values.copy(), address_of(work), 16
        while True:
            began = time.perf_counter()
            status = _work(address, thread.packed.address, thread_values, tasks)
            if self._halt[0]:
                raise HaltedError
            if status == FINISHED:
                return
            if status == WAITING:
                time.sleep(1e-4)
            else:
                affordable = tasks * _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
                tasks = max(1, int(min(affordable, 16 * tasks)))
