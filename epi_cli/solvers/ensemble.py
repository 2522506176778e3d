"""Running a solver for many replicates or posterior draws, in blocks."""

import threading
from dataclasses import dataclass, field

import numpy as np

from epi_cli.arrays import Cube, Floats, IntMatrix, IntVector, Matrix
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call
from epi_cli.errors import ComputationError
from epi_cli.solvers.explain import explain
from epi_cli.solvers.faults import OK
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.solver import Setting
from epi_cli.solvers.streams import Purpose, new_stream, replicate_states
from epi_cli.solvers.system import System
from epi_cli.spec.schema import SolverSpec

_VALUES_PER_BLOCK = 250_000


@kernel
def _run_block(
    run: int, context: int, values: Matrix, seeds: IntMatrix, state: IntVector, paths: Cube
) -> int:
    """Return the number of paths finished, leaving a failed path's status in its first cell."""
    for index in range(len(paths)):
        for word in range(len(state)):
            state[word] = seeds[index, word]
        own = values[min(index, len(values) - 1)]
        status = call(run, context, own, 0, paths.shape[1] - 1, paths[index])
        if status != OK:
            paths[index, 0, 0] = status
            return index
    return len(paths)


@dataclass
class Ensemble:
    """Numbered paths of one system. A path depends on its number and the seed, and nothing else."""

    system: System
    spec: SolverSpec
    times: Floats
    seed: int
    purpose: Purpose = Purpose.PATHS
    _threads: threading.local = field(default_factory=threading.local, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    @property
    def longest_step(self) -> float:
        """`dt`, unless the output times cut every step shorter."""
        return min(self.spec.dt or np.inf, float(np.diff(self.times).max()))

    def blocks(self, count: int) -> list[range]:
        """Path numbers in blocks that are small enough to hold and many enough to share out."""
        held = _VALUES_PER_BLOCK // (len(self.times) * self.system.path_width)
        size = max(1, min(held, count // 16))
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def run(self, block: range, draws: Floats) -> Floats:
        """The block's paths, as (path, time, column). `draws` has a row for each, or one for all."""
        address, setting, context = self._workspace()
        model = self.system.model
        values = self.system.layout.values(draws)
        paths = np.zeros((len(block), len(self.times), self.system.path_width))
        paths[:, 0, : len(model.compartments)] = self._initial(values)
        seeds = replicate_states(self.seed, self.purpose, block.start, len(block))
        done = _run_block(address, context.address, values, seeds, setting.stream.state, paths)
        if done < len(block):
            draw = draws[min(done, len(draws) - 1)]
            raise explain(paths[done, 0, 0], setting.dynamics, model, draw)
        return paths

    def _initial(self, values: Floats) -> Floats:
        initial = values[:, self.system.initial_slots]
        for row, column in np.argwhere(~(initial >= 0))[:1]:
            raise ComputationError(
                f"{self.system.model.compartments[column]} starts at {initial[row, column]:g}.",
                "Keep the initial counts between 0 and the population.",
                key=("initial",),
            )
        return initial

    def _workspace(self) -> tuple[int, Setting, Packed]:
        if not hasattr(self._threads, "workspace"):
            solver = SOLVERS[str(self.spec.method)]
            with self._lock:
                dynamics = self.system.dynamics()
                setting = Setting(self.system, self.spec, self.times, dynamics, new_stream())
                context = Packed(solver.prepare(setting))
            self._threads.workspace = address_of(solver.run), setting, context
        workspace: tuple[int, Setting, Packed] = self._threads.workspace
        return workspace
